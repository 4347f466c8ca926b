"""The shallow-water model's derivative over a span of any length, in bounded memory.

A span is cut into pieces, and the run over each is recorded. An inner loop sweeps the same pieces
hundreds of times, so the latest recordings are kept.
"""

from pyda.kernels._models._harmonics import Coefficients
from pyda.kernels._models._shallow_water import Dynamics, Recording

# A piece has at least one step, and the latest recording is kept whatever its size.
_PIECE_BYTES, _KEPT_BYTES = 32_000_000, 256_000_000
_MOST_KEPT = 1000  # so that looking through small recordings stays cheap
# Each level of checkpoints holds this many states, and costs up to one forward run.
_CHECKPOINTS = 64


class BlowUpError(Exception):
    """The run blew up in `step`, counted from 1."""

    def __init__(self, step: int) -> None:
        super().__init__(step)
        self.step = step


class Recordings:
    """One model's latest recordings, found by the bits of the state that they start from.

    Threads need no lock, which a forked child could inherit held: the tuple is only ever replaced
    whole, so a race at worst forgets a recording.
    """

    # With no __dict__, a checkpoint does not take the recordings for parameters of the model.
    __slots__ = ("_latest",)

    def __init__(self) -> None:
        self._latest: tuple[tuple[object, Recording], ...] = ()

    def get(self, dynamics: Dynamics, state: Coefficients, dt: float, steps: int) -> Recording:
        """Return the recording of some steps from `state`, and make it if it is not kept."""
        key = dt, steps, state.tobytes()
        found = next((entry for entry in self._latest if entry[0] == key), None)
        if found is None:
            found = key, dynamics.record(state, dt, steps)
        kept: list[tuple[object, Recording]] = []
        size = 0
        for entry in (found, *(other for other in self._latest if other is not found)):
            size += entry[1].grids.nbytes + 3 * state.nbytes  # the key, final state and slope
            if kept and (size > _KEPT_BYTES or len(kept) == _MOST_KEPT):
                break
            kept.append(entry)
        self._latest = tuple(kept)
        return found[1]


class Derivative:
    """The derivative of `steps` steps of `dt`, and then of one of `rest` unless that is zero.

    Both products take the first state, of shape (3, K), and change vectors (k, 3, K) in place.
    """

    def __init__(
        self, dynamics: Dynamics, recordings: Recordings, dt: float, steps: int, rest: float
    ) -> None:
        self._dynamics, self._recordings = dynamics, recordings
        self._dt, self._steps, self._rest = dt, steps, rest
        self._stride = max(_PIECE_BYTES // dynamics.recorded_bytes, 1)
        self._pieces = range(-(-steps // self._stride) + (rest > 0))

    def tangent(self, state: Coefficients, vectors: Coefficients) -> None:
        """Multiply the vectors by the Jacobian."""
        for piece in self._pieces:
            run = self._run(state, piece)
            self._dynamics.multiply(run, vectors, adjoint=False)
            state = run.final

    def adjoint(self, state: Coefficients, vectors: Coefficients) -> None:
        """Multiply the vectors by the Jacobian's adjoint, as `Dynamics.multiply` defines it."""
        self._sweep_back(state, vectors, self._pieces)

    def _sweep_back(self, state: Coefficients, vectors: Coefficients, pieces: range) -> None:
        if len(pieces) == 1:
            self._dynamics.multiply(self._run(state, pieces[0]), vectors, adjoint=True)
            return
        size = -(-len(pieces) // _CHECKPOINTS)
        groups = [pieces[first : first + size] for first in range(0, len(pieces), size)]
        checkpoints = [state]
        for group in groups[:-1]:
            for piece in group:
                state = self._run(state, piece).final
            checkpoints.append(state)
        for group in reversed(groups):
            self._sweep_back(checkpoints.pop(), vectors, group)

    def _run(self, state: Coefficients, piece: int) -> Recording:
        """Return the recording of a piece, which starts from `state`."""
        done = min(piece * self._stride, self._steps)
        left = self._steps - done
        dt, steps = (self._dt, min(left, self._stride)) if left else (self._rest, 1)
        run = self._recordings.get(self._dynamics, state, dt, steps)
        if run.survived < steps:
            raise BlowUpError(done + run.survived + 1)
        return run
