"""What a window knows of the noise in its model and operators, and how it allows for that."""

import math
from collections.abc import Callable
from dataclasses import fields

import numpy as np

from pyda._base._calls import ModelError
from pyda._base._types import Array
from pyda.methods.core._noise import SMALL, Line, Noise, measure, ratio, typical
from pyda.methods.core._square_root import mean_of

# In posterior standard deviations: the noise that averaging aims at, and the most that is trusted.
_AIM, TRUSTED = 0.01, 0.05
# Copies of one state: on a forecast of the noise's effect, and once an answer has shown the need.
_MOST_COPIES, _MOST_IF_NEEDED = 512, 4096
_MOST_NUMBERS = 2_000_000  # in the copies of one state
REMEMBERED = 10  # the noise of about this many forecasts adds up in an estimate
_SLIGHT = 1e-4  # noise, in the prior's spreads, such as single precision leaves
_MOST_REPEATS = 2  # of the model's measurement, where later runs cast doubt on it
_DITHER = 30  # times the noise, which is some nine units of the last digit
_NOISE_KEYS = tuple(f"noise.{item.name}" for item in fields(Noise))  # in the run's memory


class NoiseAllowance:
    """The noise found so far, the averaging that lessens it, and what the user must be told.

    The model's noise is measured once, and kept in `memory` for later windows. Forecasts whose
    noise would show in the answer are averaged over `copies` of the state, each moved a little.
    That undoes rounding, as dither does.

    Attributes
    ----------
    scale : ndarray
        The prior's spread, which is the unit of steps and of noise. Zero where the start is known.
    tau : float or None
        The longest step that differences have taken.
    residual : float or None
        The noise that averaging leaves in a term of J's residual; None until it has been measured.
    fault : str
        Why the answer cannot be trusted, if it cannot.
    """

    def __init__(
        self, memory: dict[str, Array] | None = None, earlier: "NoiseAllowance | None" = None
    ) -> None:
        self._memory = {} if memory is None else memory
        self.model: Noise | None = None
        # Each measurement leaves new arrays in the memory, so one of them tells it from the others.
        self._source = self._memory.get("noise.relative")
        if earlier and earlier._source is self._source:
            self.model = earlier._read
        elif self._source is not None:
            stored = map(self._memory.__getitem__, _NOISE_KEYS)
            self.model = Noise(*[value if value.ndim else value.item() for value in stored])  # type: ignore[arg-type]
        self._read: Noise | None = self.model
        self.operators: dict[object, Noise] = {}
        self.rough = bool(self.model and self.model.rough)
        self.scale, self.copies, self.fault = np.empty(0), 1, ""
        self._cure: str | None = None  # of a fault that is not noise
        self.tested: set[object] = set()  # the operators whose own Jacobians were tested
        self.tau: float | None = None
        self.residual: float | None = None
        self.warned = "noise.warned" in self._memory
        self._rng: np.random.Generator | None = None

    @property
    def rng(self) -> np.random.Generator:
        """A generator that starts alike in each window, so that a resumed run draws the same."""
        self._rng = self._rng or np.random.default_rng(0)
        return self._rng

    @property
    def found(self) -> list[Noise]:
        """The measurements of the model and the operators."""
        return [*filter(None, [self.model]), *self.operators.values()]

    @property
    def may_measure_again(self) -> bool:
        """Whether the model seemed smooth, and may have its noise measured at another place."""
        repeats = self._memory.get("noise.repeats_made", 0)
        return bool(self.model and not self.model.rough and repeats < _MOST_REPEATS)

    def measure(self, line: Line, operator: object = None) -> Noise:
        """Measure and keep the noise of the model, or of the operators that have this key."""
        noise = measure(line)
        if noise.rough:
            self.rough, self.residual = True, None
        if operator is not None:
            self.operators[operator] = noise
            return noise
        if self.model:
            made = self._memory.get("noise.repeats_made", 0)
            self._memory["noise.repeats_made"] = np.asarray(made + 1.0)
        self.model = noise
        self.save()
        return noise

    def start_afresh(self) -> None:
        """Forget what the noise did to the last minimisation, before another in the same window."""
        self.copies, self.residual = 1, None
        if not self.tested:  # a wrong Jacobian stays wrong
            self.fault, self._cure = "", None

    def save(self) -> None:
        """Keep what later windows need."""
        if self.model:
            self._memory |= {f"noise.{k}": np.asarray(v) for k, v in vars(self.model).items()}
        if self.warned:
            self._memory["noise.warned"] = np.ones(())

    def average(
        self,
        noise: Noise | None,
        function: Callable[[Array], Array],
        states: Array,
        share: float = 1.0,
        *,
        initial: bool = False,
    ) -> Array:
        """Return `function(states)`, averaged over this `share` of the copies if it is rough.

        `initial` says that the states are at the window's start, whose known entries stay put.
        """
        if self.copies * share < 1.5 or not (noise and noise.rough):
            return function(states)
        n = states.shape[1]
        # Two copies lie opposite each other, and near a round number their errors cancel. That
        # would hide the noise from `calibrate`, so a small state has three or more.
        count = max(math.ceil(self.copies * share), 3 if n <= SMALL else 2)
        each_entry = noise.averages and (n <= SMALL or self.copies > 2)  # else keep its balance
        # All rows are moved alike, so that an output that ignores their difference still does.
        moves = self.rng.triangular(-1, 0, 1, (count, n if each_entry else 1))
        moves = (moves - moves.mean(axis=0)) * math.sqrt(count / (count - 1))
        moves *= min(_DITHER * noise.relative, noise.central)
        moves = moves * (noise.scale if each_entry else noise.direction)
        if initial:
            moves *= self.scale > 0
        try:
            values = function((states[:, None] + moves).reshape(-1, n))
        except ModelError:  # which must name a row of `states`, if any of those fails
            return function(states)
        return mean_of(values.reshape(len(states), count, -1))

    def average_down(self, noise: float, most: int = _MOST_COPIES) -> float:
        """Take enough copies for `noise`, in posterior standard deviations; return what is left."""
        if all(item.averages for item in self.found) and not self.fault:
            most = max(min(most, _MOST_NUMBERS // self.scale.size), 2)
            self.copies = max(self.copies, math.ceil(min((noise / _AIM) ** 2, most)))
        # A model that does not repeat itself may add the same noise to all the copies.
        return noise / math.sqrt(self.copies if all(item.repeats for item in self.found) else 1)

    def review(self, spread: Array) -> bool:
        """Compare the model's noise with an answer's `spread`, of shape (times, n).

        Return whether to solve the window again, with the greater number of copies now set. If no
        number would do, find the answer at fault. Only an answer shows how far the observations
        and the model's damping narrow the spread.
        """
        if self.fault or not (self.model and self.model.rough and 0 < self.scale.size <= SMALL):
            return False
        # A model that forgets its start leaves a spread below any noise. Slight noise is then no
        # fault, and nor is any in an entry that is certain, such as a boundary value.
        level, scale = self.model.level, self.model.scale
        least = np.where(level < _SLIGHT * scale, 10 * _SLIGHT * scale, 0)
        unit = np.where(spread > 1e-9 * scale, np.maximum(spread, least), 0)[1:]
        errors = ratio(np.tile(level, (len(unit), 1)), unit)
        noise = float(np.linalg.norm(np.sort(errors, axis=0)[-REMEMBERED:], axis=0).max())
        before = self.copies
        if noise < 0.7 * TRUSTED * math.sqrt(before):
            return False
        # This is the worst entry, by a generous estimate of its noise: half of it is likelier.
        self.require(noise / 2, _MOST_IF_NEEDED)
        self.residual = None
        return self.copies > 1.5 * before

    def average_more(self) -> bool:
        """Halve the noise that is left, and say whether that could be done."""
        if not (self.residual and self.tolerances(self.scale.size)[1]):
            return False
        before = self.copies
        self.average_down(_AIM * math.sqrt(4 * before))
        self.residual *= math.sqrt(before / self.copies)
        return self.copies > before

    def calibrate(self, residual: Callable[[], Array], values: int) -> None:
        """Measure the noise in J's `residual` at one iterate, for this many observed `values`."""
        n, before = self.scale.size, self.copies
        # With copies, each evaluation rounds differently. The mean of three has so few values,
        # though, that by chance it may repeat itself.
        for copies in (3, 7) if n <= SMALL else (max(before, 2),):
            self.copies = copies
            residuals = [residual() for _ in range(4 if n <= SMALL else 2)]
            self.copies = before
            if len({item.size for item in residuals}) > 1 or not residuals[0].size:
                self.residual = 0.0  # the model failed
                return
            scatter = np.std(residuals, axis=0, ddof=1) * math.sqrt(copies)
            if scatter.max() > 1e-3 * (self.relative or 0.0):
                break
        # Many values of few entries make the posterior narrower than any one value's error.
        seen = typical(scatter, n) * math.sqrt(max(values / n, 1))
        self.require(max(seen, *(item.relative for item in self.found)))
        if self.model and self.model.rough:  # earlier windows have narrowed the prior
            self.average_down(2 * typical(ratio(self.model.level, self.scale), n), _MOST_IF_NEEDED)
        self.residual = math.sqrt(np.mean(scatter**2) / self.copies)

    def require(self, noise: float, most: int = _MOST_COPIES) -> None:
        """Average `noise`, in posterior standard deviations, down; or find the answer at fault."""
        limit = TRUSTED if self.scale.size <= SMALL else 2 * TRUSTED
        copies = self.copies
        if (left := self.average_down(noise, most)) > limit and not self.fault:
            self.fault = f"{self.cause}, which may move the answer by {left:.2g} of its spread."
            self.copies = copies  # more would be spent in vain

    def tolerances(self, values: int, axes: int | None = None) -> tuple[float, float]:
        """Return two bounds on the decrease of J that a step may promise from noise alone.

        Below the first, the search has converged. Below the second, a search that has stalled
        counts as converged; that one is zero if the noise is slight. There are this many observed
        `values`, and the search has this many `axes`, by default one for each entry.
        """
        if not self.residual:
            return 0.0, 0.0
        # The error of a step along each axis of the posterior, most of it from the derivatives.
        step = min(item.central for item in self.found if item.rough)
        error = 3 * self.residual * math.sqrt(self.copies) * (1 + math.sqrt(values) / step)
        axes = min(values, axes or self.scale.size)
        return axes * min(error, TRUSTED / 2) ** 2 / 2, axes * TRUSTED**2 * (error > TRUSTED / 4)

    def find_flat(self) -> None:
        """Find fault with derivatives that are zero, though the observed values can be changed."""
        self.fault = (
            "The derivatives are zero at the prior's mean, though a state within two spreads of it "
            "fits the observations better."
        )
        self.cure = (
            "Move the mean off this plateau or turning point, or use a method whose members range "
            "over the prior, such as EnKS4DVar or ETKF."
        )

    @property
    def relative(self) -> float | None:
        """The greatest noise found, in spreads; None if none has been measured."""
        if not self.operators:
            return self.model.relative if self.model else None
        return max(item.relative for item in self.found)

    @property
    def cure(self) -> str:
        """What the user can do about the fault, or else about the noisiest function."""
        if self._cure is not None or not self.found:
            return self._cure or ""
        mend = "Have it keep more digits, or compute in double precision"
        if not self._worst.repeats:
            mend = "Take the random numbers out of it, and anything that it keeps between calls"
        where = "as model_error" if self._worst is self.model else "in the observations' cov"
        return (
            f"{mend}; or state its noise {where} and use an ensemble filter or smoother, which "
            "takes no differences."
        )

    @cure.setter
    def cure(self, text: str) -> None:
        self._cure = text

    @property
    def _worst(self) -> Noise:
        return max(self.found, key=lambda item: (not item.repeats, item.relative))

    @property
    def cause(self) -> str:
        """The start of a sentence that names the noisiest function."""
        worst = self._worst
        who = "The model" if worst is self.model else "An observation operator"
        what = "rounds, switches or is noisy" if worst.repeats else "does not repeat itself"
        return f"{who} {what}: its noise is {worst.relative:.2g} of the prior's spread"
