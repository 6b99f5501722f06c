"""Growing trees while they are tuned."""

import pytest
import torch

import lsr_torch
from lsr_torch.features.quantiser import NEVER
from lsr_torch.learning.splitting import best_split, whitened
from lsr_torch.training.cascade.rounds import merged_stages, split_into_rounds
from lsr_torch.training.cascade.tuning.gradients import Visits
from lsr_torch.training.cascade.tuning.growth import grow_level
from lsr_torch.training.cascade.tuning.learner import LeafLearner


def random_visits(count):
    seeded = {"generator": torch.Generator().manual_seed(0)}
    codes = torch.randint(255, (count, 32), dtype=torch.uint8, **seeded)
    return Visits(codes, torch.randn(count, 16, **seeded), torch.randn(count, 8, **seeded))


def test_the_split_is_where_the_slope_changes_and_not_where_the_mean_or_the_noise_does():
    codes, inputs, noise = random_visits(4000)
    slope, mean, loudness = torch.where(codes[:, [21, 3, 9]] >= 178, 0.7, -0.3).T[..., None]
    gradients = noise * (2 + 3 * loudness) + slope * inputs[:, :8] + mean
    feature, threshold = best_split(codes, inputs, whitened(gradients, inputs))
    assert feature == 21 and abs(threshold - 178) < 15


def test_rows_that_are_few_or_alike_are_not_split():
    assert best_split(*random_visits(10)) is None
    codes, inputs, gradients = random_visits(100)
    assert best_split(torch.full_like(codes, 7), inputs, gradients) is None


@pytest.mark.parametrize("count", [0, 3000])
def test_deepening_and_growing_leave_the_output_as_it_is(random_cascade, photo, count):
    spec, lr = random_cascade(stages=1, depth=5).network.spec, photo[:, :1, 100:132, 200:232]
    shallow = random_cascade(stages=merged_stages(spec, most_depth=2)).network
    network = split_into_rounds(shallow, spec)
    learner = LeafLearner(network.stages[0])
    learner.leaves[:, 1::2] = 0  # Leaves that no cell reaches drift as they please.
    for level in (2, 3, 4):
        grow_level(learner, random_visits(count), level)
    correction = (shallow(lr) - shallow(lr, stages=0)).abs().max()
    assert (network(lr) - shallow(lr)).abs().max() < 0.02 * correction  # The leaves are rounded again.
    grown = (network.stages[0].forest.thresholds[..., 3:] != NEVER).float().mean()
    assert grown > 0.7 if count else grown == 0


def test_a_run_grows_every_level_and_fine_tuning_keeps_the_splits(configs, images, gain):
    tuning = {"steps": 40, "crops": 4, "crop_side": 24, "rate": 3e-3, "first_depth": 1}
    stages = [{"depth": 4}, {"depth": 2}, {"depth": 1}]
    config = configs["cascade"] | {"coefficients": 16, "context": 1, "stages": stages, "tuning": tuning}
    model = lsr_torch.train(config, images)
    assert all((stage.forest.thresholds != NEVER).all() for stage in model.network.stages)
    assert gain(model) > gain(lsr_torch.train(config, images, overrides=["tuning.steps=1"])) + 0.02
    again = lsr_torch.train({"family": "cascade", "tuning": tuning | {"steps": 10}}, images, init=model)
    assert torch.equal(again.network.stages[0].forest.features, model.network.stages[0].forest.features)
