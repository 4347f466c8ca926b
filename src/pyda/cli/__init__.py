"""The `pyda` command."""

import argparse
import sys
from collections.abc import Sequence

import pyda
from pyda.cli import _demo, _info, _reproduce

_INTERRUPTED = 130  # the shells' code for SIGINT


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = argparse.ArgumentParser(prog="pyda", description="4D-Var without an adjoint.")
    parser.add_argument("--version", action="version", version=f"pyda {pyda.__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    for module in (_demo, _info, _reproduce):
        name = module.__name__.rpartition("._")[2]
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    options = parser.parse_args(arguments)
    try:
        return int(options.run(options))
    except (ValueError, OSError, ModuleNotFoundError, pyda.ModelError) as error:
        print(f"pyda {options.command}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _INTERRUPTED
