"""3D-Var, with a static, hybrid or ensemble covariance."""

from pyda.methods.var3d._static import Var3D as Var3D
