"""How noisy a function is, and the step of finite differences that suits it.

The function is sampled along one line. What a polynomial cannot fit is noise, and the best step
balances that against curvature (Moré and Wild 2011 and 2012). Rounding and switches are not the
independent noise of that theory: a rounded function is flat over short distances, and more switches
flip over long ones. So the balance is measured on a ladder of distances, and not extrapolated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyda._base._calls import ModelError
from pyda._base._types import EPSILON, Array, Mask

# Up to this many entries every one must be right, and central differences are cheap. Of more, a few
# are always at a switch, and their root mean square is judged.
SMALL = 200
# Half-widths of the samples, in spreads. Members lie about as far out as the last.
LADDER: tuple[float, ...] = tuple(1e-4 * 2e4 ** (k / 5) for k in range(6))
_GOOD_ENOUGH = 1e-4  # a derivative's relative error, beyond which a longer step is only a risk
_MOST_ROUNDING = 0.01  # in spreads
_TOUCH = 1e-7  # a distance, in spreads, too short to cross a step of rounding
# Irregular, so that a straight line's rounding errors cannot fall into step with them.
_NODES = np.array([0.0, -1.0, -0.6931, -0.2718, 0.3679, 0.6180, 1.0])
_POWERS = np.vander(_NODES, 4, increasing=True)
_CUBIC = np.linalg.pinv(_POWERS)
_OFF_CUBIC = np.linalg.svd(_POWERS)[0][:, 4:].T / math.sqrt(3)
_OFF_LINE = np.linalg.svd(_POWERS[:, :2])[0][:, 2:].T / math.sqrt(5)


def typical(values: Array, entries: int) -> float:
    """Return the largest of `values` in a state of few `entries`; else their root mean square."""
    if entries <= SMALL or not values.size:
        return float(np.abs(values).max(initial=0))
    return math.sqrt(np.mean(np.square(values)))


def ratio(top: Array, bottom: Array) -> Array:
    """Return top / bottom, and zero where `bottom` is zero."""
    return np.asarray(np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0))


def random_direction(scale: Array, seed: int = 0) -> Array:
    """Return a move of every entry by between a half and the whole of its `scale`, either way."""
    draws = np.random.default_rng([scale.size, seed]).uniform(-0.5, 0.5, scale.size)
    return np.asarray((draws + np.copysign(0.5, draws)) * scale)


@dataclass
class Noise:
    """What was found out about a function. Steps are in units of `scale`, one for each input.

    Attributes
    ----------
    relative : float
        The noise's standard deviation, over the size of a change that matters.
    forward, central : float
        The best steps for each kind of difference. Zero if the function is smooth, which is to say
        that it has no noise beyond the rounding of double precision.
    repeats : bool
        Whether a second call gave the same result.
    averages : bool
        Whether runs may be spent on averaging it: for a large state, only if it is slight rounding.
    flat : ndarray of bool
        The outputs that barely responded to the shortest step, if at all.
    level, direction, scale : ndarray
        Each output's noise, the line that was sampled, and the inputs' units. Empty if smooth.
    """

    relative: float = 0.0
    forward: float = 0.0
    central: float = 0.0
    repeats: bool = True
    averages: bool = True
    flat: Mask = field(default_factory=lambda: np.zeros(1, bool))
    level: Array = field(default_factory=lambda: np.empty(0))
    direction: Array = field(default_factory=lambda: np.empty(0))
    scale: Array = field(default_factory=lambda: np.empty(0))

    @property
    def rough(self) -> bool:
        """Whether the noise needs allowing for."""
        return self.forward > 0


class Line:
    """A function of a batch, on the states ``state + t * direction``.

    `scale` is the size of a change that matters in each input, and `unit` that in each output.
    """

    def __init__(
        self,
        function: Callable[[Array], Array],
        state: Array,
        scale: Array,
        unit: Array,
        direction: Array | None = None,
    ) -> None:
        if direction is None or state.size <= SMALL:
            direction = random_direction(scale)
        self.direction = direction / (np.abs(ratio(direction, scale)).max() or 1.0)
        self._function, self._state, self.scale, self.unit = function, state, scale, unit
        self.error: ModelError | None = None  # the function's latest
        first = self(LADDER[0] * _NODES)
        self.centre = first[0]
        self._slopes: dict[float, Array] = {}
        self.samples = [Sample(LADDER[0], first - first[0])]

    def __call__(self, distances: Array) -> Array:
        """Return the function at these distances along the line, with NaN where it fails."""
        try:
            with np.errstate(all="ignore"):
                values = self._function(self._state + distances[:, None] * self.direction)
        except ModelError as error:
            self.error = error
            return np.full((len(distances), self.unit.size), np.nan)
        return np.where(np.isfinite(values), values, np.nan)

    def slope_at(self, distance: float, change: Array) -> Array:
        """Return the slope at a `distance` where the outputs are known to have this `change`."""
        if distance not in self._slopes:
            further = self(np.array([distance + _TOUCH]))[0] - self.centre
            self._slopes[distance] = (further - change) / _TOUCH
        return self._slopes[distance]

    def sample(self, width: float) -> "Sample":
        """Return the function within `width` of the centre."""
        return Sample(width, np.vstack([0 * self.centre, self(width * _NODES[1:]) - self.centre]))

    def climb(self) -> bool:
        """Sample the ladder's next width, unless there is none or the function fails there."""
        if len(self.samples) < len(LADDER):
            wider = self.sample(LADDER[len(self.samples)])
            self.samples += [wider] * wider.finite
            return wider.finite
        return False

    @property
    def response(self) -> Array:
        """The size against which each output is judged: its `unit`, or its slope if greater."""
        widest = self.samples[-1]
        return np.asarray(np.maximum(self.unit, abs(widest.changes).max(axis=0) / widest.width))

    def beyond_rounding(self, noise: Array) -> Mask:
        """Say which outputs have more noise than double precision leaves, inputs included."""
        response = self.response
        size = np.abs(self.centre) + response * max(ratio(abs(self._state), self.scale).max(), 0.01)
        accumulated = np.minimum(1e-10 * size, 1e-9 * response)  # over many operations
        return np.asarray(noise > np.maximum(30 * EPSILON * size, accumulated))

    def noise(self, stairs: Mask) -> Array:
        """Return each output's scatter at the least width that shows it.

        That of the rounded outputs `stairs` shows once no two values are equal. An output that adds
        a rounded term to a smooth one has the wrong slope until then.
        """
        hidden = stairs & np.logical_and.accumulate([sample.has_ties for sample in self.samples])
        for k, narrow in enumerate(self.samples):
            for wide in self.samples[k + 1 :]:
                gap = np.abs(wide.slope - narrow.slope)
                wrong = gap > 30 * (wide.scatter / wide.width + narrow.scatter / narrow.width)
                least = np.maximum(0.01 * self.response, 3 * wide.off_line / wide.width)
                hidden[k] |= wrong & (gap > least)
        last_hidden = np.where(hidden, np.arange(len(hidden))[:, None], -1).max(axis=0)
        used = np.arange(len(hidden))[:, None] <= last_hidden + 1
        noise = (np.array([item.scatter for item in self.samples]) * used).max(axis=0)
        # Rounding is no coarser than the least gap between two values, which saturation makes tiny.
        gaps = np.diff(np.sort(np.vstack([item.changes for item in self.samples]), axis=0), axis=0)
        least_gap = np.where(gaps, gaps, np.inf).min(axis=0)
        return np.asarray(np.where(stairs, np.minimum(noise, least_gap), noise))

    def climbs_by_jumps(self) -> Mask:
        """Say which outputs rise faster or slower, on both sides, than their slopes can explain."""
        near, widest = self.samples[0], self.samples[-1]
        ends, rises = widest.width * np.array([-1.0, 1.0]), widest.changes[[1, -1]]
        slopes = (self(ends + _TOUCH) - self.centre - rises) / _TOUCH
        gaps = rises / ends[:, None] - near.slope
        unexplained = np.abs(gaps) > np.maximum(0.02 * self.response, 10 * abs(slopes - near.slope))
        return np.asarray(unexplained.all(axis=0) & (gaps[0] * gaps[1] > 0))

    def jumps_within(self, distance: float, entry: int) -> bool:
        """Say whether an output that is flat at the centre leaves that value by a jump."""
        inside, outside, changes = 0.0, distance, []
        for _ in range(16):
            middle = (inside + outside) / 2
            change = abs(self(np.array([middle]))[0, entry] - self.centre[entry])
            inside, outside = (inside, middle) if change else (middle, outside)
            changes += [change] * bool(change)
        # A smooth tail leaves it by the last bit of a double, which is no jump.
        return not changes or (len(set(changes[-3:])) < 2 and changes[-1] > 1e-9 * self.unit[entry])

    def errors(self, noise: Array, *, central: bool) -> list[float]:
        """Return the relative error of a difference over each width that has been sampled."""
        response = self.response
        return [
            math.sqrt(np.mean(ratio(np.maximum(noise, off), response) ** 2)) / sample.width
            for sample in self.samples
            for off in [sample.off_odd if central else sample.off_line]
        ]


