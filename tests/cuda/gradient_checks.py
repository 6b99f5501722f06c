"""Tuning and the layer's gradient by the Triton kernels, against the CPU's kernels.

Like kernel_checks.py, this runs on a GPU or under the interpreter, where tuning gets the simulated machine.
"""

import copy

import pytest
import torch
from tqdm import tqdm
from triton.runtime.interpreter import GridExecutor

import lsr_torch
from lsr_torch.imaging.resize import shrink
from lsr_torch.kernels import self_check
from lsr_torch.kernels.triton import cascade
from lsr_torch.kernels.triton.gradient import passes
from lsr_torch.models.cascade import operator
from lsr_torch.training.cascade.fine_tuning import starting_point
from lsr_torch.training.cascade.tuning import loss
from lsr_torch.training.cascade.tuning.devices import for_device
from lsr_torch.training.cascade.tuning.gpu import gradients as on_gpu
from lsr_torch.training.cascade.tuning.gpu import loss as gpu_loss
from lsr_torch.training.cascade.tuning.gradients import TABLES, ByAutograd, ByKernels
from lsr_torch.training.cascade.tuning.loop import tune
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.data.corpus import survey, training_files
from lsr_torch.training.runs.job import Job
from lsr_torch.training.runs.journal import Journal
from lsr_torch.training.runs.workers import Workers

from .interpreter import DEVICE, KERNELS, within_bounds  # noqa: F401
from .simulated_gpu import simulated_gpu
from .triton_steps import poisoned

pytestmark = pytest.mark.filterwarnings("error:.*(Triton kernels|CUDA graph):RuntimeWarning")

SPARSE = [{"lattice": "top_right", "depth": 6, "trees": 1}, {"lattice": "odd", "flat": 8, "trees": 3}]


@pytest.fixture
def nothing_unwritten_is_read(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "new_empty", poisoned)


@pytest.fixture
def machine():
    if DEVICE.type == "cuda":
        yield None
        return
    with simulated_gpu(triton=True) as simulated:
        yield simulated


@pytest.fixture
def device(machine):
    """On the simulated machine this is not the current GPU, which a kernel's launch must then see to."""
    return torch.device("cuda:1") if machine else DEVICE


@pytest.fixture
def unchecked(monkeypatch):
    """Leave out the check on first use, which takes as long as a test does."""
    for module in (on_gpu, operator):
        monkeypatch.setattr(module, "gradients_agree", lambda *given: True)


def assert_near(found, expected, share):
    """Bound the largest difference by a share of the largest value. NaN fails the comparison."""
    difference, largest = float((found.cpu() - expected.cpu()).abs().max()), float(expected.abs().max())
    assert found.shape == expected.shape and difference <= share * largest, f"{difference:.2g} of {largest:.2g}"


def batch_of(photo, scale, top=100):
    """Two crops that are not square, and a pattern that is allowed no drift."""
    hr = torch.cat([photo[:, :1, y : y + 11 * scale, 200 : 200 + 14 * scale] for y in (top, 300)])
    pattern = photo[:, :1, ::8, ::8][..., 20:31, :14].contiguous()
    return loss.Batch(torch.cat([shrink(hr, scale), pattern]), hr, pattern, torch.zeros_like(pattern))


def tables(network):
    return [stage.tables() for stage in network.stages]


@pytest.mark.parametrize(("scale", "patterns"), [(2, 0), (3, 2)])
def test_the_loss(scale, patterns):
    torch.manual_seed(0)
    hr, inputs = torch.rand(2, 1, 9 * scale, 12 * scale), torch.rand(2 + patterns, 1, 9, 12)
    # Lines in each direction, which are symmetric about a column and about a row.
    inputs[2:3, ..., :7], inputs[3:, :, :7] = inputs[2:3, ..., :1].clone(), inputs[3:, :, :1].clone()
    batch = loss.Batch(inputs, hr, inputs[2:], torch.rand_like(inputs[2:]) * 60)
    # Errors of two sizes, a pattern that drifts by about what it is allowed, and one that runs away.
    noise = torch.randn(4, *hr.shape[1:]) * torch.tensor([0.01, 0.2, 0.4, 1])[:, None, None, None]
    output = torch.cat([hr, torch.nn.functional.interpolate(inputs, scale_factor=scale)[2:]]) + noise[: 2 + patterns]
    tuning = Tuning(weighting=0.6, error_floor=3, consistency=2)
    found = gpu_loss.loss_gradient(output.to(DEVICE), loss.Batch(*(part.to(DEVICE) for part in batch)), tuning)
    for ours, expected in zip(found, loss.loss_gradient(output, batch, tuning), strict=True):
        assert_near(ours, expected, 2e-5)


@pytest.mark.parametrize(
    ("sizes", "softness"),
    [
        ({"carry": 2, "shared_structure": True, "stages": SPARSE}, 24),
        ({"scale": 3, "coefficients": 48, "components": 24, "stages": [{"lattice": "top_left", "trees": 1}] * 2}, 12),
        ({"stages": 1, "flat": 12}, 0),
    ],
    ids=["sparse", "wide", "hard"],
)
@pytest.mark.usefixtures("nothing_unwritten_is_read")
def test_tuning_gets_the_gradients_of_the_cpu_kernels(random_cascade, photo, device, sizes, softness):
    network, tuning = random_cascade(**sizes).network, Tuning(softness=softness)
    moved, batch = copy.deepcopy(network).to(device), batch_of(photo, network.scale)
    found = on_gpu._by_triton(
        moved.start.weight, moved.spec, tuning, tables(moved), loss.Batch(*(part.to(device) for part in batch))
    )
    # The CPU's kernels round the splits' part to 16 bits, so autograd gives the closer bound.
    for kind, share in ((ByKernels, 2e-3), (ByAutograd, 1e-4)):
        expected = kind(network.start.weight, network.spec, tuning)(tables(network), batch)
        for ours, theirs in zip(found, expected, strict=True):
            assert bool(ours.thresholds.any()) == bool(softness)
            for name in TABLES:
                assert_near(getattr(ours, name), getattr(theirs, name), share)
    for ours, theirs in zip(found[-1].visits(), expected[-1].visits(), strict=True):
        assert_near(ours.float().abs(), theirs.float().abs(), 5e-3)  # A code may differ by 1, and signs are left out.


