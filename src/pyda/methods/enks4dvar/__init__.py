"""EnKS-4DVAR and its linear solvers."""

from pyda.methods.enks4dvar._method import EnKS4DVar as EnKS4DVar