@dataclass(frozen=True)
class Sample:
    """The changes of the outputs at seven points within `width` of the centre, (7, outputs)."""

    width: float
    changes: Array

    @cached_property
    def finite(self) -> bool:
        return not np.isnan(self.changes).any()

    @cached_property
    def cubic(self) -> Array:
        """The fitted coefficients of 1, s, s² and s³, where s is the distance over `width`."""
        return np.asarray(_CUBIC @ self.changes)

    @property
    def slope(self) -> Array:
        return np.asarray(self.cubic[1] / self.width)

    @cached_property
    def scatter(self) -> Array:
        """The standard deviation of what the cubic leaves."""
        return np.asarray(np.linalg.norm(_OFF_CUBIC @ self.changes, axis=0))

    @property
    def off_line(self) -> Array:
        """What a straight line leaves, which spoils a forward difference."""
        return np.asarray(np.linalg.norm(_OFF_LINE @ self.changes, axis=0))

    @property
    def off_odd(self) -> Array:
        """What spoils a central difference, in which the term in s² cancels."""
        return np.asarray(np.maximum(self.scatter, np.abs(self.cubic[3]) / 3))

    @cached_property
    def has_ties(self) -> Mask:
        return np.asarray((np.diff(np.sort(self.changes, axis=0), axis=0) == 0).any(axis=0))

    def contradicted(self, distances: Array, changes: Array, response: Array) -> Mask:
        """Say at which `distances` which outputs have left a line that looks straight here."""
        curvature = self.cubic[2] / self.width**2
        bend, twist, found = ratio(np.abs(curvature), response).max(), 0.0, []
        for distance, change in zip(distances, changes, strict=True):
            gap = ratio(np.abs(change - distance * self.slope), response)
            explained = 5 * (bend * distance**2 + twist * abs(distance) ** 3)
            found.append((gap > 0.02 * abs(distance) + explained) & (bend * abs(distance) < 0.1))
            # The nearer point shows the cubic term, which is lost in rounding here.
            left = change - distance * self.slope - distance**2 * curvature
            twist = ratio(np.abs(left), response).max() / abs(distance) ** 3
        return np.array(found)


