"""The order of a run: windows that the method solves, and stretches that the model alone covers."""

from dataclasses import dataclass

from pyda.methods.core._method import Method
from pyda.methods.core._splitting import between, by_count, by_length
from pyda.methods.core._window import Window


@dataclass(frozen=True)
class Stage:
    """A window, and any `gap` in the data that the members cross to reach its start."""

    window: Window
    solved: bool  # by the method; if not, nothing is observed and the model carries the members
    gap: Window | None = None
    weight: float = 1.0  # the share of a run that one state's pass over the window counts as
    forecast: bool = False  # whether it lies past the last observed value

    @property
    def solves(self) -> int:
        """The number of solves to budget for. Output times inside the window may take a second."""
        return (self.solved and len(self.window) > 1) * (1 + self.window.is_cut)

    @property
    def passes(self) -> float:
        """The most runs of each member that are made besides."""
        over_gap = 1 + self.gap.is_cut if self.gap else 0
        carried = not self.solved and len(self.window) > 1
        return over_gap + carried * self.weight * (1 + self.window.is_cut)


def stages(method: Method, whole: Window) -> list[Stage]:
    """Return the stages in order. The first is always solved, and so gives the members."""
    last = next((i for i in reversed(range(len(whole))) if whole.batches[i]), 0)
    windows = method._split(between(whole, 0, last))
    length = getattr(method, "_length", None)
    cycled = length is not None
    if cycled and len(windows[0]) > 1 and not windows[0].observed:
        windows.insert(0, between(whole, 0, 0))
    found: list[Stage] = []
    for window in windows:
        end = found[-1].window.last if found else 0
        gap = between(whole, end, window.first) if window.first > end else None
        found.append(Stage(window, not (found and cycled) or bool(window.observed), gap))
    if last < whole.last:
        rest = between(whole, last, whole.last)
        rest.batches[0] = None
        for window in by_length(rest, length):
            for piece in by_count(window):
                weight = (len(piece) - 1) / (len(window) - 1)
                found.append(Stage(piece, solved=False, weight=weight, forecast=True))
    return found
