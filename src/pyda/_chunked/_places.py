"""Where a chunked state's entries lie, without a table of them all in any task."""

from collections.abc import Callable
from dataclasses import dataclass

from pyda.localization import Locations


@dataclass(frozen=True)
class LazyLocations:
    """Locations that each chunk makes for itself. Observations must then bring their own.

    Attributes
    ----------
    recipe : callable
        Given a chunk's entries, returns a small callable from which a task gets their locations.
    sample : Locations
        A few of them, among which is one with a pressure if any has.
    """

    recipe: Callable[[slice], Callable[[], Locations]]
    sample: Locations


def locate(recipe: Callable[[], Locations]) -> Locations:
    """Return a chunk's locations."""
    return recipe()
