"""The Fortran routines, on plain arrays.

An ensemble has shape (members, n). Results are the same, bit for bit, for any number of threads.
"""

from pyda.kernels._analysis import enkf, enkf_transform, etkf, etkf_transform
from pyda.kernels._ensemble import anomalies, anomaly_products, inflate, moments
from pyda.kernels._info import build_info
from pyda.kernels._local._letkf import WeightRows, letkf
from pyda.kernels._local._schur import schur_products, schur_update
from pyda.kernels._models._harmonics import SphericalHarmonics
from pyda.kernels._models._lorenz import lorenz63, lorenz96
from pyda.kernels._pod import pod
from pyda.kernels._threads import get_threads, serial_blas, set_threads
from pyda.kernels._transform import Transform, transform

__all__ = [
    "SphericalHarmonics",
    "Transform",
    "WeightRows",
    "anomalies",
    "anomaly_products",
    "build_info",
    "enkf",
    "enkf_transform",
    "etkf",
    "etkf_transform",
    "get_threads",
    "inflate",
    "letkf",
    "lorenz63",
    "lorenz96",
    "moments",
    "pod",
    "schur_products",
    "schur_update",
    "serial_blas",
    "set_threads",
    "transform",
]
