"""A run's store on disk, from which it resumes. docs/checkpoints.md describes the format."""

import hashlib
import json
import os
import shutil
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np

from pyda._base import _files
from pyda._base._status import Iteration, Status
from pyda._base._types import Array
from pyda._driver._store import Position, Segment, Store
from pyda.methods.core._method import Verdict
from pyda.problem import Model
from pyda.problem._innovations import Innovations

FORMAT_VERSION = 1
_STATE, _JOURNAL, _LOCK = "state.npz", "journal", "pyda-checkpoint.lock"
_STREAMS = _MEAN, _SPREAD, _RECORDS = "mean.f8", "spread.f8", "records.jsonl"
# In seconds: the most work that a kill may lose between windows, and within one model call.
_SAVE_EVERY = 2.0
_WORTH_KEEPING = 0.05


@contextmanager
def opened(folder: Path, identity: dict[str, str], n: int) -> Iterator["Checkpoint"]:
    """Yield the checkpoint in `folder`, made if need be, and locked against other runs."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / _LOCK).exists() and any(folder.iterdir()):
        raise ValueError(f"checkpoint: {folder} holds other files; give a new or an empty folder")
    with _files.locked(folder / _LOCK):
        yield Checkpoint(folder, identity, n)


class Checkpoint(Store):
    """Appends each segment to files, and saves the position with the lengths that it vouches for.

    Within a window, slow model calls are kept in a journal. A resumed run repeats the window's
    arithmetic, which is deterministic, and takes those calls' results from there.
    """

    def __init__(self, folder: Path, identity: dict[str, str], n: int) -> None:
        self._folder, self._identity, self._n = folder, identity, n
        self._saved_at, self._journal_used = time.monotonic(), False

    def resume(self, start: Position) -> Position:
        """Return the saved position, and cut off whatever was written after it."""
        if not (self._folder / _STATE).exists():
            if any(self._sizes().values()):
                raise ValueError(f"checkpoint: {self._folder / _STATE} is missing")
            self._save(start)
            return start
        header, arrays = self._load()
        for name, size in self._sizes().items():
            if size < header["sizes"][name]:
                raise ValueError(f"checkpoint: {self._folder / name} has been cut short")
        for name, size in self._sizes().items():
            if size > header["sizes"][name]:
                os.truncate(self._folder / name, header["sizes"][name])
        self._journal_used = (self._folder / _JOURNAL).exists()
        start.rng.bit_generator.state = header["rng"]
        mean, ensemble = arrays.pop("mean", None), arrays.pop("ensemble", None)
        return Position(
            start.rng, header["windows"], header["runs"], mean, ensemble, arrays, header["failures"]
        )

    def add(self, segment: Segment, position: Position, *, last: bool) -> None:
        """Append a segment, and save the position if enough work has been done since the last."""
        record = {
            "innovations": {
                name: row.tolist() for name, row in vars(segment.innovations()).items()
            },
            "conditions": [float(number) for number in segment.conditions],
            "outcomes": [
                vars(o) | {"history": list(map(astuple, o.history))} for o in segment.verdicts
            ],
        }
        line = json.dumps(record, default=np.generic.item) + "\n"
        contents = (
            segment.mean.astype("<f8").tobytes(),
            segment.spread.astype("<f8").tobytes(),
            line.encode(),
        )
        for name, content in zip(_STREAMS, contents, strict=True):
            with (self._folder / name).open("ab") as file:
                file.write(content)
        if last or self._journal_used or time.monotonic() - self._saved_at > _SAVE_EVERY:
            self._save(position)
            shutil.rmtree(self._folder / _JOURNAL, ignore_errors=True)
            self._journal_used = False

    def total(self) -> tuple[Segment, Innovations]:
        """Return the whole run, with the mean and the spread mapped from their files."""
        with (self._folder / _RECORDS).open(encoding="utf-8") as file:
            records = [json.loads(line) for line in file]
        mean, spread = (
            np.memmap(self._folder / name, "<f8", "c").reshape(-1, self._n)
            for name in (_MEAN, _SPREAD)
        )
        whole = Segment(
            mean=mean,
            spread=spread,
            conditions=[number for record in records for number in record["conditions"]],
            verdicts=[_verdict(**fields) for record in records for fields in record["outcomes"]],
        )
        return whole, Innovations.join(Innovations(**record["innovations"]) for record in records)

    def remembering(self, model: Model) -> Model:
        """Return the model, with its slow calls kept in the journal."""

        def call(states: Array, t0: float, t1: float) -> Any:
            digest = hashlib.sha256(f"{t0!r} {t1!r} {states.shape}".encode())
            digest.update(np.ascontiguousarray(states).data)
            path = self._folder / _JOURNAL / f"{digest.hexdigest()}.npy"
            if self._journal_used and path.exists():
                return np.load(path, allow_pickle=False)
            began = time.monotonic()
            result = model(states, t0, t1)
            plain = type(result) is np.ndarray and result.dtype.kind == "f"
            if plain and time.monotonic() - began > _WORTH_KEEPING:
                # The next save reports a full disk; here it would pass for the model's fault.
                with suppress(OSError), _files.atomic(path) as (draft,), draft.open("wb") as file:
                    np.save(file, result, allow_pickle=False)
                self._journal_used = True
            return result

        return call

    def _sizes(self) -> dict[str, int]:
        paths = (self._folder / name for name in _STREAMS)
        return {path.name: path.stat().st_size if path.exists() else 0 for path in paths}

    def _save(self, at: Position) -> None:
        for name in _STREAMS:
            with (self._folder / name).open("ab") as file:
                os.fsync(file.fileno())
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self._identity,
            "n": self._n,
            "sizes": self._sizes(),
            "rng": at.rng.bit_generator.state,
            "windows": at.windows,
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
        if changed := [
            key for key, digest in self._identity.items() if header["identity"][key] != digest
        ]:
            raise ValueError(
                f"checkpoint: {self._folder} holds a run that differs in its "
                f"{' and '.join(changed)}. Repeat its settings, or give another folder"
            )
        return header, arrays


def _verdict(status: str, history: list[list[Any]], **fields: Any) -> Verdict:
    return Verdict(
        status=Status(status), history=tuple(Iteration(*row) for row in history), **fields
    )
