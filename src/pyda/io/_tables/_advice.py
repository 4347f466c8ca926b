"""How the readers' messages name an option: as a flag of `pyda analyze`, or as a key in TOML."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_as_keys = ContextVar("as_keys", default=False)


@contextmanager
def options_as_keys() -> Iterator[None]:
    """Have messages name the keys of an experiment's file."""
    token = _as_keys.set(True)
    try:
        yield
    finally:
        _as_keys.reset(token)


def option(name: str, value: str | float | None = None) -> str:
    """Return an option, with any `value`, as the user would write it."""
    key, equals = (name, " = ") if _as_keys.get() else (f"--{name.replace('_', '-')}", "=")
    if value is None:
        return key
    return f"{key}{equals}{value!r}" if isinstance(value, str) else f"{key}{equals}{value:g}"


def naming(role: str, column: str = "NAME") -> str:
    """Return the option that says which column has a role."""
    return f'{role} = "{column}"' if _as_keys.get() else f"--column {role}={column}"
