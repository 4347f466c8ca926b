"""The progress bar of a run."""

import contextlib
from collections.abc import Callable, Iterator

from pyda._base import _checks


@contextlib.contextmanager
def progress_bar(times: list[float], wanted: bool) -> Iterator[Callable[[float], None] | None]:
    """Yield a function that shows which time the model has reached."""
    if not _checks.flag("progress", wanted):
        yield None
        return
    from tqdm import tqdm

    position = {time: index for index, time in enumerate(times)}
    with tqdm(total=len(times) - 1, unit="interval", disable=None, leave=False, miniters=0) as bar:

        def show(time: float) -> None:
            bar.update(max(position[time] - bar.n, 0))

        yield show
