"""Tuning on a GPU, where a step is the same launches every time and the host does not wait for them."""
