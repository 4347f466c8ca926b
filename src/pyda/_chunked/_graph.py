"""An ensemble as chunks that each hold all the members, and the Dask tasks made on them."""

import itertools
import sys
import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
from dask.base import compute, get_scheduler
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from pyda import kernels
from pyda._base import _checks
from pyda._base._memory import require_memory
from pyda._base._types import Indices
from pyda.kernels._threads import one_thread

# Where members are split over chunks, this many chunks' worth of numbers make one of ours.
_CHUNKS_PER_TASK = 2
_FEWEST_NUMBERS = 2**12
_FAN_IN = 8


def cluster() -> Any:
    """Return the `distributed.Client` that computes Dask's arrays now, or None."""
    owner = getattr(get_scheduler(), "__self__", None)
    module = sys.modules.get("distributed")
    return owner if module and isinstance(owner, module.Client) else None


class Chunks:
    """Ranges of a Dask ensemble's entries, each with all the members.

    Attributes
    ----------
    array : dask.array.Array, shape (members, n)
    edges : ndarray of int
        Chunk i holds the entries from ``edges[i]`` up to ``edges[i + 1]``.
    dtype : float32 or float64
        That of the analysis.
    """

    def __init__(self, ensemble: Any) -> None:
        if np.isnan(ensemble.shape).any():
            raise ValueError("ensemble has chunks of unknown size: call its compute_chunk_sizes()")
        _checks.ensemble_shape("ensemble", ensemble.shape)
        if ensemble.dtype.kind not in "fiu":
            raise TypeError(f"ensemble must hold real numbers, not {ensemble.dtype}")
        self.members, self.n = map(int, ensemble.shape)
        self.dtype = np.dtype(np.float32 if ensemble.dtype == np.float32 else np.float64)
        heights, widths = self._given = ensemble.chunks
        numbers = max(_CHUNKS_PER_TASK * max(heights) * max(widths), _FEWEST_NUMBERS)
        most = max(numbers // self.members, 1)
        widths = tuple(min(most, width - i) for width in widths for i in range(0, width, most))
        if len(heights) > 1 and not cluster():
            require_memory(
                self.members * ensemble.chunksize[1] * ensemble.dtype.itemsize,
                "bringing together the members of the ensemble's chunks",
                "make the chunks narrow in the state's entries where the array is opened, or use "
                "a distributed.Client, whose workers can spill to disk",
            )
        self.array = rechunk(ensemble, ((self.members,), widths))
        self.edges, self.widest = np.cumsum([0, *widths]), max(widths)
        self.ranges = [slice(*ends) for ends in itertools.pairwise(self.edges.tolist())]

    def __len__(self) -> int:
        return len(self.ranges)

    def block(self, index: int) -> Any:
        """Return a reference to a chunk's numbers, for use as a task's argument."""
        return block(self.array, 0, index)

    def map(self, graph: "Graph", function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        """Return the lazy ensemble whose chunk i is ``function(block, *arguments[i])``."""
        calls = {(0, i): (self.block(i), *own) for i, own in enumerate(arguments)}
        return graph.array(function, calls, self.array.chunks, self.dtype)

    def holding(self, entries: Indices) -> Indices:
        """Return the chunk in which each entry lies."""
        return np.searchsorted(self.edges, entries, side="right") - 1

    def as_given(self, array: Any) -> Any:
        """Return `array` in the chunks that the ensemble came in."""
        return rechunk(array, self._given)


def rechunk(array: Any, chunks: Any) -> Any:
    """Return the array in other chunks."""
    # Left to itself, Dask may go by way of chunks far larger than the old or the new.
    return array.rechunk(chunks, block_size_limit=1)


def block(array: Any, *index: int) -> Any:
    """Return a reference to a chunk of a Dask array, for use as a task's argument."""
    return TaskRef((array.name, *index))


class Graph:
    """Tasks on the chunks of `arrays`. Arguments are plain values, or references to others."""

    def __init__(self, *arrays: Any) -> None:
        self._arrays, self._token = arrays, uuid.uuid4().hex
        self._tasks: dict[Any, Any] = {}

    def data(self, value: object) -> Any:
        """Return a reference to a value that is stored once, however many tasks use it."""
        key = self._key("data")
        self._tasks[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return a reference to the result of a call."""
        return self._add(self._key(function.__name__.strip("_")), function, arguments)

    def reduce(self, function: Callable[..., Any], parts: Sequence[Any]) -> Any:
        """Return a reference to ``function(*parts)``, found a few parts at a time."""
        while len(parts) > 1:
            starts = range(0, len(parts), _FAN_IN)
            parts = [self.task(function, *parts[i : i + _FAN_IN]) for i in starts]
        return parts[0]

    def delayed(self, references: Sequence[Any]) -> list[Any]:
        """Return results as Dask's collections, on which another graph can be built."""
        name = f"pyda-{self._token}"
        graph = self._graph(name)
        return [Delayed(item.key, graph, layer=name) for item in references]

    def compute(self, references: Sequence[Any], scheduler: str | None = None) -> list[Any]:
        """Run the tasks that these results need, by default on the scheduler that is in use."""
        return list(compute(*self.delayed(references), scheduler=scheduler))

    def array(
        self,
        function: Callable[..., Any],
        arguments: Mapping[Any, Sequence[Any]],
        chunks: tuple[tuple[int, ...], ...],
        dtype: Any,
    ) -> Any:
        """Return the lazy array whose chunk at each index is ``function(*arguments[index])``."""
        name = f"{function.__name__.strip('_')}-array-{self._token}"
        for index, own in arguments.items():
            self._add((name, *index), function, own)
        return da.Array(self._graph(name), name, chunks, meta=np.empty((0,) * len(chunks), dtype))

    def _key(self, name: str) -> tuple[str, int]:
        return f"{name}-{self._token}", len(self._tasks)

    def _add(self, key: Any, function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
        self._tasks[key] = Task(key, _serially, function, *arguments)
        return TaskRef(key)

    def _graph(self, name: str) -> Any:
        return HighLevelGraph.from_collections(name, dict(self._tasks), self._arrays)


def _serially(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call on one thread, since Dask runs as many tasks as there are cores."""
    with one_thread(), kernels.serial_blas():
        return function(*arguments)
