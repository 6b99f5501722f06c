"""One branch of the paper's model. `branch` runs the steps, and `plan` lays out a model's tables for them."""

from lsr_torch.kernels.cpu.paper.branch import predict_branch

__all__ = ["predict_branch"]
