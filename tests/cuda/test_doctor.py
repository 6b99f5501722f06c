import re
import shutil
import sys
from functools import partial

import pytest
import torch

from lsr_torch.doctor import checks, inference, training
from lsr_torch.doctor.findings import Finding
from lsr_torch.kernels import self_check
from lsr_torch.kernels.self_check import CheckedKernels, fallback_reason, max_programs
from lsr_torch.training.cascade.tuning import timing

CPU = torch.device("cpu")


@pytest.fixture
def brief(monkeypatch):
    """Leave out the slow checks."""
    monkeypatch.setattr(checks, "MODELS", {"fast": checks.MODELS["fast"]})
    monkeypatch.setattr(training, "RUNS", {})
    monkeypatch.setattr(
        training, "time_steps", lambda network, tuning, device, cores: 0.002 if device == CPU else 0.005
    )


def test_a_working_gpu_passes_every_check(lsr, gpu, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.delitem(checks.MODELS, "best")
    monkeypatch.setattr(training, "Tuning", partial(training.Tuning, crops=1, crop_side=16))
    monkeypatch.setattr(timing, "_MAX_SECONDS", 0)
    status, report, errors = lsr("doctor", "--device", "cuda:1")
    assert (status, report.splitlines()[-1]) == (0, "No check failed. The CUDA path works."), report + errors
    expected = [
        f"torch {torch.__version__.partition('+')[0]}",
        "cuda:1: Simulated GPU, sm_80, 24 GiB",
        "ok    v2, numba on cpu",
        "ok    fast in floats, numba on cpu",
        "ok    fast, reference on cuda:1",
        "note  Triton: is not installed",
        "note  XGBoost on cuda:1: grows trees there, but CuPy is not installed",
        "ok    training a cascade on cuda:1",
        "ok    fine-tuning fast on cuda:1",
        "ok    training the paper's model on cuda:1",
    ]
    assert [line for line in expected if line not in report] == []
    assert re.search(r"a step of tuning fast on cuda:1: [\d.]+ ms on cuda:1 and [\d.]+ ms on cpu", report)


def test_a_check_that_raises_fails_with_a_fix_and_the_others_still_run(lsr, gpu, brief, monkeypatch):
    def exhausted(*arguments):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(inference, "check_gradient", exhausted)
    gpu.xgboost_has_cuda = False
    status, report, _ = lsr("doctor")
    assert status == 1 and "3 of 7 checks failed" in report
    assert "5.0 ms on cuda:0 and 2.0 ms on cpu, for 8 crops, so --device auto would tune on the CPU" in report
    assert "Fix: free the GPU's memory" in report and "FAIL  XGBoost on cuda:0" in report


@pytest.mark.parametrize(
    ("device", "driver", "built_for", "status", "words"),
    [
        ("auto", None, "13.0", 0, "The CUDA path was not checked"),
        ("auto", "nvidia-smi", None, 1, "Fix: install a CUDA build of PyTorch"),
        ("cuda", None, "13.0", 1, "Fix: nvidia-smi must list a GPU and CUDA 13"),
        ("gpu", None, "13.0", 2, "Devices"),
    ],
)
def test_without_a_gpu(lsr, brief, monkeypatch, device, driver, built_for, status, words):
    monkeypatch.setattr(checks, "_inference", lambda device: [("kernels", lambda: Finding("ok", "left out"))])
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.version, "cuda", built_for)
    monkeypatch.setattr(shutil, "which", lambda name: driver)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    code, report, _ = lsr("doctor", "--device", device)
    assert code == status and words in report


def test_triton_without_a_compiler_fails_each_time_it_is_asked(monkeypatch):
    pytest.importorskip("triton")

    def compiling(*arguments):
        raise RuntimeError("Failed to find C compiler. Please specify via CC environment variable")

    monkeypatch.setattr("lsr_torch.kernels.triton.cascade.run_cascade", compiling)
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    for _ in range(2):
        finding = inference.check_kernels(checks.MODELS["fast"], CPU, "triton")
        assert finding.status == "FAIL" and "reference runs instead" in finding.detail and "gcc" in finding.fix


def test_kernels_that_are_a_little_wrong_fail():
    def spoilt(backend, **options):
        model = checks.MODELS["fast"](backend=backend, **options)
        model.network.stages[-1].steps *= 1 if backend == "torch" else 0.8
        return model

    assert inference.check_kernels(spoilt, CPU, "numba").status == "FAIL"


def test_one_nan_fails_a_comparison():
    result = torch.zeros(1, 1, 64, 64)
    result[..., 5, 7] = torch.nan
    assert inference._compare(result, torch.zeros_like(result)).status == "FAIL"


def test_a_fault_in_reused_scratch_memory_is_caught(monkeypatch):
    def kernels(image):
        blocks = image.numel() // 128
        return image + (max_programs(blocks) < blocks)

    monkeypatch.setattr(self_check, "_verdicts", {})
    image = torch.zeros(1, 1, 64, 64)
    with pytest.warns(RuntimeWarning, match="differ"):
        assert "differ" in fallback_reason(lambda: CheckedKernels("faulty", kernels, torch.clone, None, 1)(image))
    assert fallback_reason(lambda: CheckedKernels("sound", torch.clone, torch.clone, None, 1)(image)) is None
    assert max_programs(100) == 100
