"""Handing results to this process as they are finished, with only a few waiting at any time."""

import contextlib
import threading
import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.base import get_scheduler
from dask.local import get_sync

from pyda._chunked._graph import Graph, cluster

# A ticket is lost with a worker that dies holding it, so no task waits for ever.
_PATIENCE_SECONDS = 60


def stream(graph: Graph, references: Sequence[Any], take: Callable[[int, Any], None]) -> None:
    """Call ``take(index, result)`` for each result, one call at a time, in any order."""
    if client := cluster():
        _from_cluster(client, graph, references, take)
        return
    lock, over = threading.Lock(), threading.Event()

    def deliver(index: int, result: Any) -> None:
        with lock:
            if not over.is_set():
                take(index, result)

    tasks = [graph.task(deliver, index, item) for index, item in enumerate(references)]
    try:
        graph.compute(tasks, "synchronous" if get_scheduler() is get_sync else "threads")
    finally:  # after an error, Dask leaves the other threads running
        with lock:
            over.set()


def _from_cluster(
    client: Any, graph: Graph, references: Sequence[Any], take: Callable[[int, Any], None]
) -> None:
    """Keep results from piling up: a task needs a ticket to end, and each one taken frees one."""
    from distributed import Queue, as_completed

    tickets = Queue(f"pyda-{uuid.uuid4().hex}", client)
    threads = sum(client.nthreads().values())
    for _ in range(threads + 2):
        tickets.put(0)
    tasks = [graph.task(_with_ticket, item, tickets.name) for item in references]
    futures = client.compute(graph.delayed(tasks))
    waiting = {future: index for index, future in enumerate(futures)}
    try:
        for future in as_completed(futures):
            take(waiting.pop(future), future.result())
            future.release()
            tickets.put(0)
    finally:
        with contextlib.suppress(OSError, RuntimeError):  # the cluster may be what failed
            if waiting:
                client.cancel(list(waiting))
                for _ in range(threads):
                    tickets.put(0)
            tickets.close()


def _with_ticket(result: Any, name: str) -> Any:
    from distributed import Queue

    tickets = Queue(name)
    with contextlib.suppress(TimeoutError):
        tickets.get(timeout=_PATIENCE_SECONDS)
    tickets.close()
    return result
