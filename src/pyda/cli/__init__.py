"""The `pyda` command."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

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
    options = parser.parse_args(arguments)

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


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))
