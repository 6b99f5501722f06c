"""Reading XGBoost's trees into a `Forest`. XGBoost itself is not imported."""

import json
from typing import Any

import numpy as np
import torch

from lsr_torch.errors import UsageError
from lsr_torch.trees.forest import Forest

# The objectives whose prediction is the plain sum of the leaves.
_OBJECTIVES = (
    "reg:squarederror",
    "reg:squaredlogerror",
    "reg:absoluteerror",
    "reg:pseudohubererror",
    "reg:quantileerror",
)
_MAX_LEAVES = 2**26


def forest_from_xgboost(regressor: Any, *, depth: int | None = None, coded: bool = False) -> Forest:
    """Turn an XGBoost regressor into a PyTorch module that predicts the same values, on any device.

    Missing values given as NaN, several outputs and early stopping are supported.

    Args:
        regressor: An `xgboost.XGBRegressor` or `Booster`, with the squared, squared-log, absolute, pseudo-Huber or
            quantile objective.
        depth: The depth to which every tree is filled out. The default is that of the deepest tree.
        coded: Whether the regressor was trained on uint8 codes below 255, which the forest then takes as they are.

    Returns:
        A module from (rows, features) to (rows,), or to (rows, outputs) if there are several outputs.

    Raises:
        UsageError: For another objective, DART, a linear booster or categorical splits, and for trees that are deeper
            than `depth` or too deep to store as complete trees.

    Examples:
        >>> import torch, xgboost
        >>> from lsr_torch.trees import forest_from_xgboost
        >>> rows = torch.rand(200, 3)
        >>> regressor = xgboost.XGBRegressor(n_estimators=5, max_depth=3).fit(rows.numpy(), rows[:, 0].numpy())
        >>> expected = torch.from_numpy(regressor.predict(rows.numpy()))
        >>> torch.allclose(forest_from_xgboost(regressor)(rows), expected, atol=1e-5)
        True
    """
    learner = _supported_learner(regressor)
    trees, outputs_of = (learner["gradient_booster"]["model"][key] for key in ("trees", "tree_info"))
    sizes = learner["learner_model_param"]
    outputs = int(sizes["num_target"])
    depth = depth or max([1, *map(_depth, trees)])
    if len(trees) * outputs * 2**depth > _MAX_LEAVES:
        raise UsageError(f"{len(trees)} trees of depth {depth} are too large as complete trees: lower max_depth")
    leaf_shape = (outputs,) if outputs > 1 else ()
    forest = Forest(int(sizes["num_feature"]), max(len(trees), 1), depth, leaf_shape=leaf_shape, coded=coded)
    leaves = forest.leaves[0].view(forest.trees, -1, outputs)
    for index, (tree, output) in enumerate(zip(trees, outputs_of, strict=True)):
        inner, last = _complete_layout(tree, depth)
        splits = np.array(tree["left_children"])[inner] >= 0
        conditions = np.array(tree["split_conditions"], np.float32)
        # Below an early leaf both sides hold its value, and the threshold keeps every row on the left.
        thresholds = torch.from_numpy(np.where(splits, conditions[inner], np.inf))
        forest.thresholds[0, index] = thresholds.ceil().clamp(0, 255) if coded else thresholds
        forest.features[0, index] = torch.from_numpy(np.array(tree["split_indices"])[inner] * splits)
        if forest.missing_right is not None:
            forest.missing_right[0, index] = torch.from_numpy(splits & (np.array(tree["default_left"])[inner] == 0))
        if int(tree["tree_param"]["size_leaf_vector"]) > 1:
            vectors = np.array(tree["leaf_weights"], np.float32).reshape(-1, outputs)
            leaves[index] = torch.from_numpy(vectors[np.array(tree["right_children"])[last]])
        else:
            leaves[index, :, output] = torch.from_numpy(conditions[last])
    leaves[0] += torch.tensor(json.loads(sizes["base_score"]))
    return forest


def _supported_learner(regressor: Any) -> dict[str, Any]:
    booster = regressor
    if hasattr(regressor, "get_booster"):
        if regressor.missing is not None and not np.isnan(regressor.missing):
            raise UsageError(f"missing={regressor.missing} is not supported: only NaN can stand for a missing value")
        booster = regressor.get_booster()
    if not hasattr(booster, "save_raw"):
        raise UsageError(f"expected an xgboost.Booster or XGBRegressor, not {type(regressor).__name__}")
    kind = json.loads(booster.save_config())["learner"]["gradient_booster"]["name"]
    if kind != "gbtree":
        raise UsageError(f"the {kind} booster is not supported, only gbtree")
    if booster is not regressor and booster.attr("best_iteration") is not None:
        booster = booster[: booster.best_iteration + 1]  # As XGBRegressor predicts after early stopping.
    learner = json.loads(booster.save_raw("json"))["learner"]
    if learner["objective"]["name"] not in _OBJECTIVES:
        raise UsageError(f"the objective {learner['objective']['name']} is not one of {', '.join(_OBJECTIVES)}")
    model = learner["gradient_booster"]["model"]
    if model.get("weight_drop"):
        raise UsageError("dart's tree dropout is not supported")
    if any(any(tree["split_type"]) for tree in model["trees"]):
        raise UsageError("categorical splits are not supported")
    return learner


def _depth(tree: dict[str, Any]) -> int:
    left, right = tree["left_children"], tree["right_children"]
    level, depth = [0], 0
    while level := [child for node in level if left[node] >= 0 for child in (left[node], right[node])]:
        depth += 1
    return depth


def _complete_layout(tree: dict[str, Any], depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Return XGBoost's node for each inner node and each leaf of the complete tree. An early leaf repeats."""
    left, right = np.array(tree["left_children"]), np.array(tree["right_children"])
    levels = [np.zeros(1, np.int64)]
    for _ in range(depth):
        nodes = levels[-1]
        children = np.stack([left[nodes], right[nodes]], axis=1)
        levels.append(np.where(left[nodes, None] < 0, nodes[:, None], children).ravel())
    if (left[levels[-1]] >= 0).any():
        raise UsageError(f"a tree is deeper than depth={depth}")
    return np.concatenate(levels[:-1]), levels[-1]
