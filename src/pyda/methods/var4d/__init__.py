"""4D-Var in the whole state space, on an adjoint or on measured Jacobians."""

from pyda.methods.var4d._classical import FGAT as FGAT, Var4D as Var4D
