"""Each family's network as ONNX functions, of which `network` enlarges one (1, 1, H, W) image."""

from copy import deepcopy
from functools import partial

import torch
from onnx import FunctionProto
from torch import Tensor
from torch.export import Dim
from torch.nn import functional

from lsr_torch.features.representations import RADIUS
from lsr_torch.interop.onnx import forests
from lsr_torch.interop.onnx.functions import DOMAIN, function_of
from lsr_torch.interop.onnx.loops import in_tiles
from lsr_torch.interop.onnx.tracing import StandIn, call, trace
from lsr_torch.models.cascade import Cascade, Stage
from lsr_torch.models.network import Network
from lsr_torch.models.paper import Branch

_EXAMPLE = (1, 1, 19, 23)
_FREE_SIZE = {2: Dim.DYNAMIC, 3: Dim.DYNAMIC}
# The side, in HR pixels, of the blocks that a branch of the paper's model predicts at once.
_BLOCK = 96


def network_functions(network: Network) -> list[FunctionProto]:
    """Return the functions, each after those that it calls."""
    copy = deepcopy(network).cpu()
    if isinstance(copy, Cascade):
        parts = _replace_stages(copy)
    else:
        parts = [part for name, branch in copy.named_children() for part in _replace_branch(name, branch)]  # type: ignore[arg-type]
    return [*parts, function_of("network", trace(copy.forward, [torch.zeros(_EXAMPLE)], [_FREE_SIZE]))]


def _replace_branch(name: str, branch: Branch) -> list[FunctionProto]:
    """Trace `Branch.predict` once for all poses, and run it on blocks, whose features fit in the cache."""

    def sum_leaves(codes: Tensor, group: Tensor | None) -> Tensor:
        return call(forest.name, [codes] if group is None else [codes, group], codes.shape[:1])

    # Loops cut and join images of one size, so each block is padded back. That margin is never used.
    def predict_block(ilr: Tensor) -> Tensor:
        return functional.pad(branch.predict(ilr), [RADIUS] * 4)

    def predict(ilr: Tensor, kernels: bool) -> Tensor:
        return call(name, [ilr], ilr.shape)[..., RADIUS:-RADIUS, RADIUS:-RADIUS]

    forest = forests.sum_leaves(f"{name}_forest", branch.forest)
    branch.forest = StandIn(sum_leaves)  # type: ignore[assignment]
    block = function_of(f"{name}_block", trace(predict_block, [torch.zeros(_EXAMPLE)], [_FREE_SIZE]))
    branch.predict = predict  # type: ignore[method-assign,assignment]
    return [forest, block, *in_tiles(name, block.name, 1, _BLOCK, RADIUS)]


def _replace_stages(network: Cascade) -> list[FunctionProto]:
    """Tracing is slow and the stages are alike, so one is traced, with its weights as inputs."""

    def run_stage(name: str, weights: list[Tensor], lr: Tensor, estimate: Tensor, flat: float) -> Tensor:
        return call(name, [lr, estimate, *weights], estimate.shape)

    template = _trace_stage(deepcopy(network.stages[0]), network.flat)
    functions = []
    for index, stage in enumerate(network.stages):
        forest, function = forests.apply_leaves(f"forest{index}", stage.forest), deepcopy(template)
        function.name = f"stage{index}"
        next(node for node in function.node if node.domain == DOMAIN).op_type = forest.name
        functions += [forest, function]
        network.stages[index] = StandIn(partial(run_stage, function.name, list(_weights(stage).values())))  # type: ignore[call-overload]
    return functions


def _weights(stage: Stage) -> dict[str, Tensor]:
    return {name: tensor for name, tensor in stage.state_dict().items() if not name.startswith("forest.")}


def _trace_stage(stage: Stage, flat: float) -> FunctionProto:
    def apply_leaves(codes: Tensor, values: Tensor) -> Tensor:
        return call("forest", [codes, values], (codes.shape[0], len(stage.decoder)))

    def forward(lr: Tensor, estimate: Tensor, *given: Tensor) -> Tensor:
        return torch.func.functional_call(stage, dict(zip(weights, given, strict=True)), (lr, estimate, flat))

    stage.apply_leaves = apply_leaves  # type: ignore[method-assign]
    weights, scale = _weights(stage), stage.scale
    lr = torch.zeros(_EXAMPLE)
    examples = [lr, lr.repeat(1, 1, scale, scale), *weights.values()]
    height, width = Dim("height"), Dim("width")
    sizes = [{2: height, 3: width}, {2: scale * height, 3: scale * width}, *[None] * len(weights)]
    return function_of("stage", trace(forward, examples, sizes))
