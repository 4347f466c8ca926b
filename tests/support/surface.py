"""Describes pyda's public surface as plain data.

`tests/stored/surface-1.json` is what ``python surface.py`` printed for the first release. It is
never written again: a later release's surface goes in a file of its own beside it.
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
from importlib import import_module
from unittest import mock

import pyda
from pyda import cli


def public_modules():
    found = (item.name for item in pkgutil.walk_packages(pyda.__path__, "pyda."))
    return ["pyda", *(name for name in found if "._" not in name)]


def arguments(function):
    """Return [name, kind, default] for each argument. A default that is no literal is "..."."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if type(value) in {bool, int, float, str, type(None)} else "..."

    return [[item.name, item.kind.name, default(item.default)] for item in parameters]


def attributes(kind):
    """Return the arguments of each public attribute of a class; None if it is not a method."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("pyda")]
    names = {
        name for base in ours for name in [*vars(base), *vars(base).get("__annotations__", ())]
    }
    if dataclasses.is_dataclass(kind):
        names |= {item.name for item in dataclasses.fields(kind)}
    special = {"__call__", "__getitem__", "__iter__", "__len__", "__bool__"}
    members = {n: getattr(kind, n, None) for n in sorted(names) if n[0] != "_" or n in special}
    return {n: arguments(m) if inspect.isroutine(m) else None for n, m in members.items()}


def describe(value):
    if inspect.isclass(value):
        return {"arguments": arguments(value), "attributes": attributes(value)}
    return {"arguments": arguments(value)} if callable(value) else {}


def names(module):
    """Return the names in `__all__`; without one, the classes and functions defined there."""
    if hasattr(module, "__all__"):
        return sorted(module.__all__)
    defined = (n for n, v in vars(module).items() if getattr(v, "__module__", 0) == module.__name__)
    return sorted(name for name in defined if name[0] != "_")


def commands():
    """Return each command's flags and positional arguments, with the values that they take."""
    parsers = []

    def capture(parser, *_):
        parsers.append(parser)
        raise SystemExit

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", capture):
        try:
            cli.main([])
        except SystemExit:
            (chooser,) = (a for a in parsers[0]._actions if isinstance(a.choices, dict))
    return {
        command: {
            flag: {
                "count": str(action.nargs),
                "required": action.required,
                "choices": sorted(map(str, action.choices or ())),
            }
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in {"pyda": parsers[0], **chooser.choices}.items()
    }


def surface():
    modules = {name: import_module(name) for name in public_modules()}
    exported = [m for m in modules.values() if hasattr(m, "__all__")]
    return {
        "modules": {name: names(module) for name, module in modules.items()},
        "exports": {
            f"{module.__name__}.{name}": describe(getattr(module, name))
            for module in exported
            for name in names(module)
        },
        "commands": commands(),
    }


if __name__ == "__main__":
    parts = (
        f'"{part}": {{\n' + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in rows.items()) + "\n}"
        for part, rows in surface().items()
    )
    print("{\n" + ",\n".join(parts) + "\n}")  # noqa: T201
