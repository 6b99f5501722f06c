"""The parts of an exported model, which are ONNX functions that call each other by name."""

from collections.abc import Sequence

import onnx
from onnx import FunctionProto, NodeProto, TensorProto, helper

DOMAIN = "lsr"
OPSETS = [helper.make_opsetid(*opset) for opset in (("", 18), ("ai.onnx.ml", 5), (DOMAIN, 1))]


def make_function(
    name: str, inputs: Sequence[str], output: str | Sequence[str], *parts: str | NodeProto | TensorProto
) -> FunctionProto:
    """Join nodes, named tensors and passages of ONNX's text syntax into a function."""
    nodes: list[NodeProto] = []
    for part in parts:
        if isinstance(part, str):
            nodes += onnx.parser.parse_graph(f"passage () => () {{ {part} }}").node
        elif isinstance(part, TensorProto):
            nodes.append(helper.make_node("Constant", [], [part.name], value=part))
        else:
            nodes.append(part)
    return helper.make_function(DOMAIN, name, inputs, [output] if isinstance(output, str) else output, nodes, OPSETS)


def function_of(name: str, model: onnx.ModelProto) -> FunctionProto:
    """Turn a model into a function that holds its weights."""
    graph = model.graph
    inputs = [value.name for value in graph.input]
    return make_function(name, inputs, [value.name for value in graph.output], *graph.initializer, *graph.node)
