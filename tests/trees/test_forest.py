import numpy as np
import pytest
import torch
import xgboost
from hypothesis import given
from hypothesis import strategies as st

from lsr_torch.errors import UsageError
from lsr_torch.trees import forest_from_xgboost


def problem(seed, rows=300, outputs=1, missing=0.0):
    random = np.random.default_rng(seed)
    x = (random.integers(-6, 7, (rows, 5)) / 3).astype(np.float32)
    y = np.sin(x @ random.normal(size=(5, outputs))) + 3 * (x[:, :1] > 1.5) + 2
    x[random.random(x.shape) < missing] = np.nan
    return x, y.squeeze()


def assert_same(regressor, forest, x):
    np.testing.assert_allclose(forest(torch.from_numpy(x)).numpy(), regressor.predict(x), atol=2e-5)


@given(
    seed=st.integers(0, 10_000),
    depth=st.integers(1, 8),
    missing=st.sampled_from([0.0, 0.3]),
    gamma=st.sampled_from([0.0, 1.0, 1e9]),  # Pruning makes trees unbalanced, and at the last a single leaf.
    policy=st.sampled_from(["depthwise", "lossguide"]),
)
def test_predicts_as_xgboost_at_ties_and_nan(seed, depth, missing, gamma, policy):
    x, y = problem(seed, missing=missing)
    regressor = xgboost.XGBRegressor(n_estimators=5, max_depth=depth, gamma=gamma, grow_policy=policy, n_jobs=1)
    forest = forest_from_xgboost(regressor.fit(x, y))
    cuts = np.append(forest.thresholds[forest.thresholds.isfinite()].numpy(), np.float32(0))
    at_cuts = np.random.default_rng(seed).choice(cuts, (200, 5))
    below = np.nextafter(at_cuts, np.float32(-np.inf))
    assert_same(regressor, forest, np.concatenate([x, at_cuts, below, problem(seed + 1, missing=0.5)[0]]))


@pytest.mark.parametrize(
    ("outputs", "options"),
    [
        (3, {"multi_strategy": "multi_output_tree"}),
        (3, {"multi_strategy": "one_output_per_tree"}),
        (1, {"num_parallel_tree": 3, "subsample": 0.7}),
        (1, {"objective": "reg:absoluteerror"}),
        (1, {"objective": "reg:quantileerror", "quantile_alpha": [0.2, 0.8]}),
        (1, {"tree_method": "exact", "gamma": 1.0}),
        (1, {"n_estimators": 70}),
    ],
)
def test_other_regressors(outputs, options):
    x, y = problem(0, outputs=outputs, missing=0.1)
    regressor = xgboost.XGBRegressor(**{"n_estimators": 4, "max_depth": 4, "n_jobs": 1} | options).fit(x, y)
    assert_same(regressor, forest_from_xgboost(regressor), x)


def test_early_stopping_keeps_the_best_round():
    regressor = xgboost.XGBRegressor(n_estimators=50, early_stopping_rounds=3, n_jobs=1)
    regressor.fit(*problem(0), eval_set=[problem(1)], verbose=False)
    assert regressor.best_iteration < 40
    assert_same(regressor, forest_from_xgboost(regressor), problem(2)[0])


@given(seed=st.integers(0, 10_000), bins=st.sampled_from([4, 32, 256]))
def test_coded_forest(seed, bins):
    random = np.random.default_rng(seed)
    codes = random.integers(0, 255, (400, 4)).astype(np.uint8)
    regressor = xgboost.XGBRegressor(n_estimators=4, max_depth=3, max_bin=bins, n_jobs=1)
    regressor.fit(codes, np.sin(codes / 40).sum(1))
    assert_same(regressor, forest_from_xgboost(regressor, depth=5, coded=True), codes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"booster": "gblinear"}, "gblinear"),
        ({"booster": "dart", "rate_drop": 0.5}, "dart"),
        ({"objective": "count:poisson"}, "count:poisson"),
        ({"missing": 0.0}, "missing"),
        ({"enable_categorical": True, "feature_types": ["c"] * 5}, "categorical"),
    ],
)
def test_refuses_what_it_cannot_follow(options, cause):
    x, y = problem(0)
    regressor = xgboost.XGBRegressor(n_estimators=3, n_jobs=1, **options).fit(np.abs(x * 3).round(), y)
    with pytest.raises(UsageError, match=cause):
        forest_from_xgboost(regressor)


def test_half_leaves_thresholds_alone_and_wrong_shapes_are_named():
    x, y = problem(0)
    regressor = xgboost.XGBRegressor(n_estimators=4, n_jobs=1).fit(x, y)
    forest = forest_from_xgboost(regressor.get_booster()).half()
    assert_same(regressor, forest, x)
    with pytest.raises(UsageError, match=r"\(rows, 5\), not \(2, 4\)"):
        forest(torch.zeros(2, 4))
