"""The cascade's gradient on a GPU, for tuning and for the layer.

A stage's tensors have a row for each cell of the batch that is on its lattice, whether it is flat or not. No shape then
depends on a value, so the host never waits for the GPU. PyTorch computes the products with the basis and the decoder,
and kernels do the rest. Each value is written by one thread, which sums in a fixed order, so there are no atomics.
"""
