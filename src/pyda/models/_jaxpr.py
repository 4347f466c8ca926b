"""A JAX step as a list of operations (a jaxpr), in a form that many intervals can share.

A step is traced with its times as plain numbers, so that it may count substeps in Python. What
it computes from them ends up among the trace's constants. Two traces that differ only in their
constants can share one compilation, if those that differ are passed to it as arguments.

This module needs JAX: import it only where JAX is used.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

# The operations whose insides `Evaluation` can rebuild. It runs all others as they were traced.
_CALLS = {"jit", "pjit", "closed_call"}
_CHECKPOINTS = {"checkpoint", "remat", "remat2"}
_REBUILT = {"scan", "while", "cond", *_CALLS, *_CHECKPOINTS}


class Trace:
    """What `function` does to a state of the given shape and dtype.

    Attributes
    ----------
    structure : list
        All of the trace but the values of its constants. Equal lists mean the same operations.
    constants : list
        The numbers and arrays that it uses, inside loops and branches too.
    reverse_only : bool
        Whether a `jax.custom_vjp` rules out forward differentiation.
    """

    def __init__(self, function: Callable[[Any], Any], shape: tuple[int, ...], dtype: Any) -> None:
        state = jax.ShapeDtypeStruct(shape, dtype)
        try:
            self.jaxpr = jax.make_jaxpr(function)(state)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError):
            # Under a trace even jnp.round(t1 - t0) has no value, unless it is computed at once.
            eager = jax.ensure_compile_time_eval()(function)
            self.jaxpr = jax.make_jaxpr(eager)(state)
        self.structure: list[object] = []
        self.constants: list[Any] = []
        self.reverse_only = False
        self.slots: dict[int, int] = {}  # from the id of a literal or variable to its constant
        self._add_jaxpr(self.jaxpr, rebuilt=True)

    def differences(self, other: "Trace") -> set[int]:
        """Return the constants that differ in a trace of the same structure."""
        pairs = enumerate(zip(self.constants, other.constants, strict=True))
        return {k for k, (a, b) in pairs if a is not b and _content(a) != _content(b)}

    def _add_jaxpr(self, closed: Any, *, rebuilt: bool) -> None:
        jaxpr, constants = _opened(closed)
        numbers: dict[int, int] = {}

        def add_atoms(atoms: Sequence[Any]) -> None:
            self.structure.append(len(atoms))
            for atom in atoms:
                if isinstance(atom, core.Literal):
                    self._add_constant(atom, atom.val, rebuilt=rebuilt)
                else:
                    self.structure += numbers.setdefault(id(atom), len(numbers)), atom.aval

        add_atoms([*jaxpr.constvars, *jaxpr.invars])
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            self._add_constant(variable, value, rebuilt=rebuilt)
        for equation in jaxpr.eqns:
            name = equation.primitive.name
            self.structure.append(name)
            self.reverse_only |= name.startswith("custom_vjp")
            add_atoms([*equation.invars, *equation.outvars])
            for key, value in sorted(equation.params.items()):
                # A custom derivative's rule is wrapped anew at each trace.
                rule = callable(value) or hasattr(value, "call_wrapped")
                if not (rule and name.startswith(("custom_jvp", "custom_vjp"))):
                    self.structure.append(key)
                    self._add_setting(value, rebuilt=rebuilt and _can_rebuild(equation))
        add_atoms(jaxpr.outvars)

    def _add_setting(self, value: Any, *, rebuilt: bool) -> None:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            self._add_jaxpr(value, rebuilt=rebuilt)
        elif isinstance(value, tuple | list):
            self.structure.append(len(value))
            for item in value:
                self._add_setting(item, rebuilt=rebuilt)
        else:
            self.structure.append(_content(value) if isinstance(value, np.ndarray) else value)

    def _add_constant(self, atom: Any, value: Any, *, rebuilt: bool) -> None:
        if not rebuilt:  # no argument can reach it
            self.structure += atom.aval, _content(value)
            return
        if id(atom) not in self.slots:
            self.slots[id(atom)] = len(self.constants)
            own = isinstance(value, jax.Array)  # NumPy's arrays, unlike JAX's, may be overwritten
            self.constants.append(value if own else np.array(value, atom.aval.dtype))
        self.structure += atom.aval, self.slots[id(atom)]


class Evaluation:
    """Runs a trace, with other values for some of its constants.

    Parameters
    ----------
    trace : Trace
    values : mapping
        From the number of a constant to its value.
    on_loop : callable, optional
        Called at run time with the id of each while loop that ends, and the turns that it took.
    turns : mapping, optional
        From the id of a while loop to a bound on its turns. It becomes a scan of that length,
        which JAX can differentiate in reverse.
    lean : bool
        Whether reverse differentiation keeps only the state of each substep, and computes the
        rest again.
    """

    def __init__(
        self,
        trace: Trace,
        values: Mapping[int, Any],
        *,
        on_loop: Callable[[int, Any], None] | None = None,
        turns: Mapping[int, int] | None = None,
        lean: bool = False,
    ) -> None:
        self._trace, self._on_loop, self._turns, self._lean = trace, on_loop, turns, lean
        self._values = {atom: values[k] for atom, k in trace.slots.items() if k in values}

    def __call__(self, state: Any) -> Any:
        """Return the step's result."""
        return self._run(self._trace.jaxpr, state)[0]

    def _run(self, closed: Any, *arguments: Any) -> list[Any]:
        jaxpr, constants = _opened(closed)
        known = dict(zip(map(id, jaxpr.invars), arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            known[id(variable)] = self._values.get(id(variable), value)

        def read(atom: Any) -> Any:
            literal = isinstance(atom, core.Literal)
            return self._values.get(id(atom), atom.val) if literal else known[id(atom)]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(atom) for atom in equation.invars])
            known.update(zip(map(id, equation.outvars), results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _apply(self, equation: Any, inputs: list[Any]) -> Any:
        primitive, settings = equation.primitive, equation.params
        if not self._changes(equation):
            bound = primitive.get_bind_params(settings)
            functions, settings = bound if isinstance(bound, tuple) else ((), bound)  # old JAX
            with equation.ctx.manager:
                results = primitive.bind(*functions, *inputs, **settings)
            return results if primitive.multiple_results else [results]
        if primitive.name == "scan":
            return self._scan(equation, inputs)
        if primitive.name == "while":
            return self._while(equation, inputs)
        functions = [partial(self._run, inner) for inner in _insides(equation)]
        if primitive.name == "cond":
            return lax.switch(inputs[0], functions, *inputs[1:])
        call = functions[0]
        if primitive.name in _CHECKPOINTS:
            call = jax.checkpoint(call, policy=settings["policy"])
        return call(*inputs)

    def _changes(self, equation: Any) -> bool:
        """Say whether anything inside an operation is to differ from the trace."""
        if not _can_rebuild(equation):
            return False
        name = equation.primitive.name
        if (name == "while" and (self._on_loop or self._turns)) or (name == "scan" and self._lean):
            return True
        for closed in _insides(equation):
            jaxpr = _opened(closed)[0]
            atoms = [*jaxpr.constvars, *jaxpr.outvars, *(a for e in jaxpr.eqns for a in e.invars)]
            if any(id(a) in self._values for a in atoms) or any(map(self._changes, jaxpr.eqns)):
                return True
        return False

    def _scan(self, equation: Any, inputs: list[Any]) -> list[Any]:
        settings, body = equation.params, _opened(equation.params["jaxpr"])[0]
        # Inputs are constants, the carry, then what is scanned, which has one axis more outside.
        first_scanned = _count_alike(equation.invars, body.invars)
        carried = _count_alike(equation.outvars, body.outvars)
        fixed = inputs[: first_scanned - carried]

        def substep(carry: list[Any], scanned: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self._run(settings["jaxpr"], *fixed, *carry, *scanned)
            return results[:carried], results[carried:]

        carry, stacked = lax.scan(
            self._spared(substep),
            inputs[len(fixed) : first_scanned],
            inputs[first_scanned:],
            **{key: settings[key] for key in ("length", "reverse", "unroll")},
        )
        return [*carry, *stacked]

    def _while(self, equation: Any, inputs: list[Any]) -> Any:
        settings = equation.params
        i = settings["cond_nconsts"]
        j = i + settings["body_nconsts"]

        def goes_on(carry: list[Any]) -> Any:
            return self._run(settings["cond_jaxpr"], *inputs[:i], *carry)[0]

        def turn(carry: list[Any]) -> list[Any]:
            return self._run(settings["body_jaxpr"], *inputs[i:j], *carry)

        def turn_if_due(carry: list[Any], _: None) -> tuple[list[Any], None]:
            return lax.cond(goes_on(carry), turn, lambda same: same, carry), None

        if self._turns:
            length = self._turns[id(equation)]
            return lax.scan(self._spared(turn_if_due), inputs[j:], length=length)[0]
        if (on_loop := self._on_loop) is None:
            return lax.while_loop(goes_on, turn, inputs[j:])
        count, carry = lax.while_loop(
            lambda pair: goes_on(pair[1]),
            lambda pair: (pair[0] + 1, turn(pair[1])),
            (0, inputs[j:]),
        )
        jax.debug.callback(lambda count: on_loop(id(equation), count), count)
        return carry

    def _spared(self, substep: Callable[..., Any]) -> Any:
        return jax.checkpoint(substep, prevent_cse=False) if self._lean else substep


def while_loops(closed: Any) -> Iterator[int]:
    """Yield the id of each while loop in a jaxpr that `Evaluation` can bound."""
    for equation in filter(_can_rebuild, _opened(closed)[0].eqns):
        if equation.primitive.name == "while":
            yield id(equation)
        for inner in _insides(equation):
            yield from while_loops(inner)


def _opened(closed: Any) -> tuple[Any, Sequence[Any]]:
    """Return a jaxpr and its constant arrays, which only some versions of JAX keep together."""
    jaxpr = closed if isinstance(closed, core.Jaxpr) else closed.jaxpr
    return jaxpr, getattr(closed, "consts", ())


def _can_rebuild(equation: Any) -> bool:
    if equation.primitive.name == "while":  # under vmap its condition may be a vector
        return not equation.params["cond_jaxpr"].out_avals[0].shape
    return equation.primitive.name in _REBUILT


def _insides(equation: Any) -> Sequence[Any]:
    settings = equation.params
    return settings.get("branches") or [v for key, v in settings.items() if key.endswith("jaxpr")]


def _count_alike(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))


def _content(value: Any) -> tuple[object, ...]:
    """Return what is equal for two arrays if they have the same bits."""
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype, array.tobytes()