def measure(line: Line, *, whole_ladder: bool = False) -> Noise:
    """Return the function's noise. Ten values show that it is smooth; else it takes some fifty."""
    near, n = line.samples[0], line.direction.size
    if not near.finite:  # the method meets the same failure, and reports it
        return Noise()
    flat = np.asarray(~near.changes.any(axis=0))
    distances = np.array([0.07, -2.0])
    # An output that ought to vary and does not may be rounded to many spreads.
    dead = flat & (line.unit > 0)
    if dead.any() if n <= SMALL else dead.all():
        distances[1] = -np.clip(ratio(np.abs(line.centre), line.unit)[dead].max() / 2, 30, 1e4)
    pair = np.array([0.0, distances[0]])
    again, nearby = line(pair) - line.centre
    far = np.array([nearby, line(distances[1:])[0] - line.centre])
    if distances[1] < -2 and np.isnan(far[1]).any():
        distances[1], far[1] = -2, line(np.array([-2.0]))[0] - line.centre
    difference = np.nan_to_num(np.abs(again))
    if line.beyond_rounding(difference).any():
        # A solver that adapts its time step to the whole batch does repeat the same batch.
        difference *= line.beyond_rounding(np.abs(line(pair)[0] - line.centre - again)).any()
    repeats = not line.beyond_rounding(difference).any()

    stairs = _stairs(line, flat, distances, far)
    flat = ~line.beyond_rounding(np.abs(near.changes).max(axis=0) / 100)
    smooth = Noise(typical(ratio(near.scatter, line.response), n), flat=flat)
    doubt = whole_ladder or not repeats or stairs.any()
    if not doubt and _is_continuous(line) and not _has_jumped(line, distances, far):
        return smooth

    noise = _climb(line, stairs, distances, far, whole_ladder)
    noise = np.maximum(noise, difference / math.sqrt(2))
    if not line.beyond_rounding(noise).any():
        noise = np.where(line.climbs_by_jumps(), line.samples[-1].scatter, noise)
    if not line.beyond_rounding(noise).any():
        return smooth
    forward, central = (_best_step(line.errors(noise, central=kind)) for kind in (False, True))
    # Of a large state, entries that the prior holds fixed have no spread to judge their noise by.
    judged = (line.unit > 0) | (n <= SMALL)
    at_closest = typical(ratio(noise, line.response)[judged], n)
    if rung := int(np.searchsorted(LADDER, forward)):  # add the switches that such a step crosses
        noise = np.maximum(noise, line.samples[rung].scatter)
    relative = typical(ratio(noise, line.response)[judged], n)
    return Noise(
        relative=relative,
        forward=forward,
        central=central,
        repeats=repeats,
        averages=n <= SMALL or (relative < 2 * at_closest and relative < _MOST_ROUNDING),
        flat=flat,
        level=noise,
        direction=line.direction,
        scale=line.scale,
    )


