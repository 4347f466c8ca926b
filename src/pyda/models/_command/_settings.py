"""Checks on the settings of a `Command`."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path


def _word(name: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | os.PathLike | Real):
        raise TypeError(f"{name} must be a string, a path or a number, not {value!r}")
    word = os.fspath(value) if isinstance(value, os.PathLike) else str(value)
    if "\0" in word:
        raise ValueError(f"{name} holds a null character")
    return word


def as_words(name: str, values: object, example: str) -> tuple[str, ...]:
    """Return a list of strings, paths or numbers as strings."""
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        why = ": no shell is there to split it" if name == "arguments" else ""
        raise TypeError(f"{name} must be a list such as {example}, not {values!r}{why}")
    return tuple(_word(f"{name}[{index}]", value) for index, value in enumerate(values))


def as_variables(env: object) -> dict[str, str] | None:
    """Return the setting `env` with strings for its values."""
    if env is None:
        return None
    if not isinstance(env, Mapping):
        raise TypeError(f"env must be a dict of environment variables, not {env!r}")
    for name in env:
        if not isinstance(name, str) or not re.fullmatch(r"[^=\0]+", name):
            raise ValueError(f"env has the key {name!r}, which cannot name a variable")
    return {name: _word(f"env[{name!r}]", value) for name, value in env.items()}


def as_folder(folder: object) -> Path | None:
    """Return the setting `folder` as an absolute path."""
    if folder is None:
        return None
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"folder must be a path, not {folder!r}")
    path = Path(folder).expanduser().absolute()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"folder is {path}, which is a file")
    return path


def as_sources(files: Sequence[str], taken: set[str]) -> tuple[Path, ...]:
    """Return the absolute paths of `files`, whose names must not be `taken` already."""
    sources = tuple(Path(name).expanduser().absolute() for name in files)
    for index, source in enumerate(sources):
        if not source.exists():
            raise FileNotFoundError(f"files[{index}] is {source}, which does not exist")
        if source.name in taken:
            raise ValueError(
                f"files[{index}] is {source}, but a member's folder already has a "
                f"{source.name}: rename it"
            )
        taken.add(source.name)
    return sources