@pytest.mark.parametrize("name", ["fast", "best", None], ids=["fast", "best", "three deep stages"])
def test_a_step_is_replayed_with_no_wait_in_at_most_60_launches_a_stage(
    machine, device, random_cascade, photo, unchecked, monkeypatch, name
):
    if not machine:
        pytest.skip("only the simulated machine counts")
    monkeypatch.setattr(GridExecutor, "__call__", lambda *given, **named: None)  # No launch depends on a value.
    model = lsr_torch.load(name) if name else random_cascade(stages=3, depth=9, carry=1, shared_structure=True)
    network = model.network.rebuilt({}, int16=False).to(device)
    (learner, gradients), batch, stages = for_device(network, Tuning()), batch_of(photo, 2), tables(network)
    for number in (3, 5, 6):  # The first two warm up and capture.
        for counter in (machine.calls, machine.waits, machine.launches):
            counter.clear()
        learner.step(number, gradients(stages, batch))
    assert not machine.waits and machine.calls.keys() == {"copy_"}
    assert machine.launches["sum_by_leaf"] == len(stages) and machine.launches["addcmul_"]
    # CUDA sorts in several passes, each of which is a launch.
    launches = machine.calls.total() + machine.launches.total() + 9 * machine.launches["sort"]
    assert launches <= 60 * len(stages)


def test_a_short_run_ends_as_on_the_cpu(machine, device, random_cascade, images, score, unchecked):
    """The run is long enough for both graphs to be replayed, on new crops and at new rates."""
    start = random_cascade(stages=[{"lattice": "even"}], lr_window=3, shared_structure=True)
    tuning = {"steps": 7, "crops": 2, "crop_side": 16, "rate": 0.005, "leaf_rate": 0.02}
    config, scores = starting_point(start, {"family": "cascade", "tuning": tuning}, [])[1], []
    sources = survey(training_files([images], [], 2), 2, Workers(torch.device("cpu")))
    for where in (device, torch.device("cpu")):
        job = Job(sources, Workers(where), Journal(None, config, sources, False), tqdm(total=1, disable=True), None)
        scores.append(score(tune(job, config, copy.deepcopy(start.network).to(where), 1).cpu()))
    assert scores[0] == pytest.approx(scores[1], abs=0.03) and scores[1] > score(start) + 0.3
    assert not machine or machine.launches["sum_by_leaf"] == tuning["steps"]


@pytest.mark.parametrize(
    ("sizes", "height", "width"),
    [
        ({"carry": 1, "shared_structure": True, "int16": True, "stages": SPARSE}, 9, 12),
        (
            {"scale": 3, "start_window": 5, "stages": [{"context": 4, "overlap": 2, "lr_window": 1}, {"overlap": 0}]},
            3,
            7,
        ),
    ],
    ids=["int16", "tiny"],
)
@pytest.mark.usefixtures("nothing_unwritten_is_read")
def test_the_layers_gradient(random_cascade, photo, unchecked, monkeypatch, sizes, height, width):
    monkeypatch.setattr(cascade, "run_cascade", operator.tiled_reference)  # The forward kernels have their own checks.
    network = random_cascade(**sizes).network
    lr = torch.cat([photo[:, :1, y : y + height, 200 : 200 + width] for y in (112, 300)])
    pushed = torch.randn(
        2, 1, height * network.scale, width * network.scale, generator=torch.Generator().manual_seed(0)
    )

    def gradient(where, kernels):
        image = lr.to(where).requires_grad_()
        return torch.autograd.grad(copy.deepcopy(network).to(where)(image, kernels), image, pushed.to(where))[0]

    assert_near(gradient(DEVICE, KERNELS), gradient("cpu", False), 1e-5)


def test_an_unfrozen_layer_whose_batch_goes_in_two_passes_is_checked_and_learns(random_cascade, photo, monkeypatch):
    monkeypatch.setattr(cascade, "run_cascade", operator.tiled_reference)
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(self_check, "_PROBE_SIZE", (9, 12))
    monkeypatch.setattr(passes, "_IMAGES_PER_PASS", 1)
    model, lr = random_cascade(stages=1, lr_window=1, start_window=3).unfreeze().to(DEVICE), batch_of(photo, 2).lr[:2]
    learned = list(model.network.stages.parameters())
    found, expected = (
        torch.autograd.grad(model.network(lr.to(DEVICE), kernels).diff().square().sum(), learned)
        for kernels in (KERNELS, False)
    )
    for pair in zip(found, expected, strict=True):
        assert_near(*pair, 1e-4)
    assert list(self_check._verdicts.values()) == ["", ""]  # One forward, and one backward.


def test_tuning_checks_its_kernels_on_first_use(random_cascade, device, monkeypatch):
    monkeypatch.setattr(self_check, "_verdicts", {})
    monkeypatch.setattr(self_check, "_PROBE_SIZE", (9, 12))
    network = random_cascade(stages=1, lr_window=1).network.to(device)
    assert type(for_device(network, Tuning(patterns=1))[1]) is on_gpu.ByTriton and self_check._verdicts
