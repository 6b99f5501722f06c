"""Forests of uint8 codes as ONNX functions, around the TreeEnsemble operator."""

import numpy as np
import torch
from onnx import FunctionProto, NodeProto, helper
from onnx.numpy_helper import from_array
from torch import Tensor

from lsr_torch.interop.onnx.functions import make_function
from lsr_torch.trees.forest import Forest

_BRANCH_IF_LESS = 1
# Leaf values that are gathered at once, so that they are still in the cache when they are multiplied.
_VALUES_AT_ONCE = 2**18


def _ensemble(forest: Forest, group: int, values: Tensor, source: str, result: str, *, summed: bool) -> NodeProto:
    """Look up one group's (trees, leaves) `values`, giving (rows, 1) if they are summed and else (rows, trees)."""
    nodes = 2**forest.depth - 1
    tree, node = np.divmod(np.arange(forest.trees * nodes), nodes)
    child = 2 * node + 1
    is_leaf = child >= nodes
    left = np.where(is_leaf, tree * (nodes + 1) + child - nodes, tree * nodes + child)
    targets = np.zeros(forest.trees, int) if summed else np.arange(forest.trees)
    return helper.make_node(
        "TreeEnsemble",
        [source],
        [result],
        domain="ai.onnx.ml",
        n_targets=1 if summed else forest.trees,
        tree_roots=range(0, len(node), nodes),
        nodes_modes=from_array(np.full(len(node), _BRANCH_IF_LESS, np.uint8)),
        nodes_featureids=forest.features[group].flatten().tolist(),
        nodes_splits=from_array(forest.thresholds[group].flatten().float().numpy()),
        nodes_truenodeids=left.tolist(),
        nodes_falsenodeids=(left + 1).tolist(),
        nodes_trueleafs=is_leaf.astype(int).tolist(),
        nodes_falseleafs=is_leaf.astype(int).tolist(),
        leaf_targetids=targets.repeat(nodes + 1).tolist(),
        leaf_weights=from_array(values.flatten().float().numpy()),
    )


def sum_leaves(name: str, forest: Forest) -> FunctionProto:
    """`Forest.forward` for scalar leaves, from codes and, if there are several groups, each row's group."""
    groups = range(len(forest.leaves))
    flat = "flat = Constant <value_ints = [-1]> ()"
    if len(groups) == 1:
        trees = _ensemble(forest, 0, forest.leaves[0], "rows", "sums", summed=True)
        return make_function(
            name, ["codes"], "total", flat, "rows = Cast <to = 1> (codes)", trees, "total = Reshape (sums, flat)"
        )
    parts: list[str | NodeProto] = [flat]
    for group in groups:
        members = f"""
            number{group} = Constant <value_int = {group}> ()
            belongs{group} = Equal (group, number{group})
            found{group} = NonZero (belongs{group})
            at{group} = Reshape (found{group}, flat)
            codes{group} = Gather (codes, at{group})
            rows{group} = Cast <to = 1> (codes{group})
        """
        parts += [members, _ensemble(forest, group, forest.leaves[group], f"rows{group}", f"sums{group}", summed=True)]
    back_in_order = f"""
        at = Concat <axis = 0> ({", ".join(f"at{group}" for group in groups)})
        sums = Concat <axis = 0> ({", ".join(f"sums{group}" for group in groups)})
        grouped = Reshape (sums, flat)
        total = ScatterElements (grouped, at, grouped)
    """
    return make_function(name, ["codes", "group"], "total", *parts, back_in_order)


def apply_leaves(name: str, forest: Forest) -> FunctionProto:
    """`reference.apply_trees`. A row's leaves are stacked into one tall matrix, and summed after the product."""
    _, trees, leaves, coefficients, components = forest.leaves.shape
    matrices = forest.leaves.flatten(0, 2).mT.contiguous()
    return make_function(
        name,
        ["codes", "values"],
        "total",
        from_array(matrices.numpy(), "stored"),
        from_array(torch.eye(components).repeat(trees, 1).numpy(), "sum_over_trees"),
        "rows = Cast <to = 1> (codes)",
        _ensemble(forest, 0, torch.arange(trees * leaves), "rows", "numbers", summed=False),
        f"""
        zero = Constant <value_ints = [0]> ()
        one = Constant <value_ints = [1]> ()
        two = Constant <value_ints = [2]> ()
        step = Constant <value_ints = [{max(_VALUES_AT_ONCE // (trees * coefficients * components), 1)}]> ()
        tall = Constant <value_ints = [-1, {trees * components}, {coefficients}]> ()
        matrices = Cast <to = 1> (stored)
        reached = Cast <to = 7> (numbers)
        columns = Unsqueeze (values, two)

        count = Shape <end = 1> (values)
        whole_steps = Div (count, step)
        steps = Add (whole_steps, one)
        capacity = Mul (steps, step)
        spare = Sub (capacity, count)
        after = Concat <axis = 0> (zero, spare)
        all_reached = Pad (reached, after, "", zero)
        all_columns = Pad (columns, after, "", zero)
        reached_sizes = Constant <value_ints = [-1, {trees}]> ()
        column_sizes = Constant <value_ints = [-1, {coefficients}, 1]> ()
        reached_shape = Concat <axis = 0> (steps, reached_sizes)
        column_shape = Concat <axis = 0> (steps, column_sizes)
        reached_steps = Reshape (all_reached, reached_shape)
        column_steps = Reshape (all_columns, column_shape)

        products = Scan (reached_steps, column_steps) <
            num_scan_inputs = 2,
            body = multiply (some_reached, some_columns) => (some_sums) {{
                chosen = Gather (matrices, some_reached)
                stacked = Reshape (chosen, tall)
                product = MatMul (stacked, some_columns)
                by_tree = Flatten (product)
                some_sums = MatMul (by_tree, sum_over_trees)
            }}
        >
        all_sums = Flatten <axis = 2> (products)
        total = Slice (all_sums, zero, count, zero)
        """,
    )
