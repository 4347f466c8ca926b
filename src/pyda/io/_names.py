"""Names as people write them: matched whatever their case and punctuation, or else suggested."""

import re
from collections.abc import Iterable
from difflib import get_close_matches


def words(name: str) -> tuple[str, ...]:
    """Split a name into lower-case words, whatever stands between them."""
    return tuple(re.findall(r"[^\W_]+", name.casefold()))


def key(name: str) -> str:
    """Return a name without its case, spaces and punctuation."""
    return "".join(words(name))


def did_you_mean(given: str, known: Iterable[str]) -> str:
    """Return a question that offers the nearest of the known names, or nothing if none is near."""
    names = {key(name): name for name in known}
    near = get_close_matches(key(given), names, 1)
    return f"Did you mean {names[near[0]]!r}?" if near else ""
