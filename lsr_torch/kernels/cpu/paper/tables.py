"""A branch's tables as the kernels take them. `plan` makes them."""

from typing import NamedTuple

import numpy as np

Array = np.ndarray


class Features(NamedTuple):
    """The filters' taps that are not zero."""

    size: int
    segments: Array  # (segments, 2): the row and column in the patch of each run of taps to gather.
    biases: Array  # (size,)
    spreads: Array  # (size,)
    starts: Array  # (size + 1,): each filter's first tap.
    offsets: Array  # (taps,): where the gathered patches hold each.
    weights: Array  # (taps,)


class Clusters(NamedTuple):
    """The last centroid is repeated up to a multiple of CLUSTERS_AT_ONCE."""

    size: int
    offsets: Array  # (HOG_SIZE,): where the cells' histograms hold each term.
    centroids: Array
    squared_lengths: Array


class DeepTrees(NamedTuple):
    """Trees that must be walked, as `BranchTables` has them. The arrays are empty if there are none."""

    features: Array
    thresholds: Array
    leaves: Array


class PackedForest(NamedTuple):
    """A cluster's distinct splits are in the order of their features, in parts of FEATURES_AT_ONCE features."""

    split_starts: Array  # (clusters, parts + 1)
    rungs: Array  # (splits, 2): where the ladders hold the masks of the threshold's low and high nibble.
    most_splits: int  # Of any cluster.
    nodes: Array  # (clusters, trees, NODES): where each node's mask is.
    leaves: Array  # uint8 (clusters, trees, 2, TABLE): the low and the high bytes, as `look_up` takes them.
    steps: Array  # (clusters, trees / TREES_PER_GROUP)
    biases: Array  # (clusters,)
    deep: DeepTrees


class Plan(NamedTuple):
    features: Features
    clusters: Clusters
    forest: PackedForest
