import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import lsr_torch
from lsr_torch.models.paper import Branch

from .compiling import USUAL, compiling_for, launch_a_tuning_step, resources

triton = pytest.importorskip("triton")


@pytest.mark.parametrize("interpret", ["1", pytest.param("0", marks=pytest.mark.cuda)], ids=["interpreter", "gpu"])
def test_against_the_reference(interpret):
    command = [sys.executable, "-m", "pytest", "-q", *sorted(Path(__file__).parent.glob("*_checks.py"))]
    run = subprocess.run(command, env=os.environ | {"TRITON_INTERPRET": interpret}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


@pytest.fixture
def compiled(request, monkeypatch, tmp_path):
    """The kernels that the test launches, compiled for sm_80 or for the architecture that it gives."""
    if triton.knobs.runtime.interpret:
        pytest.skip("the interpreter compiles nothing")
    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    with compiling_for(getattr(request, "param", 80)) as kernels:
        yield kernels


def assert_sound(kernels, names, variants=0, architecture=80):
    assert {kernel.name for kernel in kernels} == names
    binaries = {kernel.hash: kernel for kernel in kernels}
    assert len(binaries) == len(names) + variants, "an image size or a visiting rule got its own binary"
    for kernel in binaries.values():
        assert kernel.asm["cubin"] and f".target sm_{architecture}" in kernel.asm["ptx"]
        assert not re.search(r"\.tf32|\b(mma|atom|red)\.", kernel.asm["ptx"])
        assert kernel.metadata.shared <= 48 * 1024  # What every CUDA GPU has.


@pytest.mark.parametrize("sizes", [(2, 1, 1, 16, 8, 10, 9, 3, True, True), (3, 9, 3, 48, 24, 1, 1, 0)], ids=str)
def test_cascade_compiles_for_sm_80(compiled, sizes):
    from lsr_torch.kernels.triton.cascade import run_cascade

    names = ("scale", "context", "overlap", "coefficients", "components", "trees", "depth", "carry")
    names += ("shared_structure", "int16")
    stages = [{}, {"lattice": "quarters", "flat": 4}, {"lattice": "chequerboard", "flat": 0}]
    network = lsr_torch.LSR("cascade", flat=1, stages=stages, **dict(zip(names, sizes, strict=False))).network
    for lr in (torch.zeros(1, 1, 16, 32), torch.zeros(2, 1, 1, 7)):
        run_cascade(lr, network.start.weight, [stage.tables() for stage in network.stages], network.spec)
    assert_sound(compiled, {"pad", "start", "cell_tensors", "predict", "blend"})


@pytest.mark.parametrize("compiled", [120], indirect=True)
def test_a_tuning_step_compiles_for_sm_120_with_registers_to_spare(compiled):
    stages = [{"lattice": "quarters"}, {"lattice": "odd", "flat": 0}]
    for crops, side in ((2, 16), (1, 17)):
        launch_a_tuning_step(lsr_torch.LSR("cascade", stages=stages, **USUAL).network, crops, side)
    forward = "pad start cell_tensors describe_cells read_windows encode_rows walk_rows multiply_rows add_windows"
    backward = "measure_cells pixel_gradients find_near_splits near_splits_backward sum_by_leaf sum_by_node"
    # The backward pass has its own binary for reading windows, for adding them, and for the leaves.
    assert_sound(compiled, {*forward.split(), *backward.split()}, variants=3, architecture=120)
    for kernel in {kernel.hash: kernel for kernel in compiled}.values():
        registers, spilled = resources(kernel)
        assert registers < 255 and spilled <= 64, kernel.name


@pytest.mark.parametrize(("features", "clusters", "trees"), [(374, 8, 500), (1, 1, 1)])
def test_paper_model_compiles_for_sm_80(compiled, features, clusters, trees):
    from lsr_torch.kernels.triton.paper import predict_branch

    branch = Branch((1.0, 180.0), 7, types=[1], features=features, clusters=clusters, trees=trees, depth=6, fusion=1)
    for ilr in (torch.zeros(1, 1, 16, 32), torch.zeros(2, 1, 15, 15)):
        predict_branch(ilr, branch.tables(), *branch.variance, branch.hog.cell)
    assert_sound(compiled, {"sum_rows", "label", "_predict"})
