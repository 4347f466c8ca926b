"""How a run is carried out: the two entry points, cycling, and checkpoints."""
