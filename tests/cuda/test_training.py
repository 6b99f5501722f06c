"""Training under CUDA's rules, on the simulated machine."""

import logging
import sys
import threading

import pytest
import torch
import xgboost

import lsr_torch
from lsr_torch.devices import thread_count
from lsr_torch.errors import TrainingError, UsageError
from lsr_torch.learning import ridge, xgboost_support
from lsr_torch.training.data import corpus, sampling
from lsr_torch.training.runs import memory
from lsr_torch.training.runs.journal import Journal


def same(first, second):
    return all(map(torch.equal, first.state_dict().values(), second.state_dict().values()))


def test_trains_on_the_current_gpu_as_on_the_cpu(gpu, config, images, score):
    torch.cuda.set_device(1)
    degraded = [f"degradation.{kind}_share=0.3" for kind in ("blur", "noise", "jpeg")]
    model = lsr_torch.train(config, images, val=images / "0.png", device="cuda", overrides=degraded)
    assert set(gpu.boosted_on) == {"cuda:1"} and gpu.handed_by_cupy > 4 and model.device.type == "cpu"
    on_cpu = lsr_torch.train(config, images, device="cpu", overrides=degraded)
    assert score(model) == pytest.approx(score(on_cpu), abs=0.05)


def test_a_resumed_run_with_its_samples_on_disk_ends_the_same(gpu, config, images, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(memory, f"_{config['family']}_needs", lambda *_: ({}, {"samples": 2**30}))
    gpu.free, step = 2**29, Journal.step

    def stopping(journal, name, work):
        if name in ("hard cluster 2", "stage 2"):
            raise torch.OutOfMemoryError
        return step(journal, name, work)

    with monkeypatch.context() as patch, pytest.raises(TrainingError, match=r"memory ran out in .* 2'.*--resume"):
        patch.setattr(Journal, "step", stopping)
        lsr_torch.train(config, images, run_dir=tmp_path / "run")
    with caplog.at_level(logging.INFO, "lsr_torch"):
        resumed = lsr_torch.train(config, images, run_dir=tmp_path / "run", resume=True)
    assert "GPU memory" in caplog.text and "samples on disk" in caplog.text
    assert same(resumed, lsr_torch.train(config, images))


@pytest.mark.parametrize(("device", "cuda"), [("auto", "13.0"), ("cuda", "12.8")])
def test_without_cupy_xgboost_still_uses_the_gpu(gpu, configs, images, monkeypatch, caplog, device, cuda):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    lsr_torch.train(configs["cascade" if device == "auto" else "paper"], images, device=device)
    assert set(gpu.boosted_on) == {"cuda:0"} and f"pip install cupy-cuda{cuda[:2]}x" in caplog.text


def test_an_xgboost_without_cuda_is_found_before_any_image_is_read(gpu, configs, images, caplog):
    gpu.xgboost_has_cuda = False
    with pytest.raises(UsageError, match=r"XGBoost cannot use cuda:0.*--device auto"):
        lsr_torch.train(configs["paper"], images / "missing", device="cuda")
    lsr_torch.train(configs["paper"], images)
    assert "trees grow on the CPU" in caplog.text and gpu.calls["matmul"] and not gpu.handed_by_cupy


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine with no GPU")
def test_the_real_xgboost_falling_back_to_the_cpu_is_noticed():
    way = xgboost_support.xgboost_support.__wrapped__(torch.device("cuda:0"))
    assert way.trains_on.type == "cpu" and "cannot use cuda:0" in way.problem


@pytest.mark.parametrize(
    ("release", "cuda", "package"),
    [
        ("3.2.0", "12.8", "xgboost"),
        ("3.2.0", "13.0", "xgboost-cu13"),
        ("3.4.1", "12.8", "xgboost-cu12"),
        ("3.4.1", "13.0", "xgboost"),
    ],
)
def test_the_package_named_suits_the_cuda_of_torch(gpu, monkeypatch, release, cuda, package):
    gpu.xgboost_has_cuda = False
    monkeypatch.setattr(xgboost_support.platform, "system", lambda: "Linux")
    monkeypatch.setattr(xgboost, "__version__", release)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    assert xgboost_support.xgboost_support(torch.device("cuda:0")).fix.endswith(f"pip install {package}=={release}")


def test_mps_is_refused(configs, images, monkeypatch):
    monkeypatch.setattr(torch.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.mps, "device_count", lambda: 1)
    with pytest.raises(UsageError, match=r"not on mps.*float64.*--device cpu"):
        lsr_torch.train(configs["cascade"], images, device="mps")


@pytest.mark.parametrize("module", [corpus, sampling], ids=["survey", "sampling"])
def test_images_are_decoded_side_by_side(gpu, configs, images, monkeypatch, module):
    read, together, met = module.read_luma, threading.Barrier(2, timeout=60), []

    def meeting(path):
        if not met:  # Only a second thread lets the first go on.
            met.append(together.wait())
        return read(path)

    monkeypatch.setattr(module, "read_luma", meeting)
    monkeypatch.setattr(sampling, "MIN_SHARDS", 1)
    with thread_count(3):
        lsr_torch.train(configs["cascade"], images, overrides=["stages=1", "trees=1"])
    assert len(met) == 2


def test_the_calls_that_sum_leaves_do_not_grow_with_the_leaves(gpu):
    inputs, targets = torch.ones(5000, 16, device="cuda"), torch.ones(5000, 8, device="cuda")
    calls = []
    for leaves in (2, 1024):
        reached = torch.arange(5000, device="cuda") % leaves
        gpu.calls.clear()
        assert ridge.leaf_sums(inputs, targets, reached, leaves).sum().item() == 5000 * 16 * 24
        calls.append(gpu.calls.total())
    assert calls[0] == calls[1] < 50
