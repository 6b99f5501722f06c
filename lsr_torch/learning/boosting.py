"""XGBoost on uint8 codes, on the tensors' own device where it can use that."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lsr_torch.devices import thread_count
from lsr_torch.learning.leaf_sizes import enforce_smallest_leaf
from lsr_torch.learning.xgboost_import import import_xgboost
from lsr_torch.learning.xgboost_support import as_array, xgboost_support
from lsr_torch.trees.forest import Forest
from lsr_torch.trees.from_xgboost import forest_from_xgboost

if TYPE_CHECKING:
    from xgboost import Booster, DMatrix

Batch = tuple[Tensor, Tensor]

# Bin edges are taken from about this many rows. Sketching every row would take longer than a hundred trees.
_SKETCH_ROWS = 50_000
_PARTITION_BINS = 16
# Linear leaves need many samples each, so none may hold less than this share of the average.
_SMALLEST_LEAF = 0.3


def binned_matrix(
    loaders: Sequence[Callable[[], Batch]], bins: int, threads: int, cache: Path | None = None
) -> "DMatrix":
    """Bin batches of (codes, target), one in memory at a time. With a `cache` folder the result stays on disk."""
    xgboost = import_xgboost()
    from lsr_torch.learning.xgboost_hooks import Batches

    step = max(sum(len(load()[0]) for load in loaders) // _SKETCH_ROWS, 1)
    sketch = torch.cat([load()[0][::step].clone() for load in loaders])
    if sketch.is_cuda:
        torch.cuda.empty_cache()  # XGBoost cannot use what PyTorch holds in reserve.
    kind = xgboost.ExtMemQuantileDMatrix if cache else xgboost.QuantileDMatrix
    with thread_count(threads):
        edges = xgboost.QuantileDMatrix(as_array(sketch), max_bin=bins, nthread=threads)
        return kind(Batches(loaders, cache), max_bin=bins, ref=edges, nthread=threads)


def boost(
    matrix: "DMatrix", parameters: dict[str, Any], trees: int, device: torch.device, tick: Callable[[], None]
) -> "Booster":
    """Train `trees` trees on a matrix made of tensors on `device`, calling `tick` after each."""
    xgboost = import_xgboost()
    from lsr_torch.learning.xgboost_hooks import Tick

    way = xgboost_support(device)
    # Pages on disk are laid out for the device that the arrays came from.
    host_pages = isinstance(matrix, xgboost.ExtMemQuantileDMatrix) and not way.direct
    parameters = parameters | {"device": "cpu" if host_pages else str(way.trains_on)}
    with thread_count(parameters.get("nthread", torch.get_num_threads())):
        return xgboost.train(parameters, matrix, trees, callbacks=[Tick(tick)])


class PartitionGrower:
    """Grows single trees on fixed codes, each with splits that serve all the columns of a target at once."""

    def __init__(self, codes: Tensor, depth: int, threads: int) -> None:
        self.codes, self.depth, self.device, self.threads = codes, depth, codes.device, threads
        self.matrix = binned_matrix([lambda: (codes, codes[:, 0].float())], _PARTITION_BINS, threads)

    def grow(self, target: Tensor, seed: int, feature_share: float = 1.0) -> Forest:
        """Each node chooses among a random `feature_share` of the features."""
        self.matrix.set_info(label=as_array(target))
        smallest = len(target) / 2**self.depth * _SMALLEST_LEAF
        parameters = {
            "multi_strategy": "multi_output_tree",
            "max_depth": self.depth,
            "max_bin": _PARTITION_BINS,
            "min_child_weight": smallest,
            "colsample_bynode": feature_share,
            "base_score": 0.0,
            "seed": seed,
            "nthread": self.threads,
        }
        booster = boost(self.matrix, parameters, 1, self.device, lambda: None)
        tree = forest_from_xgboost(booster, depth=self.depth, coded=True).to(self.device)
        enforce_smallest_leaf(tree, self.codes, smallest)
        return tree
