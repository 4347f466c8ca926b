"""What the kernels run on."""

from importlib.metadata import version
from pathlib import Path

from pyda.kernels._extension import BUILD, extension
from pyda.kernels._threads import blas_libraries, get_threads


def build_info() -> dict[str, str | int]:
    """Describe the kernels in use.

    Returns
    -------
    dict
        ``build``, the instruction set, which the variable ``PYDA_BUILD`` can choose before
        import; ``blas``, the library borrowed from SciPy; ``threads``; and ``compiler``.

    Examples
    --------
    >>> from pyda import kernels
    >>> list(kernels.build_info())
    ['build', 'blas', 'threads', 'compiler']
    """
    # A wheel keeps its own BLAS in a folder named after it; other installations share one.
    loaded = blas_libraries()
    bundled = [lib for lib in loaded if {"scipy", "scipy.libs"} & {*Path(lib.filepath).parts[-3:]}]
    names = ", ".join(f"{lib.internal_api} {lib.version}" for lib in bundled or loaded)
    return {
        "build": BUILD,
        "blas": f"{names or 'system library'} (through SciPy {version('scipy')})",
        "threads": get_threads(),
        "compiler": f"{extension.compiler}, {'with' if extension.openmp else 'without'} OpenMP",
    }
