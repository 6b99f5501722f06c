"""The kernels as PyTorch operators, which `torch.compile` and `torch.export` keep whole.

CPU tensors go to Numba, and CUDA tensors to Triton, as do CPU tensors with `interpreted`; either is imported on first
use. The low-level `torch.library` calls are used because `custom_op` imports the compiler, which would add over a
second to every run.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from lsr_torch.features.representations import PATCH
from lsr_torch.imaging.colour import WHITE
from lsr_torch.kernels.self_check import Checked
from lsr_torch.kernels.tables import BranchTables

# Each operator's definition in plain PyTorch, which the models put here. It takes the operator's own arguments.
REFERENCES: dict[str, Callable[..., Tensor]] = {}

torch.library.define(
    "lsr_torch::branch",
    "(Tensor ilr, Tensor[] tables, float low, float high, int cell, bool interpreted=False) -> Tensor",
)


@torch.library.impl("lsr_torch::branch", ("cpu", "cuda"))
def _branch(ilr: Tensor, tables: list[Tensor], low: float, high: float, cell: int, interpreted: bool = False) -> Tensor:
    if ilr.is_cpu and not interpreted:
        from lsr_torch.kernels.cpu.paper import predict_branch

        return predict_branch(ilr, BranchTables(*tables), low, high, cell)

    def on_triton(image: Tensor) -> Tensor:
        from lsr_torch.kernels.triton.paper import predict_branch

        return predict_branch(image, BranchTables(*tables), low, high, cell)

    reference = partial(REFERENCES["branch"], tables=tables, low=low, high=high, cell=cell)
    sizes = (cell, *(table.shape for table in tables))
    return Checked(sizes, on_triton, reference, without_trees=lambda image: image.new_zeros(()), white=WHITE)(ilr)


@torch.library.register_fake("lsr_torch::branch")
def _branch_shape(ilr: Tensor, *settings: object) -> Tensor:
    return ilr.new_empty(ilr.shape[0], 1, ilr.shape[2] - PATCH + 1, ilr.shape[3] - PATCH + 1)


branch = torch.ops.lsr_torch.branch
