"""A run's store on disk, from which it resumes. docs/checkpoints.md describes the format."""

import hashlib
import json
import os
import shutil
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pyda._base import _files
from pyda._base._status import Iteration, Status
from pyda._base._types import Array
from pyda._driver import _probes
from pyda._driver._fingerprint import fingerprint
from pyda._driver._store import Position, Segment, Store
from pyda.methods.core._method import Verdict
from pyda.problem import Gaussian, Model, Problem
from pyda.problem._innovations import Innovations

FORMAT_VERSION = 3
_STATE, _JOURNAL, PROBES, _LOCK = "state.npz", "journal", "probes", "pyda-checkpoint.lock"
_STREAMS = _MEAN, _SPREAD, _RECORDS = "mean.f8", "spread.f8", "records.jsonl"
# In seconds: the most work that a kill may lose between windows, and within one model call.
_SAVE_EVERY = 2.0
_WORTH_KEEPING = 0.05


@contextmanager
def claimed(folder: Path) -> Iterator[Path]:
    """Yield the folder of a checkpoint, made if need be, and locked against other runs."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / _LOCK).exists() and any(folder.iterdir()):
        raise ValueError(f"checkpoint: {folder} holds other files; give a new or an empty folder")
    with _files.locked(folder / _LOCK):
        yield folder


class Checkpoint(Store):
    """Appends each segment to files, and saves the position with the lengths that it vouches for.

    Within a window, slow model calls are kept in a journal. A resumed run repeats the window's
    arithmetic, which is deterministic, and takes those calls' results from there.

    `model` runs the states of `visible`, which is the `problem` without its land. `identity` gives
    the digests of the run's settings in a given format.
    """

    def __init__(
        self,
        folder: Path,
        problem: Problem,
        visible: Problem,
        model: Model,
        identity: Callable[[int], dict[str, str]],
        *,
        same_model: bool,
    ) -> None:
        self._folder, self._problem, self._visible, self._model = folder, problem, visible, model
        self._identity_in, self._identity = identity, identity(FORMAT_VERSION)
        self._code, self._same_model = (
            fingerprint(getattr(problem.model, "_program_digests", ())),
            same_model,
        )
        self._saved_at, self._journal_used = time.monotonic(), (folder / _JOURNAL).exists()
        self._journal_in_doubt = False
        self._probes = _probes.Probes(folder / PROBES, problem)
        steps = problem._outputs.reported(problem._times) + problem._outputs.ahead
        self._known_times = {time: time for time in steps}

    def resume(self, start: Position) -> Position:
        """Return the saved position, and cut off whatever was written after it."""
        if not (self._folder / _STATE).exists():
            if any(self._sizes().values()):
                raise ValueError(f"checkpoint: {self._folder / _STATE} is missing")
            self._probe_afresh()
            self._save(start)
            return start
        header, arrays = self._load()
        for name, size in self._sizes().items():
            if size < header["sizes"][name]:
                raise ValueError(f"checkpoint: {self._folder / name} has been cut short")
        self._require_same_run(header)
        for name, size in self._sizes().items():
            if size > header["sizes"][name]:
                os.truncate(self._folder / name, header["sizes"][name])
        start.rng.bit_generator.state = header["rng"]
        mean, ensemble = arrays.pop("mean", None), arrays.pop("ensemble", None)
        times = header.get("times", header["sizes"][_MEAN] // (8 * self._problem.n))
        windows, runs, failures = header["windows"], header["runs"], header["failures"]
        return Position(start.rng, windows, runs, mean, ensemble, arrays, failures, times)

    def _as_time(self, stored: float) -> float:
        """Return the problem's own time for a stored number. It knows its date, if it has one."""
        return self._known_times.get(stored, stored)

    def _require_same_run(self, header: dict[str, Any]) -> None:
        """Raise unless the stored work is that of these settings, this model and its operators."""
        earlier = header["format_version"] == 1
        current = header["format_version"] == FORMAT_VERSION
        identity = self._identity if current else self._identity_in(header["format_version"])
        stored = header["identity"]
        changed = [key for key in identity | stored if stored.get(key) != identity.get(key)]
        if changed := [key for key in changed if key != "model" or not self._same_model]:
            raise _probes.DifferentRunError.of(self._folder, " and ".join(changed))

        finished = header["sizes"][_MEAN] == 8 * self._problem.n * self._problem.times.size
        begun = header["windows"] or self._journal_used
        if begun and not self._same_model:
            files = map(Path.read_bytes, sorted((self._folder / PROBES).glob("*.npz")))
            repeated, obstacle = _probes.check(
                self._folder,
                files,
                self._problem.model,
                self._model,
                self._visible.observations,
                self._as_time,
            )
            # A program may be unable to go back in time. It will do that its code is unchanged.
            known = (
                hasattr(self._problem.model, "_program_digests")
                and header.get("code") == self._code
            )
            if obstacle and not (finished or repeated or known):
                difference = f"model, which cannot repeat the stored calls ({obstacle})"
                raise _probes.DifferentRunError.of(self._folder, difference)
            if obstacle and (finished or not known):
                _probes.warn_unchecked(self._folder, obstacle)
            self._journal_in_doubt = earlier and not repeated
        if not finished and (self._same_model or not begun or not (self._folder / PROBES).exists()):
            self._probe_afresh()

    def _probe_afresh(self) -> None:
        """Forget any probes, and try the operators on states of the prior that are not special."""
        shutil.rmtree(self._folder / PROBES, ignore_errors=True)
        self._probes = _probes.Probes(self._folder / PROBES, self._problem)
        if isinstance(prior := self._visible.prior, Gaussian):
            noise = np.random.default_rng(0).standard_normal(prior.mean.size)
            prior = prior.mean + np.sqrt(prior.cov.variances) * [noise, -noise]
        self._probes.observe("first", self._visible.observations, np.array(prior[:2], float))

    def add(self, segment: Segment, position: Position, *, last: bool) -> None:
        """Append a segment, and save the position if enough work has been done since the last."""
        record: dict[str, Any] = {
            "conditions": [float(number) for number in segment.conditions],
            "outcomes": [
                vars(o) | {"history": list(map(vars, o.history))} for o in segment.verdicts
            ],
        }
        if segment.departures:
            statistics = vars(segment.innovations())
            record["innovations"] = {name: row.tolist() for name, row in statistics.items()}
        if segment.by_name:
            record["by_name"] = {key: rows.tolist() for key, rows in vars(segment.by_name).items()}
        line = json.dumps(record, default=np.generic.item) + "\n"
        contents = (
            segment.mean.astype("<f8").tobytes(),
            segment.spread.astype("<f8").tobytes(),
            line.encode(),
        )
        for name, content in zip(_STREAMS, contents, strict=True):
            with (self._folder / name).open("ab") as file:
                file.write(content)
        if last and position.ensemble is not None:
            states = np.array(position.ensemble[:2], float)
            self._probes.observe("last", self._visible.observations, states)
        if last or self._journal_used or time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._probes.save(last=last)
            self._save(position)
            shutil.rmtree(self._folder / _JOURNAL, ignore_errors=True)
            self._journal_used = False

    def total(self) -> tuple[Segment, Innovations]:
        """Return the whole run, with the mean and the spread mapped from their files."""
        with (self._folder / _RECORDS).open(encoding="utf-8") as file:
            records = [json.loads(line) for line in file]
        mean, spread = (
            np.memmap(self._folder / name, "<f8", "c").reshape(-1, self._problem.n)
            for name in (_MEAN, _SPREAD)
        )
        named = [Innovations(**record["by_name"]) for record in records if "by_name" in record]
        whole = Segment(
            by_name=Innovations.join(named) if named else None,
            mean=mean,
            spread=spread,
            conditions=[number for record in records for number in record["conditions"]],
            verdicts=[
                _verdict(**fields | {"time": self._as_time(fields["time"])})
                for record in records
                for fields in record["outcomes"]
            ],
        )
        statistics = (record["innovations"] for record in records if "innovations" in record)
        return whole, Innovations.join(Innovations(**columns) for columns in statistics)

    def forecast(self, states: Array, t0: float, t1: float) -> Any:
        """Return the model's forecast, from the journal if it is there. Keep it if it was slow."""
        digest = hashlib.sha256(f"{t0!r} {t1!r} {states.shape}".encode())
        digest.update(np.ascontiguousarray(states).data)
        path = self._folder / _JOURNAL / f"{digest.hexdigest()}.npy"
        if self._journal_used and path.exists():
            stored = np.load(path, allow_pickle=False)
            # Format 1 has no probes, but the first call that its journal holds can serve as one.
            if self._journal_in_doubt and not _probes.agrees(self._model, states, (t0, t1), stored):
                raise _probes.different_result(self._folder, (t0, t1))
            self._journal_in_doubt = False
            return self._probes.call(lambda *_: stored, states, t0, t1)
        began = time.monotonic()
        result = self._probes.call(self._model, states, t0, t1)
        plain = type(result) is np.ndarray and result.dtype.kind == "f"
        if plain and time.monotonic() - began > _WORTH_KEEPING:
            # The next save reports a full disk; here it would pass for the model's fault.
            with suppress(OSError):
                self._probes.save()
                with _files.atomic(path) as (draft,), draft.open("wb") as file:
                    np.save(file, result, allow_pickle=False)
            self._journal_used = True
        return result

    def _sizes(self) -> dict[str, int]:
        paths = (self._folder / name for name in _STREAMS)
        return {path.name: path.stat().st_size if path.exists() else 0 for path in paths}

    def _save(self, at: Position) -> None:
        self._probes.save()
        for name in _STREAMS:
            with (self._folder / name).open("ab") as file:
                os.fsync(file.fileno())
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "code": self._code,
            "n": self._problem.n,
            "sizes": self._sizes(),
            "rng": at.rng.bit_generator.state,
            "windows": at.windows,
            "times": at.times,
            "runs": at.runs,
            "failures": at.failures,
        }
        arrays: dict[str, Any] = {"header": json.dumps(header), **at.memory}
        if at.windows:
            arrays |= {"mean": at.mean, "ensemble": at.ensemble}
        with _files.atomic(self._folder / _STATE) as (draft,), draft.open("wb") as file:
            np.savez(file, **arrays)
        self._saved_at = time.monotonic()

    def _load(self) -> tuple[dict[str, Any], dict[str, Array]]:
        path = self._folder / _STATE
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                arrays = dict(stored)
            header = json.loads(arrays.pop("header").item())
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise ValueError(f"checkpoint: {path} is damaged ({error})") from None
        if header["format_version"] > FORMAT_VERSION:
            raise ValueError(f"checkpoint: {path} was written by a later release of pyda")
        return header, arrays


def _verdict(status: str, history: list[Any], **fields: Any) -> Verdict:
    """Read a verdict by its fields' names, so that any added since then take their defaults."""
    names = "iteration", "cost", "accepted", "trials", "damping", "ratio", "step_length"  # format 1
    rows = (row if isinstance(row, dict) else dict(zip(names, row, strict=True)) for row in history)
    return Verdict(status=Status(status), history=tuple(Iteration(**row) for row in rows), **fields)
