"""Worker processes that do not outlive the command."""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ProcessPoolExecutor
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

_GRACE_SECONDS = 3.0  # for a worker to end the programs that it has started
_stopped = threading.Event()  # in a worker


class Pool(ProcessPoolExecutor):
    """Processes that drop their work when the command closes a line to them, or is killed."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        """Schedule a call that is interrupted when the line closes."""
        return super().submit(_unless_stopped, partial(fn, *args, **kwargs))


def _unless_stopped(task: Callable[[], Any]) -> Any:
    def interrupt(*_: object) -> None:
        if _stopped.is_set():  # the terminal's own Ctrl-C is left to the command
            raise KeyboardInterrupt

    idle = signal.signal(signal.SIGINT, interrupt)
    try:
        interrupt()
        return task()
    finally:
        signal.signal(signal.SIGINT, idle)


def follow(line: Connection) -> None:
    """Make this worker stop once the other end of `line` is closed."""

    def watch() -> None:
        line.poll(None)
        _stopped.set()
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
