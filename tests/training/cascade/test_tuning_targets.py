"""What tuning aims at beside the originals: a teacher's output, and patterns that stay true to their input."""

import pytest
import torch
from torch.nn import functional

import lsr_torch
from lsr_torch.errors import ConfigError
from lsr_torch.imaging.resize import enlarge
from lsr_torch.training.cascade import recipe
from lsr_torch.training.cascade.tuning.consistency import GROUP
from lsr_torch.training.cascade.tuning.crops import batches
from lsr_torch.training.cascade.tuning.loss import RIM, Batch, drift, loss_gradient
from lsr_torch.training.cascade.tuning.pattern_crops import pattern_crops
from lsr_torch.training.cascade.weighting import block_means, local_means
from lsr_torch.training.data.corpus import survey, training_files
from lsr_torch.training.runs.workers import Workers

CPU = torch.device("cpu")


def config_with(*overrides):
    return lsr_torch.load_config({"family": "cascade", "tuning": {"steps": 12, "crops": 2, "crop_side": 25}}, overrides)


def pattern_batch(config):
    drawn = pattern_crops(config, config.tuning)
    no_crops = torch.empty(0, 1, 25 * config.scale, 25 * config.scale)
    return Batch(drawn.lr, no_crops, drawn.patterns, drawn.allowed)


def test_the_means_are_pytorchs():
    image = torch.rand(2, 1, 21, 27, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(block_means(image, 3), functional.avg_pool2d(image, 3))
    torch.testing.assert_close(local_means(image)[..., 3:-3, 3:-3], functional.avg_pool2d(image, 7, 1))


@pytest.mark.parametrize("overrides", [[], ["scale=3", "degradation.jpeg_share=1"]])
def test_patterns_cost_nothing_until_they_drift_further_than_with_lanczos(overrides):
    config = config_with("tuning.patterns=1", *overrides)
    batch = pattern_batch(config)
    assert torch.equal(batch.lr, batch.patterns) == (not overrides)
    gradient = loss_gradient(enlarge(batch.lr, config.scale, "lanczos"), batch, config.tuning)
    # A codec's noise makes Lanczos's output asymmetric. That penalty moves no cell's mean.
    assert block_means(gradient, config.scale).abs().max() < 1e-6 and bool(gradient.any()) == bool(overrides)

    grey = torch.full((len(batch.lr), *batch.hr.shape[1:]), 0.5)
    pulled = grey - 0.02 * loss_gradient(grey, batch, config.tuning)
    before, after = (drift(output, batch.patterns)[..., RIM:-RIM, RIM:-RIM].abs().mean() for output in (grey, pulled))
    assert after < before - 5


@pytest.mark.parametrize("scale", [2, 3])
def test_a_chequer_that_leans_into_stripes_is_pulled_upright_but_hatching_may_lean(scale):
    diagonals, across_a_cell = torch.arange(24) + torch.arange(24)[:, None], torch.linspace(-1, 1, scale).repeat(24)
    lean = 0.1 * across_a_cell * across_a_cell[:, None]  # It leaves each cell's mean as it is.

    def gradient(period):
        pattern = (diagonals % period == 0).float()[None, None]
        output = functional.interpolate(pattern, scale_factor=scale) + lean
        batch = Batch(pattern, output[:0], pattern, torch.ones_like(pattern))
        return loss_gradient(output, batch, config_with().tuning)[0, 0]

    inner = (slice(RIM * scale, -RIM * scale),) * 2
    assert torch.equal(gradient(2).sign()[inner], lean.sign()[inner])
    assert not gradient(3).any()


def test_a_pattern_that_runs_away_is_pulled_back_without_drowning_the_rest():
    config = config_with("tuning.patterns=1")
    batch = pattern_batch(config)
    true = batch.patterns.repeat_interleave(2, -1).repeat_interleave(2, -2)
    unseen_when_shrunk = torch.tensor([1.0, -1.0]).repeat(25)
    for gain in (3, 1000):
        gradient = loss_gradient(true + gain * unseen_when_shrunk, batch, config.tuning)
        inner = (gradient * unseen_when_shrunk)[..., 2 * RIM : -2 * RIM, 2 * RIM : -2 * RIM]
        assert inner.min() > 0 and inner.max() * gain < 3


@pytest.mark.parametrize(("crops", "patterns"), [(1, 0), (5, 0), (4, 1), (1, 4)])
def test_the_halves_of_a_batch_hold_all_of_it(crops, patterns):
    lr = torch.arange(crops + patterns)
    halves = Batch(lr, lr[:crops], lr[crops:], lr[crops:]).halves()
    assert all(len(half.lr) and torch.equal(half.lr, torch.cat([half.hr, half.patterns])) for half in halves)
    assert torch.equal(torch.cat([half.lr for half in halves]), lr)


@pytest.mark.parametrize("scale", [2, 3])
def test_consistency_costs_only_what_changes_with_a_shift(images, scale):
    config = config_with("tuning.crops=20", "tuning.consistency=3", "tuning.weighting=0", f"scale={scale}")
    workers, plain = Workers(CPU), config.tuning.model_copy(update={"consistency": 0})
    batch = next(
        batches(survey(training_files([images], [], scale), scale, workers), config, config.tuning, workers, 0)
    )

    def added(output):
        return loss_gradient(output, batch, config.tuning) - loss_gradient(output, batch, plain)

    output = enlarge(batch.lr, scale)
    assert added(output).abs().max() < 1e-3
    output[..., 12 * scale, 12 * scale] += 1 / 255  # This pixel does not move with the picture.
    expected = torch.zeros_like(output)
    for original, (down, right) in ((0, (0, scale)), (2, (scale, 0)), (16, (0, scale)), (18, (scale, 0))):
        expected[original : original + 2, 0, 12 * scale, 12 * scale] = 3
        expected[original, 0, 12 * scale - down, 12 * scale - right] = -3
        expected[original + 1, 0, 12 * scale + down, 12 * scale + right] = -3
    torch.testing.assert_close(added(output), expected, atol=1e-3, rtol=0)

    halves = batch.halves(GROUP)
    parts = zip(output.split([len(half.lr) for half in halves]), halves, strict=True)
    in_halves = torch.cat([loss_gradient(part, half, config.tuning) for part, half in parts])
    assert len(halves) == 2 and torch.equal(in_halves, loss_gradient(output, batch, config.tuning))


def test_a_teacher_takes_its_share_of_the_target_and_patterns_change_no_crop(images):
    sources = survey(training_files([images], [], 2), 2, Workers(CPU))

    def first_batch(*overrides):
        config = config_with(*overrides)
        return next(batches(sources, config, config.tuning, Workers(CPU), 0))

    plain, full = first_batch(), first_batch("tuning.teacher=fast", "tuning.teacher_share=1")
    mixed = first_batch("tuning.teacher=fast", "tuning.patterns=3")
    assert torch.equal(mixed.lr[:2], plain.lr) and len(mixed.lr) == 5
    assert (full.hr - plain.hr).abs().max() > 0.01
    assert (mixed.hr - plain.hr.lerp(full.hr, 0.8)).abs().max() < 1e-4


@pytest.mark.parametrize(("teacher", "cause"), [("bets", "bets: no such file"), ("v1", "comes at scale 2, not 3")])
def test_a_wrong_teacher_is_named_before_anything_is_fitted(images, monkeypatch, teacher, cause):
    monkeypatch.delattr(recipe, "fit_greedily")
    with pytest.raises(ConfigError, match=f"tuning.teacher: .*{cause}"):
        lsr_torch.train(config_with("scale=3", f"tuning.teacher={teacher}"), images)
