"""Some rows of a batch as one task: running them on a worker, and joining what comes back."""

import os
import re
import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyda._base._calls import CannotRunError, ModelError, Share, call_model, current_share
from pyda._base._checks import real_array
from pyda._base._types import Array
from pyda._parallel._parcel import Parcel
from pyda._parallel._tasks import Raised
from pyda.kernels._arrays import result_type
from pyda.kernels._threads import one_thread
from pyda.models import ShallowWater
from pyda.models._per_member import PerMember

_HOST = uuid.uuid4().hex  # with the process id, which a fork changes, it names an address space


@dataclass
class Outcome:
    """What became of a block. It has neither `values` nor `raised` if its result was malformed."""

    values: NDArray[Any] | None = None
    raised: Raised | None = None
    thread: int = 0
    buffer: tuple[str, int, int] | None = None  # where the result was, if the model holds on to it


@dataclass(frozen=True)
class Call:
    """A call of the model, or of its "tangent" or "adjoint" about a `state`, but for the rows."""

    name: str
    span: tuple[float, float]
    state: Array | None = None

    def on(self, model: Any, rows: Array) -> Any:
        """Return what `model` gives for the rows."""
        if self.state is None:
            return call_model(model, rows, *self.span)
        return getattr(model, self.name)(self.state.copy(), rows, *self.span)


class Block:
    """A task. It is no dataclass or tuple, which Dask would take apart."""

    def __init__(self, parcel: Parcel, call: Call, rows: Array, first: int) -> None:
        self.parcel, self.call, self.rows, self.first = parcel, call, rows, first
        self.share = Share(first)
        self._errors = {k: "warn" if v in {"call", "log"} else v for k, v in np.geterr().items()}
        self._identity = uuid.uuid4().hex  # so that no executor takes two tasks for the same

    def run(self) -> Outcome | None:
        """Run the rows on one thread. Return None if this worker has yet to be sent the model."""
        try:
            with self.parcel.opened() as model:
                return None if model is None else self._run(model)
        except Exception as error:  # noqa: BLE001 - no fault of a member
            failure = error if isinstance(error, CannotRunError) else CannotRunError(str(error))
            return Outcome(raised=Raised(failure))

    def _run(self, model: Any) -> Outcome:
        outcome, given = Outcome(thread=threading.get_ident()), self.rows.copy()
        owners: list[weakref.ref[NDArray[Any]]] = []
        if type(model) is PerMember:
            model = PerMember(partial(_watched, owners, model.function))
            self.share.first = 0  # its function sees batches of one in any case
        token = current_share.set(self.share)
        try:
            with one_thread(), np.errstate(**self._errors):  # type: ignore[arg-type]
                outcome.values = _own(_watched(owners, self.call.on, model, given), given.shape)
        except (Exception, SystemExit) as error:  # noqa: BLE001 - the caller raises it
            outcome.raised = Raised(error)
            if type(model) is PerMember and (notes := getattr(error, "__notes__", None)):
                notes[-1] = re.sub(r"(?<=^raised by member )\d+", self._in_batch, notes[-1])
        finally:
            current_share.reset(token)
        for owner in (reference() for reference in owners):
            if owner is not None and owner is not given:
                outcome.buffer = _HOST, os.getpid(), owner.ctypes.data
        return outcome

    def _in_batch(self, row: re.Match[str]) -> str:
        return str(self.first + int(row[0]))


def run_block(block: Block) -> Outcome | None:
    """Run a block. Executors show this function's name."""
    return block.run()


def _watched(owners: list[Any], function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function`, and keep a weak reference to the array that holds its result."""
    owner = result = function(*arguments)
    while isinstance(getattr(owner, "base", None), np.ndarray):
        owner = owner.base
    if isinstance(owner, np.ndarray):
        owners.append(weakref.ref(owner))
    return result


def _own(returned: Any, shape: tuple[int, ...]) -> NDArray[Any] | None:
    """Return a copy of a model's result, or None if it is not numbers in that shape."""
    try:
        values = real_array("result", returned)
    except (TypeError, ValueError):
        return None
    fits = values.shape == shape or (*values.shape, 1) == shape
    return values.astype(result_type(returned)).reshape(shape) if fits else None


def share_a_buffer(outcomes: Sequence[Outcome]) -> bool:
    """Say whether two threads had their results in one array, and so may have spoilt them."""
    uses = {(outcome.buffer, outcome.thread) for outcome in outcomes if outcome.buffer}
    return len({buffer for buffer, _ in uses}) < len(uses)


def joined(model: object, blocks: Sequence[slice], outcomes: Sequence[Outcome]) -> NDArray[Any]:
    """Return the batch's result, or raise what the model would have raised for the whole batch."""
    errors, parts = [], []
    for rows, outcome in zip(blocks, outcomes, strict=True):
        if outcome.raised:
            errors.append(_renumbered(outcome.raised.error, rows.start))
        parts.append(getattr(errors[-1], "states", None) if outcome.raised else outcome.values)
    if not errors:
        return _stacked(parts)
    error = errors[0]
    if not isinstance(error, ModelError) or error.member is None:
        raise error
    named = [item for item in errors if isinstance(item, ModelError) and item.member is not None]
    whole = len(named) == len(errors) and all(part is not None for part in parts)
    states = _stacked(parts) if whole else None
    if isinstance(model, ShallowWater):  # it stops at the first step in which any member fails
        error = min(named, key=lambda item: item.time or 0.0)
    if error._reasons and not isinstance(model, PerMember):
        reasons = {row: reason for item in named for row, reason in item._reasons.items()}
        error = ModelError._of_members(model, reasons, error.time or 0.0, states)
    error.states, error._source = states, None
    raise error


def _stacked(parts: Sequence[Any]) -> NDArray[Any]:
    single = any(part.dtype == np.float32 for part in parts)  # a failed block has no say
    return np.concatenate(parts, dtype=np.float32 if single else np.float64)


def _renumbered(error: BaseException, first: int) -> BaseException:
    """Return a block's error with its members counted from the start of the batch."""
    if isinstance(error, ModelError) and (member := error.member) is not None:
        original, error = error, type(error).__new__(type(error))
        vars(error).update(vars(original))
        error.args, error.__cause__ = (_shifted(str(original), member, first),), original.__cause__
        error.member = member + first
        error._reasons = {
            row + first: _shifted(text, row, first) for row, text in error._reasons.items()
        }
        error.__traceback__ = original.__traceback__
    return error


def _shifted(text: str, row: int, first: int) -> str:
    return re.sub(rf"\bmember {row}\b", f"member {row + first}", text, count=1)
