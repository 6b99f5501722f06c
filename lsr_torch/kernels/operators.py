"""The kernels as PyTorch operators, which `torch.compile` and `torch.export` keep whole.

CPU tensors go to Numba and CUDA tensors to Triton; either is imported on first use. The low-level `torch.library`
calls are used because `custom_op` imports the compiler, which would add over a second to every run.
"""

import torch
from torch import Tensor

from lsr_torch.features.representations import PATCH
from lsr_torch.kernels.tables import BranchTables, split_stages

torch.library.define("lsr_torch::branch", "(Tensor ilr, Tensor[] tables, float low, float high, int cell) -> Tensor")
torch.library.define(
    "lsr_torch::cascade", "(Tensor lr, Tensor start, Tensor[] tables, int scale, float flat) -> Tensor"
)


@torch.library.impl("lsr_torch::branch", "cpu")
def _branch_on_cpu(ilr: Tensor, tables: list[Tensor], low: float, high: float, cell: int) -> Tensor:
    from lsr_torch.kernels.cpu.paper import predict_branch

    return predict_branch(ilr, BranchTables(*tables), low, high, cell)


@torch.library.impl("lsr_torch::cascade", "cpu")
def _cascade_on_cpu(lr: Tensor, start: Tensor, tables: list[Tensor], scale: int, flat: float) -> Tensor:
    from lsr_torch.kernels.cpu.cascade import run_cascade

    return run_cascade(lr, start, split_stages(tables), scale, flat)


@torch.library.register_fake("lsr_torch::branch")
def _branch_shape(ilr: Tensor, tables: list[Tensor], low: float, high: float, cell: int) -> Tensor:
    return ilr.new_empty(ilr.shape[0], 1, ilr.shape[2] - PATCH + 1, ilr.shape[3] - PATCH + 1)


@torch.library.register_fake("lsr_torch::cascade")
def _cascade_shape(lr: Tensor, start: Tensor, tables: list[Tensor], scale: int, flat: float) -> Tensor:
    return lr.new_empty(lr.shape[0], 1, lr.shape[2] * scale, lr.shape[3] * scale)


branch = torch.ops.lsr_torch.branch
cascade = torch.ops.lsr_torch.cascade
