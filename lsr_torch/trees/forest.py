"""The tensorised forest."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.frozen import Frozen

MAX_DEPTH = 12
# One step of the traversal gathers at most this many values per row, which bounds its memory.
_VALUES_AT_ONCE = 64


class Forest(Frozen):
    """A set of decision trees, as a module that adds up the leaves that each row of features reaches.

    Trees are complete, and are stored level by level in the buffers `features`, `thresholds` and `leaves`. Node n has
    the children 2n + 1 and 2n + 2, and a row goes right when its feature is at least the threshold. A new forest sends
    every finite value left, and its leaves are zero.

    Args:
        inputs: The number of features in a row.
        trees: The number of trees in a group.
        depth: The number of splits between a tree's root and a leaf.
        groups: The number of separate groups of trees. A call's second argument says which group each row uses.
        leaf_shape: The shape of one leaf.
        leaf_dtype: The dtype in which the leaves are stored.
        coded: Whether the features are uint8 codes. Otherwise they are compared as float32, and NaN goes the way that
            the buffer `missing_right` says.

    Shape:
        - Input: (rows, inputs), and optionally int64 (rows,) for the groups.
        - Output: float32 (rows, *leaf_shape).

    Raises:
        UsageError: If a call's input has the wrong shape.

    Examples:
        >>> import torch
        >>> from lsr_torch.trees import Forest
        >>> forest = Forest(inputs=1, trees=1, depth=1)
        >>> forest.thresholds[0, 0], forest.leaves[0, 0] = 0.5, torch.tensor([-1.0, 1.0])
        >>> forest(torch.tensor([[0.2], [0.8]])).tolist()
        [-1.0, 1.0]
    """

    features: Tensor
    thresholds: Tensor
    missing_right: Tensor | None
    leaves: Tensor

    def __init__(
        self,
        inputs: int,
        trees: int,
        depth: int,
        *,
        groups: int = 1,
        leaf_shape: tuple[int, ...] = (),
        leaf_dtype: torch.dtype = torch.float32,
        coded: bool = False,
    ) -> None:
        super().__init__()
        self.inputs, self.trees, self.depth = inputs, trees, depth
        nodes = (groups, trees, 2**depth - 1)
        self.register_buffer("features", torch.zeros(nodes, dtype=torch.int32))
        never = torch.full(nodes, 255, dtype=torch.uint8) if coded else torch.full(nodes, torch.inf)
        self.register_buffer("thresholds", never)
        self.register_buffer("missing_right", None if coded else torch.zeros(nodes, dtype=torch.bool))
        self.register_buffer("leaves", torch.zeros((groups, trees, 2**depth, *leaf_shape), dtype=leaf_dtype))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # Flattened, because `.to(memory_format=torch.channels_last)` fails on the five axes of matrix leaves.
        return super()._apply(lambda tensor: fn(tensor.flatten()).view(tensor.shape), recurse)

    def leaf_indices(self, rows: Tensor, trees: Tensor) -> Tensor:
        """Return the leaf that each row reaches in `trees`, which holds (1 or rows, count) indices over all groups."""
        first = trees * (2**self.depth - 1)
        node = torch.zeros_like(rows[:, :1], dtype=torch.long) + torch.zeros_like(first)
        for _ in range(self.depth):
            at = first + node
            values = rows.gather(1, _look_up(self.features.flatten(), at).long())
            right = values >= _look_up(self.thresholds.flatten(), at)
            if self.missing_right is not None:
                right = right | (values.isnan() & _look_up(self.missing_right.flatten(), at))
            node = 2 * node + 1 + right
        return node - (2**self.depth - 1)

    def forward(self, rows: Tensor, group: Tensor | None = None) -> Tensor:
        if rows.ndim != 2 or rows.shape[1] != self.inputs:
            raise UsageError(f"the forest takes (rows, {self.inputs}), not {tuple(rows.shape)}")
        rows = rows.to(self.thresholds.dtype)
        leaves = self.leaves.flatten(0, 2)
        step = max(_VALUES_AT_ONCE // leaves[0].numel(), 1)
        total = torch.zeros((rows.shape[0], *leaves.shape[1:]), dtype=torch.float32, device=rows.device)
        for start in range(0, self.trees, step):
            trees = torch.arange(start, min(start + step, self.trees), device=rows.device)[None]
            if group is not None:
                trees = trees + group[:, None] * self.trees
            reached = _look_up(leaves, trees * 2**self.depth + self.leaf_indices(rows, trees)).float()
            total += reached.sum(1) if step > 1 else reached[:, 0]
        return total


def _look_up(table: Tensor, index: Tensor) -> Tensor:
    """`table[index]`, by the faster `index_select`."""
    return table.index_select(0, index.flatten()).view(*index.shape, *table.shape[1:])
