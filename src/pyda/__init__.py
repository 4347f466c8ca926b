"""4D-Var without an adjoint."""
