"""Show which build of the kernels, which BLAS and how many threads are in use."""

import platform
from argparse import ArgumentParser, Namespace

import numpy as np
import scipy

import pyda


def configure(parser: ArgumentParser) -> None:
    """Add no options."""


def run(_: Namespace) -> int:
    """Print the versions and the kernels' settings."""
    facts = {
        "pyda": pyda.__version__,
        **pyda.kernels.build_info(),
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
    for name, value in facts.items():
        print(f"{name + ':':<10}{value}")
    return 0
