"""Tracing PyTorch code into ONNX, with calls left where other functions take over."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import onnx
import torch
from onnxscript import ir, opset18
from torch import Tensor, nn

from lsr_torch.interop.onnx.functions import DOMAIN

# The shape of an image to trace with. Its sides differ from every other size, since the tracer assumes that equal sizes
# are always equal.
EXAMPLE = (1, 1, 19, 23)


def call(name: str, inputs: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    """Trace a call to the ONNX function `name`, which has one float32 result."""
    return torch.onnx.ops.symbolic(f"{DOMAIN}::{name}", inputs, dtype=torch.float32, shape=shape, version=1)


def call_for_several(
    name: str, inputs: Sequence[Tensor], dtypes: Sequence[torch.dtype], shapes: Sequence[Sequence[int]]
) -> Sequence[Tensor]:
    """Trace a call to the ONNX function `name`, which has several results."""
    return torch.onnx.ops.symbolic_multi_out(f"{DOMAIN}::{name}", inputs, dtypes=dtypes, shapes=shapes, version=1)


class StandIn(nn.Module):
    """Takes the place of a module, and computes `forward` instead."""

    def __init__(self, forward: Callable[..., Any]) -> None:
        super().__init__()
        self.compute = forward

    def forward(self, *inputs: Tensor) -> Any:
        return self.compute(*inputs)


class _Traced(StandIn):
    """Takes its inputs as one argument, since PyTorch 2.9 cannot guard the sizes of `*inputs`."""

    def forward(self, inputs: Sequence[Tensor]) -> Any:  # type: ignore[override]
        return self.compute(*inputs)


def _index_select(self: ir.Value, dim: int, index: ir.Value) -> ir.Value:
    """Export a 1-D `index_select` as GatherElements. ONNX Runtime's Gather calls memcpy per index, which is slow."""
    is_flat = self.shape is not None and len(self.shape) == 1
    return opset18.GatherElements(self, index) if is_flat else opset18.Gather(self, index, axis=dim)  # type: ignore[type-var]


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back the exporter's remarks on its own internals, which a user can do nothing about."""
    loggers = {logger: logger.level for logger in map(logging.getLogger, ("torch.onnx", "onnxscript", "onnx_ir"))}
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in loggers.items():
            logger.setLevel(level)


def trace(
    forward: Callable[..., Any], examples: Sequence[Tensor], sizes: Sequence[dict[int, Any] | None]
) -> onnx.ModelProto:
    """Trace `forward`. For each example, `sizes` maps its free axes to a `torch.export.Dim`."""
    with _quiet():
        program = torch.onnx.export(
            _Traced(forward).eval(),
            (tuple(examples),),
            dynamic_shapes=(tuple(sizes),),
            opset_version=opset18.version,
            custom_translation_table={torch.ops.aten.index_select.default: _index_select},
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    model = program.model_proto
    for node in model.graph.node:
        node.ClearField("metadata_props")  # Stack traces, which hold local paths.
    return model
