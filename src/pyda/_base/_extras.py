"""Imports of the optional dependencies."""

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say how to install the extra that brings it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"this needs {module}, which comes with pyda's '{extra}' extra. "
            f"From pyda's source folder, run: pip install '.[{extra}]'",
            name=error.name,
        ) from error
