"""Packing a branch's tables for the kernels. That takes longer than enlarging a small image, so it is cached."""

from weakref import WeakKeyDictionary

import numpy as np
from torch import UntypedStorage

from lsr_torch.features.representations import PATCH
from lsr_torch.kernels.cpu.paper.codes import LANES
from lsr_torch.kernels.cpu.paper.hog import CLUSTERS_AT_ONCE, descriptor_offsets
from lsr_torch.kernels.cpu.paper.intrinsics import SEGMENT, TABLE, stack_rows
from lsr_torch.kernels.cpu.paper.masks import FEATURES_AT_ONCE, LADDERS, NIBBLE, WORDS
from lsr_torch.kernels.cpu.paper.tables import Clusters, DeepTrees, Features, PackedForest, Plan
from lsr_torch.kernels.cpu.paper.trees import MIDDLE_LEAF, NODES, TREES_PER_GROUP
from lsr_torch.kernels.tables import BranchTables

Array = np.ndarray
_THRESHOLDS = 256


def _segments(used: Array) -> tuple[Array, Array]:
    """Cover the `used` taps of a patch with segments. Also return where the gathered patches hold each tap."""
    segments: list[tuple[int, int]] = []
    places = np.zeros((PATCH, PATCH), np.uint16)
    for row, column in np.argwhere(used.reshape(PATCH, PATCH)):
        if not segments or row > segments[-1][0] or column >= segments[-1][1] + SEGMENT:
            segments.append((row, min(column, PATCH - SEGMENT)))
        places[row, column] = (len(segments) - 1) * SEGMENT + column - segments[-1][1]
    return np.array(segments, np.int64).reshape(-1, 2), places.ravel() * LANES


def _features(filters: Array, centre: Array, spread: Array) -> Features:
    (feature, tap), (segments, places) = filters.nonzero(), _segments(np.count_nonzero(filters, axis=0))
    starts = np.searchsorted(feature, np.arange(len(filters) + 1))
    return Features(len(filters), segments, -centre, spread, starts, places[tap], filters[feature, tap])


def _by_place(filters: Array) -> Array:
    """Return an order of the filters in which consecutive ones read the same taps."""
    used = filters != 0
    return np.lexsort((used.sum(1), used.argmax(1) - used[:, ::-1].argmax(1)))


def _clusters(centroids: Array, cell: int) -> Clusters:
    filled = np.pad(centroids, ((0, -len(centroids) % CLUSTERS_AT_ONCE), (0, 0)), "edge")
    return Clusters(len(centroids), descriptor_offsets(cell), filled, np.square(filled).cumsum(1)[:, -1].copy())


def _splits(features: Array, thresholds: Array, inputs: int) -> tuple[Array, Array, int, Array]:
    """The first four fields of a `PackedForest`, from the (clusters, trees, NODES) splits."""
    part_starts = np.arange(0, inputs + FEATURES_AT_ONCE, FEATURES_AT_ONCE) * _THRESHOLDS
    starts, distinct, nodes, count = [], [], [], 0
    for splits in features.astype(np.int64) * _THRESHOLDS + thresholds:
        found, which = np.unique(splits, return_inverse=True)
        starts.append(count + np.searchsorted(found, part_starts))
        distinct.append(found)
        nodes.append(which.reshape(splits.shape) * WORDS)
        count += len(found)
    feature, threshold = np.divmod(np.concatenate(distinct), _THRESHOLDS)
    rungs = (
        np.stack([threshold % NIBBLE, NIBBLE + threshold // NIBBLE], 1) + feature[:, None] % FEATURES_AT_ONCE * LADDERS
    )
    most = max(map(len, distinct))
    # Narrow indices leave more of the cache for the masks.
    narrowest = np.uint16 if most * WORDS <= 2**16 else np.uint32
    return np.stack(starts), (rungs * WORDS).astype(np.uint16), most, np.stack(nodes).astype(narrowest)


def _integer_leaves(leaves: Array) -> tuple[Array, Array, Array]:
    """The `leaves`, `steps` and `biases` of a `PackedForest`. A leaf is off by at most half of its step."""
    exact, trees = leaves.astype(np.float64), leaves.shape[1]
    middles = (exact.max(2) + exact.min(2)) / 2
    centred = exact - middles[..., None]
    largest = np.maximum.reduceat(centred.max(2), np.arange(0, trees, TREES_PER_GROUP), axis=1)
    steps = (largest / (MIDDLE_LEAF - 1)).clip(np.finfo(np.float32).tiny).astype(np.float32)
    whole = np.rint(centred / steps.repeat(TREES_PER_GROUP, 1)[:, :trees, None]).astype(np.int32) + MIDDLE_LEAF
    planes = np.stack([whole & 255, whole >> 8], 2).astype(np.uint8)
    return stack_rows(planes), steps, middles.sum(1).astype(np.float32)


def _forest(features: Array, thresholds: Array, leaves: Array, inputs: int) -> PackedForest:
    if leaves.shape[2] > TABLE:
        splits = _splits(features[..., :NODES], thresholds[..., :NODES], inputs)
        unused = _integer_leaves(leaves[:, :1, :TABLE])
        return PackedForest(*splits, *unused, DeepTrees(features, thresholds, leaves))
    # Trees with similar ranges share a quantisation step, so that a few large ones do not coarsen the rest.
    order = np.ptp(leaves.astype(np.float64), axis=2).argsort(axis=1, kind="stable")[..., None]
    features, thresholds, leaves = (np.take_along_axis(table, order, 1) for table in (features, thresholds, leaves))
    # A shallow tree is padded to the full depth, with the same leaf on both sides of each added split.
    added = ((0, 0), (0, 0), (0, NODES - features.shape[2]))
    splits = _splits(np.pad(features, added), np.pad(thresholds, added), inputs)
    grown = leaves.repeat(TABLE // leaves.shape[2], 2)
    return PackedForest(
        *splits, *_integer_leaves(grown), DeepTrees(features[:0].copy(), thresholds[:0].copy(), leaves[:0].copy())
    )


# A plan is cached for as long as its leaves' storage lives, with a copy of the tables that it was made from.
_plans: WeakKeyDictionary[UntypedStorage, tuple[int, list[Array], Plan]] = WeakKeyDictionary()


def plan_for(tables: BranchTables, cell: int) -> Plan:
    """Return the cached plan. The tables are compared on every call, since a change to a tensor may leave no mark."""
    key, arrays = tables.leaves.untyped_storage(), [table.numpy() for table in tables]
    kept = _plans.get(key)
    if kept is not None and kept[0] == cell and all(map(np.array_equal, kept[1], arrays)):
        return kept[2]
    copies = [array.copy() for array in arrays]
    filters, centre, spread, centroids, features, thresholds, leaves = copies
    filters = filters.reshape(-1, PATCH * PATCH)
    order = _by_place(filters)
    forest = _forest(order.argsort().astype(np.int32)[features], thresholds, leaves, len(filters))
    plan = Plan(_features(filters[order], centre[order], spread[order]), _clusters(centroids, cell), forest)
    _plans[key] = (cell, copies, plan)
    return plan
