"""Where a chunked state's entries lie, without a table of them all in any task."""

from collections.abc import Callable
from dataclasses import dataclass

from pyda.localization import Locations


@dataclass(frozen=True)
class LazyLocations:
    """Locations that each chunk makes for itself. Observations must then bring their own.

    Attributes
    ----------
    make : callable
        Returns the locations of a slice of the entries. It is sent to each worker once.
    sample : Locations
        A few of them, among which is one with a pressure if any has.
    """

    make: Callable[[slice], Locations]
    sample: Locations


def made(make: Callable[[slice], Locations], span: slice) -> Locations:
    """Return a chunk's locations."""
    return make(span)
