"""Finding, starting and stopping an external program."""

import os
import re
import shutil
import signal
import subprocess
import threading
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pyda.models._command._descendants import Descendants

STDOUT, STDERR = "stdout.log", "stderr.log"

_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
)
# What MPI's launchers tell a rank. A program that inherits it takes itself for that rank.
_LAUNCHER = re.compile(
    r"(PMI|PMIX|OMPI|ORTE|PRTE|HYDI|HYDRA|MPIRUN|MV2_COMM_WORLD|PALS|I_MPI_HYDRA|I_MPI_INFO)_"
    r"|MPI_LOCAL(RANKID|NRANKS)$|ALPS_APP_PE$"
)
# Without one of these no launcher is there, and such variables are the user's own settings.
_RANK = re.compile(
    r"(PMI|PMIX|(OMPI|MV2)_COMM_WORLD|MPIRUN|PALS)_(LOCAL_)?"
    r"(RANK|SIZE|ID|FD|PORT|NAMESPACE|SERVER_URI)|ALPS_APP_PE$"
)
_SCRIPTS = {".awk", ".bash", ".csh", ".jar", ".jl", ".js", ".m", ".pl", ".py", ".r", ".rb", ".sh"}
# Between the request to end and the kill, so that a launcher such as mpirun can end its ranks.
_GRACE_SECONDS = 1.0
_MOST_SWEEPS = 20
_TAIL_BYTES, _TAIL_LINES, _LINE_LENGTH = 32_000, 20, 300
# gfortran prints these after the cause, which they would push out of sight.
_STACK_FRAME = re.compile(r"#\d+ +0x[0-9a-f]+ in |\tat \S+:\d+$|Error termination\. Backtrace:")
_CONTROLS = re.compile(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def environment(extra: Mapping[str, str] | None) -> dict[str, str]:
    """Return the program's environment, with one thread unless the user has chosen a number.

    The number does not follow that of the workers, which must not change a result's bits.
    """
    launched = any(map(_RANK.match, os.environ))
    inherited = {k: v for k, v in os.environ.items() if not (launched and _LAUNCHER.match(k))}
    given = {**inherited, **(extra or {})}
    if given.get("OMP_NUM_THREADS"):
        return given
    return given | {name: given.get(name) or "1" for name in _THREAD_COUNTS}


def located(
    arguments: Sequence[str], copied: Mapping[str, Path], path: str | None
) -> tuple[str, ...]:
    """Return the arguments with programs and scripts named so that any folder can run them."""
    program, *others = arguments
    if program.startswith("./"):
        program = str(copied.get(program[2:], program))
    found = shutil.which(Path(program).expanduser() if program[0] == "~" else program, path=path)
    if found is None:
        raise _not_runnable(program)
    # Links stay as they are: a virtual environment's Python is one.
    return str(Path(found).absolute()), *(
        str(Path(word).absolute()) if _is_code(word) and str(Path(word)) not in copied else word
        for word in others
    )


def _is_code(word: str) -> bool:
    with suppress(OSError):  # a script given in the argument itself is too long for a name
        path = Path(word)
        if path.is_file():
            # Some file systems call every file executable, and data must not become shared.
            executable = path.suffix.lower() in {"", ".exe", ".x"} or word.startswith(("./", "../"))
            return path.suffix.lower() in _SCRIPTS or (executable and os.access(path, os.X_OK))
    return False


def _not_runnable(program: str) -> OSError:
    path = Path(program)
    if path.is_file() and os.access(path, os.X_OK):
        return FileNotFoundError(f"the program {program!r} is not on PATH: write './{program}'")
    if path.is_file():
        return PermissionError(
            f"the program {program!r} is not executable: use chmod +x, or name its interpreter"
        )
    where = f"from {Path.cwd()}" if os.sep in program else "on PATH"
    hint = ": give each argument as an item of its own" if " " in program else ""
    return FileNotFoundError(f"the program {program!r} was not found {where}{hint}")


@dataclass(eq=False)
class Run:
    """A program that has been started, and its exit `status`, or None if it had to be ended."""

    process: subprocess.Popen[bytes]
    descendants: Descendants
    status: int | None = None

    def end(self) -> None:
        """End the program and whatever it has left running."""
        _end([self])


class Processes:
    """The programs that one call has running, so that another thread can stop them all."""

    def __init__(self, env: Mapping[str, str], timeout: float | None) -> None:
        self._env, self._timeout = env, timeout
        self._running: set[Run] = set()
        self._lock = threading.Lock()
        self.stopped = False

    def run(self, arguments: Sequence[str], folder: Path) -> Run | None:
        """Run a program in `folder` to its end, unless the call has been stopped."""
        descendants = Descendants()
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err, self._lock:
            if self.stopped:
                return None
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env={**self._env, "PWD": str(folder), descendants.mark: "1"},
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,  # a group of its own, which a signal can reach whole
            )
            descendants.follow(process.pid)
            run = Run(process, descendants)
            self._running.add(run)
        try:
            run.status = process.wait() if self._timeout is None else _wait(run, self._timeout)
            if run.status and not self.stopped:
                run.end()  # what a script that crashed has left running
            return run
        finally:
            with self._lock:
                self._running.remove(run)

    def stop(self) -> None:
        """End every program, and start no more."""
        with self._lock:
            self.stopped = True
            running = list(self._running)
        _end(running)


