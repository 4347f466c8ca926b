"""The catalogue as asv sees it: time and memory from commit to commit."""

from .catalogue import KERNELS, METHODS, SIZES, method
from .measure import extra_peak_bytes


class _Calls:
    param_names = ("name", "size")
    timeout = 300

    def time_call(self, *_):
        """Time the call."""
        self.call()

    def peakmem_call(self, *_):
        """Measure the whole process, inputs included."""
        self.call()

    def track_extra_memory(self, *_):
        """Measure what the call adds to the memory of its inputs."""
        return extra_peak_bytes(self.call)

    track_extra_memory.unit = "bytes"


class Kernels(_Calls):
    """Every kernel."""

    params = (list(KERNELS), list(SIZES))

    def setup(self, name, size):
        """Build the inputs."""
        self.call = KERNELS[name](SIZES[size]).call


class Methods(_Calls):
    """Every method, through `assimilate`."""

    params = (list(METHODS), list(SIZES))

    def setup(self, name, size):
        """Build the problem."""
        self.call = method(name, SIZES[size])
