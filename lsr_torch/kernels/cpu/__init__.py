"""Numba kernels. They check no index: `models` does that when it loads a file."""
