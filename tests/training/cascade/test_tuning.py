"""Tuning: the kernels against their definitions, then whole runs."""

import json

import pytest
import torch

import lsr_torch
from lsr_torch.devices import thread_count
from lsr_torch.errors import ConfigError, TrainingError
from lsr_torch.features.windows import box_variance
from lsr_torch.imaging.colour import round_to_8_bits
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.resize import shrink
from lsr_torch.media import write_image
from lsr_torch.stages.lattices import LATTICES, lattice_mask
from lsr_torch.training.cascade.design import blend_weights
from lsr_torch.training.cascade.rounds import merged_stages, split_into_rounds
from lsr_torch.training.cascade.tuning import crops, loop
from lsr_torch.training.cascade.tuning.carry import set_carry_scale, with_carry
from lsr_torch.training.cascade.tuning.gradients import ByAutograd, ByKernels
from lsr_torch.training.cascade.tuning.learner import Learner
from lsr_torch.training.cascade.tuning.loss import Batch, loss_gradient
from lsr_torch.training.config.tuning import Tuning

SPARSE = [{"lattice": "quarters"}, {"lattice": "chequerboard", "flat": 8, "trees": 1, "depth": 4}]


@pytest.fixture
def tuned(configs):
    tuning = {"steps": 60, "crops": 4, "crop_side": 24, "rate": 3e-3, "softness": 16, "threshold_rate": 0.05}
    light = {"coefficients": 16, "context": 1, "lr_window": 3, "shared_structure": True}
    return configs["cascade"] | light | {"carry": 1, "int16": True, "tuning": tuning}


def batch_of(photo, scale):
    """Two crops, and a pattern that is allowed no drift."""
    hr = torch.cat([photo[:, :1, top : top + 24 * scale, 200 : 200 + 24 * scale] for top in (100, 300)])
    pattern = photo[:, :1, ::8, ::8][..., :24, :24]
    return Batch(torch.cat([shrink(hr, scale), pattern]), hr, pattern, torch.zeros_like(pattern))