def _stairs(line: Line, flat: Mask, distances: Array, far: Array) -> Mask:
    """Say which of the outputs that are `flat` at the centre are so because they are rounded.

    `far` holds the outputs' changes at these two `distances`. The other reasons to be flat are a
    threshold, beyond which the output has a slope, and a switch or saturation, which has only one
    other level.
    """
    # A change that a double can barely hold has no slope that could be measured.
    changed = np.array([line.beyond_rounding(np.abs(change) / 100) for change in far])
    stairs = flat & changed.any(axis=0)
    for distance, change, seen in zip(distances, far, changed, strict=True):
        if (stairs & seen).any():
            stairs &= ~(np.abs(line.slope_at(distance, change)) > 0)
    if (coarse := stairs & ~changed[0]).any():
        others = line(np.array([-1.0, 1.0, 30 * distances[1]])) - line.centre
        on_a_level = np.minimum(abs(others), abs(others - far[1])) < 1e-6 * abs(far[1])
        stairs &= ~(coarse & on_a_level.all(axis=0))
    return np.asarray(stairs)


def _has_jumped(line: Line, distances: Array, far: Array) -> bool:
    """Say whether an output has left its line by more than a change of slope explains.

    A rounded term beside a smooth one does that, and a kink does not.
    """
    near, explained = line.samples[0], np.zeros(line.unit.size, bool)
    off_line = near.contradicted(distances, far, line.response)
    for distance, change, off in zip(distances, far, off_line, strict=True):
        if (off := off & ~explained).any():
            turn = np.abs(line.slope_at(distance, change) - near.slope)
            if not np.all((np.abs(change / distance - near.slope) < 2 * turn)[off]):
                return True
            explained |= off
    return False


def _climb(line: Line, stairs: Mask, distances: Array, far: Array, to_the_top: bool) -> Array:
    """Sample ever wider while that improves the derivatives, and return each output's noise.

    `far` holds the outputs' changes at these `distances`.
    """
    n = line.direction.size
    while line.climb():
        widest = line.samples[-1]
        tied = np.all([stairs, *(sample.has_ties for sample in line.samples)], axis=0)
        off_line = widest.contradicted(distances, far, line.response)
        unseen = typical(1.0 * tied, n) > 0.5 or off_line.any()
        *_, before, now = line.errors(line.noise(stairs), central=n <= SMALL)
        bend, scatter = (ratio(off, line.response) for off in (widest.off_line, widest.scatter))
        curved = np.linalg.norm(bend) > 5 * np.linalg.norm(scatter)
        if not (to_the_top or unseen) and (now < _GOOD_ENOUGH or (curved and now > 2 * before)):
            break
    out_of_reach = stairs & ~line.samples[-1].changes.any(axis=0)
    noise = np.where(out_of_reach, np.nan_to_num(abs(far[1])) / math.sqrt(12), line.noise(stairs))
    # What looks like very coarse rounding may be two plateaus, with a ramp between them.
    coarse = stairs & np.all([sample.has_ties for sample in line.samples[:4]], axis=0)
    coarse &= (noise > _MOST_ROUNDING * line.response) & (np.abs(far[1]) > 0)
    if typical(1.0 * coarse, n) > 0.5 and not line.jumps_within(distances[1], int(coarse.argmax())):
        noise[coarse] = 0.0
    return noise


def _is_continuous(line: Line) -> bool:
    """Say whether any scatter is that of sharp curvature or a kink, which fades on closer view."""
    near = line.samples[0]
    rough = line.beyond_rounding(near.scatter)
    if not rough.any():
        return True
    if np.any(near.scatter > 0.5 * near.width * line.response):  # more than a kink can give
        return False
    close = line.sample(near.width / 100)
    fades = (close.scatter < near.scatter / 20) & (near.has_ties | ~close.has_ties)
    if not np.all((fades & close.changes.any(axis=0))[rough]):
        return False
    # The closer view also misses a jump that lies beside the centre. No slope accounts for that.
    ends = [line.slope_at(near.width * _NODES[k], near.changes[k]) for k in (1, -1)]
    steepest = np.abs([line.unit, close.slope, *ends]).max(axis=0)
    return not np.any((near.scatter > 0.5 * near.width * steepest)[rough])


def _best_step(errors: list[float]) -> float:
    """Return the shortest step that is good enough, or that no other clearly betters."""
    if errors[0] < _GOOD_ENOUGH:  # noise alone limits a shorter one
        return LADDER[0] * max(errors[0] / _GOOD_ENOUGH, EPSILON)
    goal = max(_GOOD_ENOUGH, 1.3 * min(errors))
    return next(width for width, error in zip(LADDER, errors, strict=False) if error <= goal)
