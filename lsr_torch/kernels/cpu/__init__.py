"""Numba kernels. They do not check indices, so `models` validates a model's tables when it loads them."""