def _wait(run: Run, timeout: float) -> int | None:
    # Popen's own time-out polls, which would add up to 50 ms to every run.
    late = threading.Event()

    def expire() -> None:
        late.set()
        run.end()

    timer = threading.Timer(min(timeout, threading.TIMEOUT_MAX), expire)
    timer.start()
    status = run.process.wait()
    timer.cancel()
    timer.join()
    return None if late.is_set() else status


def _end(runs: Sequence[Run]) -> None:
    try:
        for run in runs:
            _signal(run, signal.SIGTERM)
        deadline = time.monotonic() + _GRACE_SECONDS
        for run in runs:
            with suppress(subprocess.TimeoutExpired):
                run.process.wait(max(deadline - time.monotonic(), 0))
    finally:
        for run in runs:
            killed: set[tuple[int, int]] = set()
            # One of them may start another between being found and being killed.
            for _ in range(_MOST_SWEEPS):
                if (found := _signal(run, signal.SIGKILL)) <= killed:
                    break
                killed |= found


def _signal(run: Run, number: int) -> set[tuple[int, int]]:
    """Send a signal once to each process of a run, and return those that were found."""
    leader = run.process.pid
    groups = run.descendants.find()  # first, while parents live to show whose children are whose
    with suppress(ProcessLookupError, PermissionError):  # macOS says the latter of zombies
        os.killpg(leader, number)
    for (pid, _), group in groups.items():
        if group != leader:
            with suppress(ProcessLookupError, PermissionError):
                os.kill(pid, number)
    return set(groups)


def ending(status: int) -> str:
    """Return how a program ended, in words."""
    if status >= 0:
        return f"exited with status {status}"
    return f"was killed by signal {-status} ({signal.strsignal(-status)})"


def last_words(folder: Path) -> str:
    """Return the end of a program's error output or, as Fortran often uses that, of its output."""
    for name, title in (STDERR, "error output"), (STDOUT, "output"):
        with suppress(OSError), (folder / name).open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
            lines = file.read(_TAIL_BYTES).decode(errors="replace").splitlines()
            lines = [line for line in lines if line.strip() and not _STACK_FRAME.match(line)]
            shown = [f"    {_CONTROLS.sub('', line)[-_LINE_LENGTH:]}" for line in lines]
            if shown:
                return "\n".join([f"Its {title} ends:", *shown[-_TAIL_LINES:]])
    return "It printed nothing."
