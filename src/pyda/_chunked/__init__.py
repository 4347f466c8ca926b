"""Analyses of ensembles that Dask holds in chunks, and that no one process could hold whole.

A first pass, made at once, reads the observed entries and reduces them to an update. The second is
left to the caller, as a lazy array: each chunk is inflated, updated and bounded on its own.
"""

import sys
from typing import Any


def dask_array(value: object) -> Any:
    """Return the Dask array that `value` is or wraps, or None. Nothing is imported to find out."""
    if (module := sys.modules.get("dask.array")) is None:
        return None
    # Asking a DataArray for its data would load one that is on disk, but not in chunks.
    data = getattr(value, "data", None) if getattr(value, "chunks", None) else None
    return next((item for item in (value, data) if isinstance(item, module.Array)), None)
