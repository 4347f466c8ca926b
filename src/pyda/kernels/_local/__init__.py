"""The kernels that work on neighbours: local analyses and sparse Jacobians."""
