import torch
from hypothesis import given
from hypothesis import strategies as st

import lsr_torch


def random_model(branch, scale=2, hog_cell=3):
    model = lsr_torch.LSR("paper", scale=scale, variance_threshold=180, hog_cell=hog_cell, easy=branch, hard=branch)
    seeded = {"generator": torch.Generator().manual_seed(0)}
    for part in (model.network.easy, model.network.hard):
        part.selected.random_(part.representations.size, **seeded)
        part.kmeans.centroids.uniform_(0, 0.3, **seeded)
        part.forest.features.random_(branch["features"], **seeded)
        part.forest.thresholds.random_(100, 160, **seeded)
        part.forest.leaves.uniform_(-9, 9, **seeded)
    model.network.prepare()
    return model


@given(
    scale=st.integers(2, 4),
    hog_cell=st.integers(2, 7),
    clusters=st.sampled_from([1, 5]),
    trees=st.integers(1, 9),
    depth=st.integers(1, 8),
    fusion=st.sampled_from([1, 2, 4]),
    size=st.tuples(st.integers(1, 40), st.integers(1, 40)),
)
def test_model_of_any_size(photo, size, scale, hog_cell, **branch):
    model = random_model(branch | {"types": [5], "features": 20}, scale, hog_cell)
    lr = photo[:, :1, 100 : 100 + size[0], 200 : 200 + size[1]]
    fast = model(lr)
    model.backend = "torch"
    # A value within rounding of a threshold may take the other branch.
    assert ((fast - model(lr)).abs() > 1e-4).sum() <= size[0] * size[1] * scale**2 / 100
