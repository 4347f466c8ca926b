"""The built-in models' time steps, and the spherical-harmonic transforms."""
