"""Tuning, fine-tuning and the chroma step under CUDA's rules, on the simulated machine.

It has no Triton here, so autograd gives the gradients. gradient_checks.py has the runs that use the kernels.
"""

import copy
import logging
import threading
from contextlib import closing

import pytest
import torch

import lsr_torch
from lsr_torch.errors import TrainingError
from lsr_torch.imaging.resize import shrink
from lsr_torch.kernels import choice
from lsr_torch.training.cascade.tuning import crops, loop, timing
from lsr_torch.training.cascade.tuning.devices import for_device
from lsr_torch.training.cascade.tuning.gpu import gradients as on_gpu
from lsr_torch.training.cascade.tuning.gpu.graphs import GraphedCall
from lsr_torch.training.cascade.tuning.gpu.learner import StackedLearner
from lsr_torch.training.cascade.tuning.gradients import TABLES, ByAutograd, Visits
from lsr_torch.training.cascade.tuning.learner import Learner
from lsr_torch.training.cascade.tuning.loss import Batch
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.data.corpus import survey, training_files
from lsr_torch.training.runs.workers import Workers

CPU, GPU = torch.device("cpu"), torch.device("cuda:0")
TUNING = {"steps": 12, "crops": 2, "crop_side": 20, "softness": 8, "threshold_rate": 0.5}
CHROMA = {"spacings": [2], "crops": 4, "updates": 4}


@pytest.fixture
def config(configs):
    return configs["cascade"] | {"carry": 1, "shared_structure": True, "int16": True, "tuning": TUNING}


def test_tuning_and_chroma_learn_as_on_the_cpu(gpu, config, images, score):
    config = config | {"chroma": CHROMA, "int16": False}  # Rounding would undo so few steps on the carry's weights.
    model, on_cpu = (lsr_torch.train(config, images, val=images, device=device) for device in ("cuda:1", "cpu"))
    assert score(model) == pytest.approx(score(on_cpu), abs=0.05)
    assert model.chroma.weights.any() and model.network.stages[1].basis[-16:].all()


def test_a_sparse_cascade_is_fitted_and_tuned_as_on_the_cpu(gpu, config, images, score):
    # By a third stage, the devices' different rounding has grown into other trees.
    stages = [{"lattice": "odd", "trees": 1}, {"lattice": "top_left", "flat": 6, "depth": 2}]
    config = config | {"stages": stages, "tuning": TUNING | {"steps": 4}}
    model, on_cpu = (lsr_torch.train(config, images, device=device) for device in ("cuda:1", "cpu"))
    assert [stage.lattice for stage in model.network.spec.stages] == ["odd", "top_left"]
    assert "cuda:1" in gpu.boosted_on and score(model) == pytest.approx(score(on_cpu), abs=0.05)


def test_fine_tuning_a_model_from_another_gpu(gpu, images, score):
    settings, start = {"family": "cascade", "tuning": TUNING}, lsr_torch.load("fast", device="cuda:0")
    settings["degradation"] = {"kernels": {"bicubic": 0, "bilinear": 1}}  # Only a change that helps is kept.
    model, on_cpu = (lsr_torch.train(settings, images, init=start, device=device) for device in ("cuda:1", "cpu"))
    assert start.device == torch.device("cuda:0")
    assert score(start.cpu()) != score(model) == pytest.approx(score(on_cpu), abs=0.05)


def test_tuning_that_ran_out_of_memory_resumes_to_the_same_model(gpu, config, images, tmp_path, monkeypatch):
    step, taken = StackedLearner.step, []
    config["tuning"] = TUNING | {"first_depth": 2}

    def failing_once(learner, number, found):
        taken.append(number)
        if len(taken) == 7:
            raise torch.OutOfMemoryError
        step(learner, number, found)

    monkeypatch.setattr(loop, "SECONDS_BETWEEN_SAVES", 0)
    monkeypatch.setattr(StackedLearner, "step", failing_once)
    with pytest.raises(TrainingError, match=r"memory ran out in .*tuning.*--resume"):
        lsr_torch.train(config, images, device=GPU, run_dir=tmp_path / "run")
    resumed = lsr_torch.train(config, images, device=GPU, run_dir=tmp_path / "run", resume=True)
    assert taken[7:] == [7, 8, 9, 10, 11, 12]
    torch.testing.assert_close(
        resumed.state_dict(), lsr_torch.train(config, images, device=GPU).state_dict(), rtol=0, atol=0
    )


def test_replayed_steps_on_stacks_move_a_cascade_as_the_cpu_does(gpu, random_cascade, photo):
    network = random_cascade(stages=[{"depth": 5}, {"trees": 1}, {"depth": 5}], lr_window=1).network
    tuning, hr = Tuning(steps=8, rate=0.02, leaf_rate=0.03, threshold_rate=5), photo[:, :1, 100:148, 200:248]
    batch, stages = Batch(shrink(hr, 2), hr, hr[:0], hr[:0]), [stage.tables() for stage in network.stages]
    found = ByAutograd(network.start.weight, network.spec, tuning)(stages, batch)
    moved = [each._replace(**{name: getattr(each, name).to(GPU) for name in TABLES}) for each in found]
    moved = [each._replace(visits=lambda own=each.visits: Visits(*(part.to(GPU) for part in own()))) for each in moved]
    plain, stacked = Learner(copy.deepcopy(network), tuning), StackedLearner(copy.deepcopy(network).to(GPU), tuning)
    before, seeded = copy.deepcopy(plain.state()), torch.Generator().manual_seed(0)
    for number in range(1, 8):
        for ours, theirs in zip(found, moved, strict=True):
            for name in TABLES:
                getattr(theirs, name).copy_(getattr(ours, name).normal_(generator=seeded))
        plain.step(number, found)
        stacked.step(number, moved)
    assert gpu.launches["round_"] == 3 * 2  # Steps 5 to 7 are replays, each with two shapes of forest.
    for (name, expected), ours in zip(plain.state().items(), stacked.state().values(), strict=True):
        change, rounding = (expected.float() - before[name].float()).abs().max(), not expected.is_floating_point()
        assert (ours.cpu().float() - expected.float()).abs().max() <= 1e-3 * change + rounding, name


