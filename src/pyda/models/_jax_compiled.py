"""Compiling a JAX step and its derivatives, and keeping what later calls can use again.

This module needs JAX: import it only where JAX is used.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from pyda.models._jaxpr import Evaluation, Trace, while_loops

# Small states go to JAX several at a time, to share the cost of a call.
_BATCH_ROWS, _BATCH_ENTRIES = 64, 4096
_LINEARIZATION_BYTES = 2**29  # for all the intervals together
_INTERVAL_BYTES = 2**26
_ENTRY_BYTES = 2**14  # counted for each entry of a cache, so that small ones are bounded too
_MOST_PROGRAMS = 128

Values = dict[int, Any]  # of the constants of a trace that depend on the times
Rows = NDArray[np.floating[Any]]


class Program:
    """The compiled form of all the traces that differ only in the constants named in `varying`."""

    def __init__(self, trace: Trace, varying: set[int]) -> None:
        self.trace, self.varying = trace, varying
        self.state, self.result = trace.jaxpr.in_avals[0], trace.jaxpr.out_avals[0]
        self.advance = _on_rows(lambda values, state: Evaluation(trace, values)(state))
        self._loops = list(while_loops(trace.jaxpr))
        self._derivatives: dict[tuple[int, ...], Derivatives] = {}
        self._turns: dict[int, int] = {}
        self._count = jax.jit(lambda values, x: Evaluation(trace, values, on_loop=self._note)(x))

    def derivatives(self, values: Values, state: Rows) -> "Derivatives":
        """Return the derivatives for as many turns of the while loops as this state needs."""
        self._turns = dict.fromkeys(self._loops, 1)
        if self._loops:
            jax.block_until_ready(self._count(values, state))
            jax.effects_barrier()
        # Powers of two keep the compilations few. The turns that are not needed are skipped.
        turns = {loop: 1 << (count - 1).bit_length() for loop, count in self._turns.items()}
        key = tuple(turns.values())
        if key not in self._derivatives:
            self._derivatives[key] = _differentiate(self, turns, values)
        return self._derivatives[key]

    def _note(self, loop: int, count: Any) -> None:
        self._turns[loop] = max(self._turns[loop], int(count))


class Derivatives(NamedTuple):
    """`prepare(values, state)` gives what the other two need to act on rows."""

    prepare: Callable[[Values, Rows], Any]
    tangent: Callable[[Any, Rows], Rows]
    adjoint: Callable[[Any, Rows], Rows]


def _differentiate(program: Program, turns: dict[int, int], values: Values) -> Derivatives:
    trace = program.trace
    state, result = (
        jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (program.state, program.result)
    )

    def linearize(values: Values, x: Any, *, lean: bool = False) -> Any:
        step = Evaluation(trace, values, turns=turns, lean=lean)
        return (jax.vjp if trace.reverse_only else jax.linearize)(step, x)[1]

    # A linearisation holds every number of the run that the derivatives need. If that is too
    # much, only the state is kept, and each product runs the step again.
    fits = _size(jax.eval_shape(linearize, values, state)) <= _LINEARIZATION_BYTES

    def linear_map(kept: Any) -> Any:
        return kept if fits else linearize(*kept, lean=True)

    def tangent(kept: Any, row: Any) -> Any:
        if trace.reverse_only:  # the transpose of the adjoint
            return jax.vjp(linear_map(kept), jnp.zeros(result.shape, result.dtype))[1]((row,))[0]
        if fits:
            return kept(row)
        return jax.jvp(Evaluation(trace, kept[0]), (kept[1],), (row,))[1]

    def adjoint(kept: Any, row: Any) -> Any:
        linear = linear_map(kept)
        transposed = linear if trace.reverse_only else jax.linear_transpose(linear, state)
        return transposed(row.astype(result.dtype))[0].astype(result.dtype)

    prepare = jax.jit(linearize if fits else lambda values, x: (values, x))
    return Derivatives(prepare, _on_rows(tangent), _on_rows(adjoint))


def _on_rows(function: Callable[[Any, Any], Any]) -> Callable[[Any, Rows], Rows]:
    """Compile ``function(shared, row)`` once, for any number of rows.

    A batch has a fixed shape, and a compiled loop runs those of its rows that are in use. So each
    row meets the same instructions, which it would not under vmap, and needs the memory of one.
    """

    @jax.jit
    def run(shared: Any, batch: Any, count: Any) -> Any:
        if len(batch) == 1:
            return function(shared, batch[0])[None]
        one = jax.jit(function)  # traced once, for its dtype and for the loop
        empty = jnp.zeros(batch.shape, jax.eval_shape(one, shared, batch[0]).dtype)
        return jax.lax.fori_loop(
            0, count, lambda k, out: out.at[k].set(one(shared, batch[k])), empty
        )

    def on_rows(shared: Any, rows: Rows) -> Rows:
        size = min(max(_BATCH_ENTRIES // rows.shape[1], 1), _BATCH_ROWS)
        results = None
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            batch = np.zeros((size, rows.shape[1]), rows.dtype)
            batch[: len(part)] = part
            done = np.asarray(run(shared, batch, len(part)))
            results = np.empty(rows.shape, done.dtype) if results is None else results
            results[first : first + size] = done[: len(part)]
        return rows.copy() if results is None else results

    return on_rows


class Compiled:
    """A step for states of one size and precision, over any interval."""

    def __init__(self, step: Callable[..., Any], n: int, dtype: np.dtype[Any]) -> None:
        self._step, self._n, self._dtype = step, n, dtype
        self._programs: list[Program] = []
        self._intervals = _Cache(_INTERVAL_BYTES)
        self._linearizations = _Cache(_LINEARIZATION_BYTES)
        self._span_only: bool | None = None  # whether the step uses nothing of its times but that
        self._lock = threading.RLock()

    def advance(self, states: Rows, t0: Any, t1: Any) -> Rows:
        """Return the states at `t1`."""
        with self._lock:
            program, values = self._interval(t0, t1)
        return program.advance(values, states)

    def linear(self, name: str, state: Rows, rows: Rows, t0: Any, t1: Any) -> Rows:
        """Return the "tangent" or the "adjoint" about `state`, of each row."""
        with self._lock:
            # An interval keeps only its latest state: an outer loop does not return to others.
            about, derivatives, kept = self._linearizations.get((t0, t1)) or (None, None, None)
            if about != (content := state.tobytes()):
                program, values = self._interval(t0, t1)
                derivatives = program.derivatives(values, state)
                kept = derivatives.prepare(values, state)
                size = _size(kept) + len(content)
                self._linearizations.put((t0, t1), (content, derivatives, kept), size)
        return getattr(derivatives, name)(kept, rows)  # type: ignore[no-any-return]

    def _interval(self, t0: Any, t1: Any) -> tuple[Program, Values]:
        if found := self._intervals.get((t0, t1)) or self._intervals.get((t1 - t0,)):
            return found  # type: ignore[no-any-return]
        trace = self._trace(t0, t1)
        program = self._program(trace, t0, t1)
        values = {k: jnp.asarray(trace.constants[k]) for k in program.varying}
        key = (t1 - t0,) if self._uses_only_the_span(trace, t0, t1) else (t0, t1)
        self._intervals.put(key, (program, values), _size(values))
        return program, values

    def _trace(self, t0: Any, t1: Any) -> Trace:
        def step(state: Any) -> Any:
            result = self._step(state, t0, t1)
            if not isinstance(result, jax.Array | np.ndarray):
                raise TypeError(f"step must return one array, not {type(result).__name__}")
            if result.shape != state.shape:
                raise ValueError(f"step must return shape {state.shape}, not {result.shape}")
            if result.dtype not in (np.float32, np.float64):
                raise TypeError(f"step must return float32 or float64, not {result.dtype}")
            return result

        return Trace(step, (self._n,), self._dtype)

    def _program(self, trace: Trace, t0: Any, t1: Any) -> Program:
        """Return a program that can run `trace`, a new one only if there is none."""
        for index, known in enumerate(self._programs):
            if known.trace.structure == trace.structure:
                if not (differences := trace.differences(known.trace)) <= known.varying:
                    self._programs[index] = Program(trace, known.varying | differences)
                return self._programs[index]
        if len(self._programs) == _MOST_PROGRAMS:
            self._programs, self._intervals = [], _Cache(_INTERVAL_BYTES)
        self._programs.append(Program(trace, self._varying(trace, t0, t1)))
        return self._programs[-1]

    def _varying(self, trace: Trace, t0: Any, t1: Any) -> set[int]:
        """Return the constants that change with the times, from a trace of a later interval.

        The compiler may round a constant otherwise than an argument. Finding them now, and not at
        the next interval, keeps a result from depending on which intervals came before it.
        """
        for stretch in 1 - 1e-6, 1 + 1e-6:  # one of them keeps the number of substeps
            with suppress(Exception):  # the step need not work at times that nobody asked for
                span = t1 - t0
                start = t0 + span * 0.618
                later = self._trace(start, start + span * stretch)
                if later.structure == trace.structure:
                    return trace.differences(later)
        return set()

    def _uses_only_the_span(self, trace: Trace, t0: Any, t1: Any) -> bool:
        if self._span_only is not False:
            self._span_only = False
            with suppress(Exception):  # what a step raises when it looks at a hidden time
                hidden = self._trace(_Hidden(t0), _Hidden(t1))
                same = hidden.structure == trace.structure and not trace.differences(hidden)
                self._span_only = same
        return self._span_only


class _Hidden:
    """A time that can be subtracted from another, and gives away nothing else."""

    def __init__(self, time: Any) -> None:
        self._time = time

    def __sub__(self, other: "_Hidden") -> Any:
        return self._time - other._time

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("the time is hidden")

    __bool__ = __eq__ = __hash__ = __repr__ = __array__ = _refuse


class _Cache:
    """Keeps the entries that were used last, up to a number of bytes, and always the newest."""

    def __init__(self, capacity: int) -> None:
        self._room = capacity
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        if key not in self._entries:
            return None
        self._entries.move_to_end(key)
        return self._entries[key][0]

    def put(self, key: Hashable, value: object, size: int) -> None:
        size += _ENTRY_BYTES
        self._room += self._entries.pop(key, (None, 0))[1] - size
        while self._room < 0 and self._entries:
            self._room += self._entries.popitem(last=False)[1][1]
        self._entries[key] = value, size


def _size(tree: Any) -> int:
    """Return the bytes in the arrays of a pytree."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
