"""The cases as asv sees them. It follows pyda's side of each race from commit to commit."""

from .cases import load
from .measure import extra_ensembles

_timings, _memories = load()
# Races of one name differ only in their baseline.
_SUBJECTS = {case.name: case for case in _timings if case.runnable}


class Calls:
    """The time of each call, and the peak memory of a process that makes it."""

    params = (list(_SUBJECTS),)
    param_names = ("case",)
    timeout = 300

    def setup(self, name):
        """Build the inputs."""
        self.call = _SUBJECTS[name].prepare().subject

    def time_call(self, _name):
        """Time the call."""
        self.call()

    def peakmem_call(self, _name):
        """Measure the whole process, inputs included."""
        self.call()


def track_extra_memory(name):
    return extra_ensembles(name)


track_extra_memory.params = [case.name for case in _memories]
track_extra_memory.param_names = ["case"]
track_extra_memory.unit = "ensembles"
