"""Run the `pyda` command as `python -m pyda`."""

from pyda.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
