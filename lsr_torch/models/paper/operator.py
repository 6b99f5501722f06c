"""A branch's kernels as a PyTorch operator, which `torch.compile` and `torch.export` keep whole.

CPU tensors go to Numba, and CUDA tensors to Triton, as do CPU tensors with `interpreted`; either is imported on first
use. The low-level `torch.library` calls are used because `custom_op` imports the compiler, which would add over a
second to every run.
"""

from functools import partial

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn import functional
from torch.utils.flop_counter import register_flop_formula

from lsr_torch.features.representations import PATCH, RADIUS
from lsr_torch.features.windows import is_concrete
from lsr_torch.imaging.colour import WHITE
from lsr_torch.kernels.self_check import CheckedKernels
from lsr_torch.kernels.tables import BranchTables
from lsr_torch.models.network import forest_sizes
from lsr_torch.models.paper.reference import PlainBranch
from lsr_torch.models.tiling import REFERENCE_TILE, in_tiles

torch.library.define(
    "lsr_torch::branch",
    "(Tensor ilr, Tensor[] tables, float low, float high, int cell, bool interpreted=False) -> Tensor",
)


def tiled_reference(ilr: Tensor, tables: list[Tensor], low: float, high: float, cell: int) -> Tensor:
    """Compute what the operator does with the reference, by rebuilding the branch that these tables came from."""
    names = "filters quantiser.centre quantiser.spread kmeans.centroids forest.features forest.thresholds forest.leaves"
    state = dict(zip(names.split(), tables, strict=True))
    sizes = {"features": len(state["filters"]), "clusters": len(state["kmeans.centroids"])}
    with torch.device("meta"):
        empty = PlainBranch((low, high), cell, types=[1], **sizes, **forest_sizes(state, "forest"))

    def same_size(part: Tensor) -> Tensor:
        return functional.pad(functional_call(empty, state, part), [RADIUS] * 4)

    residual = in_tiles(same_size, ilr, 1, REFERENCE_TILE["paper"], RADIUS)
    return residual[..., RADIUS:-RADIUS, RADIUS:-RADIUS].contiguous()


@torch.library.impl("lsr_torch::branch", ("cpu", "cuda"))
def _branch(ilr: Tensor, tables: list[Tensor], low: float, high: float, cell: int, interpreted: bool = False) -> Tensor:
    if ilr.is_cpu and not interpreted:
        from lsr_torch.kernels.cpu.paper import predict_branch

        return predict_branch(ilr, BranchTables(*tables), low, high, cell)

    def on_triton(image: Tensor) -> Tensor:
        from lsr_torch.kernels.triton.paper import predict_branch

        return predict_branch(image, BranchTables(*tables), low, high, cell)

    reference = partial(tiled_reference, tables=tables, low=low, high=high, cell=cell)
    sizes = (cell, *(table.shape for table in tables))
    return CheckedKernels(sizes, on_triton, reference, without_trees=lambda image: image.new_zeros(()), white=WHITE)(
        ilr
    )


@torch.library.register_fake("lsr_torch::branch")
def _branch_shape(ilr: Tensor, *settings: object) -> Tensor:
    return ilr.new_empty(ilr.shape[0], 1, ilr.shape[2] - PATCH + 1, ilr.shape[3] - PATCH + 1)


branch = torch.ops.lsr_torch.branch


@register_flop_formula(branch, get_raw=True)
def _operations(ilr: Tensor, tables: list[Tensor], *settings: object, out_val: Tensor) -> int:
    """Count the products and tree walks of the pixels that got a residual. For a fake tensor, count every pixel."""
    filters, _, _, centroids, _, _, leaves = tables
    pixels, taps = (int(part.count_nonzero()) if is_concrete(ilr) else part.numel() for part in (out_val, filters))
    clusters, trees, width = leaves.shape
    # A tree takes one comparison per level, and one addition for its leaf.
    return pixels * (2 * taps + 2 * centroids.numel() * (clusters > 1) + trees * int(width).bit_length())
