"""Benchmarks, shared by `make bench` and asv.

To add one, write a function under `topics` that builds its inputs and returns a `Race`, and
decorate it with `timing` (or return one call, and decorate it with `memory`). Every module there
is found. Do no work at import: asv imports them all for each measurement.
"""
