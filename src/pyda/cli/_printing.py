"""Printing to terminals that may not have our signs."""

import sys
from typing import TextIO


def show(message: str, stream: TextIO | None = None) -> None:
    """Print at once, in plainer signs where the stream's encoding lacks ours."""
    encoding = (stream or sys.stdout).encoding or "utf-8"
    if not encoding.lower().startswith("utf"):
        plainer = message.replace("χ²", "chi2").replace("±", "+-")
        message = plainer.encode(encoding, "replace").decode(encoding)
    print(message, file=stream, flush=True)
