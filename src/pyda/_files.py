"""Writing files so that a reader sees the whole of one or none of it."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path


def require_absent(paths: Iterable[Path], *, overwrite: bool) -> None:
    """Raise if any of `paths` exists, unless the user has asked to `overwrite`."""
    for path in paths:
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder, but a file is to be written there")
        if path.exists() and not overwrite:
            raise FileExistsError(
                f"{path} exists: choose another name, or allow it with --overwrite"
            )


@contextmanager
def atomic(*paths: Path) -> Iterator[list[Path]]:
    """Yield a temporary path for each of `paths`, and move them all into place on success.

    They are moved in reverse order, so that the first appears last.
    """
    with ExitStack() as stack:
        folders = {}
        for parent in {path.parent for path in paths}:
            parent.mkdir(parents=True, exist_ok=True)
            folders[parent] = stack.enter_context(
                tempfile.TemporaryDirectory(".partial", ".pyda-", parent)
            )
        drafts = [Path(folders[path.parent], f"{k}.partial") for k, path in enumerate(paths)]
        yield drafts
        for draft in drafts:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        for draft, path in reversed(list(zip(drafts, paths, strict=True))):
            draft.replace(path)
