"""Tuning on a GPU, where every step launches the same kernels and the host does not wait for them."""