def test_a_capture_that_fails_warns_and_the_work_goes_on(gpu):
    total = torch.zeros((), device=GPU)
    replayed = GraphedCall(lambda: int(total.add_(1)), GPU)
    with pytest.warns(RuntimeWarning, match="capturing a CUDA graph failed"):
        assert [replayed() for _ in range(3)] == [1, 2, 3]


@pytest.mark.parametrize(
    ("fault", "message"),
    [(lambda right: right * 1.1, "differ"), (lambda right: right * torch.nan, "differ"), (lambda _: 1 / 0, "failed")],
    ids=["too large", "nan", "raising"],
)
def test_faulty_kernels_give_way_to_autograd(gpu, random_cascade, monkeypatch, fault, message):
    def faulty(*given):
        return [found._replace(thresholds=fault(found.thresholds)) for found in on_gpu._by_autograd(*given)]

    monkeypatch.setattr(choice, "_HAS_TRITON", True)
    monkeypatch.setattr(on_gpu, "_by_triton", faulty)
    with pytest.warns(RuntimeWarning, match=f"Triton kernels, which {message}"):
        assert type(for_device(random_cascade(stages=1).network.to(GPU), Tuning())[1]) is ByAutograd


def test_the_next_round_of_crops_is_made_while_a_gpu_uses_this_one(images, monkeypatch):
    config = lsr_torch.load_config({"family": "cascade", "tuning": TUNING | {"steps": 4, "repeats": 1}})
    sources, plan, second = survey(training_files([images], [], 2), 2, Workers(CPU)), crops.plan_pass, threading.Event()

    def planning(sources, config, name, *others):
        if name == "tuning 1":
            second.set()
        return plan(sources, config, name, *others)

    monkeypatch.setattr(crops, "TUNING_ROUND", 16_000)  # Two steps.
    monkeypatch.setattr(crops, "plan_pass", planning)
    with closing(crops.batches(sources, config, config.tuning, Workers(GPU), 0)) as stream:
        first = next(stream)
        assert second.wait(60)
        ahead = [first, *stream]
    torch.testing.assert_close(
        ahead, list(crops.batches(sources, config, config.tuning, Workers(CPU), 0)), rtol=0, atol=0
    )


def test_a_step_is_timed_after_the_warm_up_and_a_slow_device_stops_early(gpu, random_cascade, monkeypatch):
    network, taken = random_cascade(stages=1).network, []
    monkeypatch.setattr(StackedLearner, "step", lambda learner, number, found: taken.append(number))
    monkeypatch.setattr(timing, "perf_counter", lambda: 0.4 * len(taken))
    assert timing.time_steps(network, Tuning(**TUNING, patterns=1), GPU, 1) == pytest.approx(0.4)
    assert len(taken) == 3 + 3 and gpu.waits["synchronize"] == 2


@pytest.fixture
def tuned_on(monkeypatch):
    """The type of device on which each run has tuned."""
    devices = []

    def noting(network, tuning):
        devices.append(network.settings.device.type)
        return for_device(network, tuning)

    monkeypatch.setattr(loop, "for_device", noting)
    return devices


@pytest.mark.parametrize(
    ("device", "on_cpu", "chosen", "steps"), [("auto", 5, "cpu", 3), ("auto", 9, "cuda", 2), ("cuda", 5, "cuda", 2)]
)
def test_fine_tuning_takes_the_faster_device_and_the_steps_that_fit_and_resumes_so(
    gpu, random_cascade, images, tmp_path, monkeypatch, caplog, tuned_on, device, on_cpu, chosen, steps
):
    seconds = {"cuda": 8, "cpu": on_cpu}
    monkeypatch.setattr(timing, "time_steps", lambda network, tuning, device, cores: seconds.pop(device.type))
    options = {"init": random_cascade(stages=1), "overrides": ["tuning.crop_side=16"], "val": images / "0.png"}
    with caplog.at_level(logging.INFO, "lsr_torch"):
        model = lsr_torch.train(data=images, **options, device=device, run_dir=tmp_path / "run")
    said = f"takes 8000.0 ms on cuda:0 and {on_cpu}000.0 ms on cpu, so tuning runs on {chosen}" in caplog.text
    assert said == (device == "auto") and model.card.config["tuning"]["steps"] == steps
    assert lsr_torch.load_config(tmp_path / "run/config.yaml").tuning.steps == steps

    (tmp_path / "run/steps/tuning.safetensors").unlink()
    resumed = lsr_torch.train(data=images, **options, device=device, run_dir=tmp_path / "run", resume=True)
    assert tuned_on == [chosen] * 2 and resumed.card.config == model.card.config
    torch.testing.assert_close(resumed.state_dict(), model.state_dict(), rtol=0, atol=0)