def same(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


@pytest.mark.parametrize("softness", [0, 24])
@pytest.mark.parametrize(
    "sizes",
    [
        {"carry": 3, "shared_structure": True},
        {"scale": 3, "coefficients": 32, "components": 16},
        {"carry": 1, "shared_structure": True, "stages": SPARSE},
    ],
)
def test_the_kernels_give_autograds_gradients(random_cascade, photo, sizes, softness):
    network = random_cascade(**sizes).network
    made = (kind(network.start.weight, network.spec, Tuning(softness=softness)) for kind in (ByKernels, ByAutograd))
    stages, batch = [stage.tables() for stage in network.stages], batch_of(photo, network.scale)
    for fast, plain in zip(*(gradients(stages, batch) for gradients in made), strict=True):
        assert bool(plain.thresholds.any()) == bool(softness)
        for name in ("basis", "thresholds", "leaves", "decoder"):
            assert (getattr(fast, name) - getattr(plain, name)).abs().max() <= 2e-3 * getattr(
                plain, name
            ).abs().max(), name
        # The kernels list the cells in another order, and without their signs.
        for ours, theirs in zip(fast.visits(), plain.visits(), strict=True):
            ours, theirs = (rows.float().abs().sort(0).values for rows in (ours, theirs))
            assert (ours - theirs).abs().max() <= theirs.max() / 200


@pytest.mark.parametrize(("floor", "ratio"), [(10, (100 + 10) / (1 + 10)), (2, (100 + 2) / (1 + 2))])
def test_a_lower_error_floor_gives_small_errors_more_weight(floor, ratio):
    error = torch.tensor([1.0, 10.0]).view(2, 1, 1, 1).expand(-1, -1, 16, 16) / 255
    batch = Batch(torch.zeros(2, 1, 8, 8), torch.zeros_like(error), error[:0], error[:0])
    weights = loss_gradient(error, batch, Tuning(weighting=1, error_floor=floor)) / error
    assert float(weights[0, 0, 8, 8] / weights[1, 0, 8, 8]) == pytest.approx(ratio)


def test_new_and_rescaled_carry_planes_change_nothing(random_cascade, photo):
    network, lr = random_cascade(carry=1).network, batch_of(photo, 2).lr
    wider = with_carry(network, 3, False, seed=0)
    set_carry_scale(wider)
    assert (wider(lr) - network(lr)).abs().max() < 1e-6 and wider.spec.carry == 3


def test_carry_that_runs_away_on_patterns_does_not_spoil_photos_in_16_bits(photo):
    network, lr = with_carry(lsr_torch.load("fast").network, 1, False, seed=0), batch_of(photo, 2).lr[:2]
    network.stages[-1].decoder[:, -16:] = 1e4  # No stage reads what the last one writes.
    before = network(lr)
    set_carry_scale(network)
    network.stages[-1].decoder[:, -16:] = 0
    rounded = with_carry(network, 1, True, seed=0)
    rounded.prepare()
    assert (rounded(lr) - before).abs().mean() < 0.4 / 255


@pytest.mark.parametrize("scale", [2, 3])
def test_tuning_beats_the_greedy_fit(tuned, images, gain, scale):
    greedy = lsr_torch.train(tuned | {"carry": 0, "int16": False, "tuning": None, "scale": scale}, images)
    model = lsr_torch.train(tuned | {"scale": scale}, images)
    assert gain(model) > gain(greedy) + 0.02
    assert model.arguments["carry"] == 1 and model.arguments["int16"]
    assert model.network.stages[1].basis[-16:].any()


def test_sparse_stages_are_fitted_tuned_and_fine_tuned(tuned, images, gain):
    sparse = tuned | {"stages": SPARSE[1:]}
    greedy = lsr_torch.train(sparse | {"carry": 0, "int16": False, "tuning": None}, images)
    model = lsr_torch.train(sparse, images)
    assert gain(model) > gain(greedy) + 0.02
    assert model.network.spec == lsr_torch.load_config(model.card.config).spec
    softer = "degradation.kernels={bicubic: 0, bilinear: 1}"  # Only a change that helps is kept.
    again = lsr_torch.train(None, images, init=model, overrides=["tuning.steps=5", softer])
    assert again.arguments == model.arguments and not same(again, model)
    with pytest.raises(ConfigError, match="stages: the model to fine-tune has"):
        lsr_torch.train(None, images, init=model, overrides=["stages=6"])


@pytest.mark.parametrize("lattice", LATTICES)
@pytest.mark.parametrize(("scale", "overlap"), [(2, 1), (3, 3), (4, 0)])
def test_the_blend_weights_over_a_pixel_add_up_to_1(random_cascade, lattice, scale, overlap):
    (stage,) = random_cascade(stages=[{"lattice": lattice}], scale=scale, overlap=overlap).network.spec.stages
    weights = blend_weights(stage, "cpu").view(1, 1, stage.output_side, -1)
    sums = torch.conv_transpose2d(lattice_mask(lattice, 8, 8, "cpu").float()[None, None], weights, stride=scale)
    inner = sums[..., 3 * scale : -3 * scale, 3 * scale : -3 * scale]
    torch.testing.assert_close(inner, (inner > 0).float())


def test_a_killed_run_resumes_to_the_same_bits_on_other_threads(tuned, images, tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(crops, "TUNING_ROUND", 200_000)
    tuned["tuning"] |= {"patterns": 1, "teacher": "fast", "first_depth": 2}
    step, taken = Learner.step, []

    def stopping(learner, number, found):
        taken.append(number)
        if len(taken) == 18:
            raise KeyboardInterrupt
        step(learner, number, found)

    with monkeypatch.context() as patch:
        patch.setattr(Learner, "step", stopping)
        with pytest.raises(KeyboardInterrupt):
            lsr_torch.train(tuned, images, run_dir=tmp_path / "run")
        with thread_count(3):
            resumed = lsr_torch.train(tuned, images, val=images, run_dir=tmp_path / "run", resume=True)
    # Nothing is saved while cells are gathered for a level.
    assert 1 < taken[18] < 18 and taken[18:] == list(range(taken[18], 61))
    assert same(resumed, lsr_torch.train(tuned, images))
    assert {"tuning 48", "tuned"} <= json.loads((tmp_path / "run/steps.json").read_text()).keys()


def test_flat_and_tiny_sets_still_tune(tuned, tmp_path, photo):
    for name, image in {"flat": torch.full((1, 40, 40), 0.5), "tiny": photo[0, :, 100:116, 200:216]}.items():
        write_image(tmp_path / name / "only.png", image)
        assert lsr_torch.train(tuned, tmp_path / name)(photo[..., :32, :32]).isfinite().all()


def test_divergence_names_the_rates(tuned, images):
    with pytest.raises(TrainingError, match=r"diverged at step \d+: lower tuning.rate"):
        lsr_torch.train(tuned, images, overrides=["tuning.rate=1e12", "tuning.leaf_rate=1e12"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["carry=1"], "need a tuning section"),
        (["tuning.steps=5", "int16=true"], "int16 needs shared_structure"),
        (["tuning.step=5"], "the nearest is tuning.steps"),
        (["tuning.patterns=-1"], "tuning.patterns: input should be greater than or equal to 0"),
        (["tuning.crop_side=4"], "tuning.crop_side: input should be greater than or equal to 16"),
    ],
)
def test_wrong_keys_are_named(overrides, message):
    with pytest.raises(ConfigError, match=message):
        lsr_torch.load_config({"family": "cascade", "tuning": None}, overrides)


def test_each_whole_round_starts_from_one_dense_stage(random_cascade):
    lone = [{"lattice": "even"}, {"lattice": "odd", "depth": 2}]
    spec = random_cascade(stages=[*SPARSE, *lone]).network.spec
    merged = random_cascade(stages=merged_stages(spec)).network
    assert [stage.lattice for stage in merged.spec.stages] == ["all", "all", "even", "odd"]
    network = split_into_rounds(merged, spec)
    assert network.spec == spec
    assert all(map(same, network.stages, [merged.stages[index] for index in (0, 0, 0, 0, 1, 1, 2, 3)]))


def test_start_weighting_suits_the_start_filter_to_flat_cells(configs, tmp_path, photo):
    hr = photo[:, :1, :256, :256]
    write_image(tmp_path / "only.png", hr[0])
    lr, errors = round_to_8_bits(shrink(hr, 2)), []
    for power in (0, 1):
        config = configs["cascade"] | {"start_weighting": power, "stages": 1, "trees": 1, "samples": 1000}
        estimate = lsr_torch.train(config, tmp_path).network(lr, stages=0)
        errors.append(torch.pixel_unshuffle(estimate - hr, 2).square().mean(1, keepdim=True))
    flat = box_variance(pad_symmetric(lr * 255, 3), 7) < 36
    change = errors[1] - errors[0]
    assert change[flat].mean() < 0 < change[~flat].mean()
