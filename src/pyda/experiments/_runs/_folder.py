"""Writing a run's folder. docs/experiments.md describes the format."""

import errno
import json
import platform
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from pyda import kernels
from pyda._base import _extras, _files
from pyda._base._types import Array
from pyda._driver._checkpoint import PROBES
from pyda.experiments._settings._methods import settings_of
from pyda.experiments._settings._table import Settings
from pyda.problem._result import Result

FORMAT_VERSION = 2
RECORD, RESULT, FAILURE = "run.json", "result.nc", "pyda-failure.txt"
CHECKPOINT, _LOCK = ".pyda-checkpoint", ".pyda-lock"
_SLAB = 1 << 20  # numbers that are copied at once


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Make the folder, keep other processes out of it, and clear what a killed one left."""
    folder.mkdir(parents=True, exist_ok=True)
    with _files.locked(folder / _LOCK):
        yield


@contextmanager
def scratch(folder: Path) -> Iterator[Path]:
    """Yield a place for files that are not kept. After a kill, `claimed` clears it."""
    with tempfile.TemporaryDirectory(
        ".partial", ".pyda-", folder, ignore_cleanup_errors=True
    ) as place:
        yield Path(place)


def require_ours(folder: Path) -> None:
    """Raise if the folder holds files, but no run."""
    if not folder.exists() or (folder / RECORD).exists():
        return
    if not folder.is_dir() or any(not path.name.startswith(".") for path in folder.iterdir()):
        raise FileExistsError(f"{folder} exists and is not a run: move it, or change --output")


def begin(folder: Path, settings: Settings, inputs: dict[str, str]) -> None:
    """Start a run afresh. An earlier one's results go before its record, so that they never mix."""
    for name in (RESULT, FAILURE):
        (folder / name).unlink(missing_ok=True)
    drop_checkpoint(folder)
    method = settings["method"]
    record = {
        "format_version": FORMAT_VERSION,
        "seed": settings["seed"],
        "settings": settings,
        "defaults": {k: v for k, v in settings_of(method["name"]).items() if k not in method},
        "inputs": inputs,
        "versions": versions(),
    }
    write_text(folder / RECORD, json.dumps(record, indent=2))


def amend(folder: Path, record: dict[str, Any], **changes: Any) -> None:
    """Bring a record up to date, where things have changed that do not decide the result."""
    if record | changes != record:
        write_text(folder / RECORD, json.dumps(record | changes, indent=2))


def versions() -> dict[str, str]:
    """Return the versions of what decides a result's bits."""
    from importlib.metadata import version  # slow to import

    return {
        "pyda": version("pyda-envar"),
        "python": platform.python_version(),
        "numpy": version("numpy"),
        "scipy": version("scipy"),
        "kernels": str(kernels.build_info()["build"]),
    }


def write_text(path: Path, text: str) -> None:
    """Write a small file, all or nothing."""
    with _files.atomic(path) as (draft,):
        draft.write_text(text + "\n", encoding="utf-8", errors="backslashreplace")


def drop_checkpoint(folder: Path) -> None:
    """Remove the checkpoint in one step: half of one could not be resumed."""
    if (folder / CHECKPOINT).exists():
        with scratch(folder) as bin_:
            (folder / CHECKPOINT).rename(bin_ / CHECKPOINT)


def write_result(
    folder: Path, result: Result, truth: Array | None, weights: Array, attributes: dict[str, Any]
) -> None:
    """Store the result and its scores, a slab of times at once, and the checkpoint's probes."""
    netcdf = _extras.require("netCDF4", "io")
    dataset = result.to_xarray().drop_vars(["mean", "spread"]).assign_attrs(attributes)
    fields = {"mean": result.mean, "spread": result.spread}
    if truth is not None:
        fields["truth"] = truth
    with _files.atomic(folder / RESULT) as (draft,):
        try:
            dataset.to_netcdf(draft, engine="netcdf4")
            with netcdf.Dataset(draft, "a") as file:
                _append(file, fields, weights)
                for path in sorted((folder / CHECKPOINT / PROBES).glob("*.npz")):
                    group, content = file.createGroup(PROBES), np.fromfile(path, np.uint8)
                    group.createDimension(f"{path.stem}-bytes", content.size)
                    group.createVariable(path.stem, "u1", f"{path.stem}-bytes")[:] = content
        except RuntimeError as error:  # all that the library says of a full disk
            raise OSError(errno.ENOSPC, f"{error}; the disk may be full") from None


def read_probes(folder: Path) -> list[bytes]:
    """Return the contents of the probes' files, which a result holds."""
    with _extras.require("netCDF4", "io").Dataset(folder / RESULT) as file:
        probes = file[PROBES].variables.values() if PROBES in file.groups else ()
        return [np.asarray(probe[:]).tobytes() for probe in probes]


def _append(file: Any, fields: dict[str, Array], weights: Array) -> None:
    times, n = fields["mean"].shape
    used, step = weights > 0, max(_SLAB // n, 1)
    for name in fields:
        file.createVariable(name, "f8", ("time", "state"), fill_value=False)
    for name in ["rms_spread", *["rmse"] * ("truth" in fields)]:
        file.createVariable(name, "f8", ("time",), fill_value=False)
    for first in range(0, times, step):
        rows = slice(first, min(first + step, times))
        slabs = {name: _rows(values, rows) for name, values in fields.items()}
        scored = {"rms_spread": slabs["spread"]}
        if "truth" in slabs:
            scored["rmse"] = slabs["mean"] - slabs["truth"]
        for name, slab in slabs.items():
            file[name][rows] = slab
        for name, slab in scored.items():
            file[name][rows] = np.sqrt((np.square(slab[:, used]) * weights[used]).sum(axis=1))


def _rows(values: Array, rows: slice) -> Array:
    """Return some rows. Read through its map, a file would stay in the process's memory."""
    if not isinstance(values, np.memmap) or values.filename is None:
        return values[rows]
    n = values.shape[1]
    count, offset = (rows.stop - rows.start) * n, rows.start * n * values.itemsize
    return np.fromfile(values.filename, values.dtype, count, offset=offset).reshape(-1, n)
