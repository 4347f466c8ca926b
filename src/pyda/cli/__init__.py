"""The `pyda` command."""

import argparse
import difflib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import pyda
from pyda.cli import _analyze, _compare, _demo, _info, _plot, _reproduce, _run

_INTERRUPTED = 130  # the shells' code for SIGINT
_USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ModuleNotFoundError, pyda.ModelError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = argparse.ArgumentParser(prog="pyda", description="4D-Var without an adjoint.")
    parser.add_argument("--version", action="version", version=f"pyda {pyda.__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for module in (_analyze, _run, _compare, _plot, _demo, _info, _reproduce):
        name = module.__name__.rpartition("._")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    options, unknown = parser.parse_known_args(arguments)
    if unknown:
        _refuse(commands.choices[options.command], unknown)

    def show(message: Warning | str, *_: object, **__: object) -> None:
        print(f"pyda {options.command}: warning: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            return int(options.run(options))
    except _USER_ERRORS as error:
        if os.environ.get("PYDA_TRACEBACK"):
            raise
        print(f"pyda {options.command}: error: {_explain(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED


def _refuse(command: argparse.ArgumentParser, unknown: list[str]) -> NoReturn:
    """Stop, naming the command's nearest flags, which argparse would not."""
    flags = dict.fromkeys(re.findall(r"--[a-z][a-z-]+", command.format_usage()))
    near = difflib.get_close_matches(unknown[0].partition("=")[0], flags, n=2)
    hint = f"Did you mean {' or '.join(near)}? " if near else ""
    command.exit(
        2,
        f"{command.prog}: error: unrecognized arguments: {' '.join(unknown)}. {hint}"
        f"{command.prog} --help lists the options\n",
    )


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))
