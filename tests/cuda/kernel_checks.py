"""The Triton kernels against the reference, on a GPU or, with TRITON_INTERPRET=1, on the CPU.

Triton reads that variable when it is imported, so test_kernels.py runs this file in a process of its own.
"""

import copy
import os
import pickle

import numpy as np
import pytest
import torch
from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

import lsr_torch
from lsr_torch.kernels import self_check
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.kernels.triton import cascade, launch, paper
from lsr_torch.models import tiling
from lsr_torch.models.cascade.operator import tiled_reference
from lsr_torch.models.paper import padded_ilr
from lsr_torch.models.paper.operator import tiled_reference as branch_reference

DEVICE = torch.device("cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda")
KERNELS = uses_kernels("triton", DEVICE)

# Falling back would make every comparison pass.
pytestmark = pytest.mark.filterwarnings("error:.*Triton kernels:RuntimeWarning")


@pytest.fixture(autouse=True)
def within_bounds(monkeypatch):
    """Fail on an access outside a kernel's tensors. The interpreter would let it pass, but a GPU might not recover."""
    spans, call = [], GridExecutor.__call__

    def launch_kernel(self, *given, **named):
        tensors = [value for value in (*given, *named.values()) if isinstance(value, torch.Tensor)]
        spans[:] = [(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors]
        call(self, *given, **named)

    def guarded(access, mask_position):
        def run(self, pointers, *rest, **named):
            used = pointers.data[np.broadcast_to(rest[mask_position].data, pointers.data.shape).astype(bool)]
            if used.size:
                lowest, highest = used.min(), used.max()
                assert any(start <= lowest and highest < end for start, end in spans)
            return access(self, pointers, *rest, **named)

        return run

    monkeypatch.setattr(GridExecutor, "__call__", launch_kernel)
    for name, mask_position in (("create_masked_load", 0), ("create_masked_store", 1)):
        monkeypatch.setattr(InterpreterBuilder, name, guarded(getattr(InterpreterBuilder, name), mask_position))


@pytest.fixture
def lr(photo):
    return photo[..., 112:126, 170:187].to(DEVICE)


@pytest.fixture
def model(tiny_file):
    return lsr_torch.load(tiny_file, device=DEVICE, backend="triton")


@pytest.fixture
def reference(tiny_file):
    return lsr_torch.load(tiny_file, device=DEVICE, backend="torch")


@pytest.fixture
def replace_kernels(monkeypatch):
    """Start with no verdicts, and put a function of the right result in the kernels' place."""
    monkeypatch.setattr(self_check, "_verdicts", {})

    def replace(change):
        monkeypatch.setattr(cascade, "run_cascade", lambda *given: change(tiled_reference(*given)))
        monkeypatch.setattr(paper, "predict_branch", lambda *given: change(branch_reference(*given)))

    return replace


def with_random_weights(family, **sizes):
    torch.manual_seed(0)
    network = lsr_torch.LSR(family, **sizes).network
    fills = {
        "features": lambda tensor: tensor.random_(sizes.get("coefficients", 3) + 16),
        "thresholds": lambda tensor: tensor.random_(100, 160),
        "leaves": lambda tensor: tensor.random_(-128, 128),
        "basis": lambda tensor: tensor.normal_(0, len(tensor) ** -0.5),
        "steps": lambda tensor: tensor.uniform_(0, 1e-3),
        "decoder": lambda tensor: tensor.normal_(0, 0.3),
        "centroids": lambda tensor: tensor.uniform_(0, 0.3),
        "selected": lambda tensor: tensor.random_(600),
        "weight": lambda tensor: tensor.uniform_().div_(tensor.sum((1, 2, 3), keepdim=True)),
    }
    for name, tensor in network.state_dict().items():
        if "bank" not in name:
            fills.get(name.rpartition(".")[2], id)(tensor)
    network.prepare()
    return network.to(DEVICE)


def assert_alike(result, expected, share=0.01):
    """A value within rounding of a threshold may take the other branch, so a few pixels may differ."""
    assert result.shape == expected.shape
    assert ((result - expected).abs() < 2e-5).float().mean() >= 1 - share


def test_trained_models_on_a_colour_image(model, reference, lr):
    assert_alike(model(lr.mT), reference(lr.mT))


def test_shipped_model(lr):
    model, reference = (lsr_torch.load("fast", device=DEVICE, backend=backend) for backend in ("triton", "torch"))
    assert (model(lr) - reference(lr)).abs().mean() < 0.01 / 255


def test_one_pixel(model, reference, lr):
    assert_alike(model(lr[..., :1, :1]), reference(lr[..., :1, :1]))


@pytest.mark.parametrize(
    "sizes",
    [(2, 0, 0, 16, 32, 1, 1), (3, 4, 2, 48, 24, 5, 4), (4, 2, 4, 32, 16, 2, 12), (8, 1, 3, 16, 8, 3, 2)],
    ids=str,
)
def test_cascade_of_any_size(sizes, lr):
    names = ("scale", "context", "overlap", "coefficients", "components", "trees", "depth")
    network = with_random_weights("cascade", flat=4, stages=1, **dict(zip(names, sizes, strict=True)))
    images = torch.cat([lr[:, :1, :9, :13], lr[:, :1, -9:, -13:]])
    result = cascade.run_cascade(images, network.start.weight, [network.stages[0].tables()], network.wiring)
    assert_alike(result, network.double()(images.double()), share=0.03)


@pytest.mark.parametrize(("scale", "carry", "lr_window", "shared"), [(2, 3, 3, True), (3, 1, 1, False)])
def test_cascade_with_carry_planes(scale, carry, lr_window, shared, lr):
    sizes = {"context": 1, "overlap": 1, "coefficients": 16, "components": 8, "trees": 2, "depth": 3, "stages": 3}
    wiring = {"scale": scale, "flat": 4, "carry": carry, "lr_window": lr_window, "shared_structure": shared}
    network, image = with_random_weights("cascade", **wiring, **sizes), lr[:, :1, :9, :13]
    result = cascade.run_cascade(image, network.start.weight, [s.tables() for s in network.stages], network.wiring)
    assert_alike(result, network(image.double()), share=0.03)


def test_cascade_in_fixed_point(lr):
    sizes = {"context": 1, "overlap": 1, "coefficients": 16, "components": 8, "trees": 2, "depth": 3, "stages": 4}
    wiring = {"scale": 2, "flat": 4, "carry": 3, "lr_window": 3, "shared_structure": True, "int16": True}
    network, image = with_random_weights("cascade", **wiring, **sizes), lr[:, :1, :9, :13]
    network.prepare()
    result = cascade.run_cascade(image, network.start.weight, [s.tables() for s in network.stages], network.wiring)
    assert (result - network(image)).abs().max() < 1e-5 < (result - network(image.double())).abs().median()


def test_the_most_trees_do_not_overflow_their_sums(lr):
    sizes = {"context": 0, "overlap": 0, "coefficients": 16, "components": 8, "trees": 256, "depth": 1}
    network = with_random_weights("cascade", scale=2, flat=0, stages=1, **sizes)
    stage, image = network.stages[0], lr[:, :1, :4, :4]
    stage.forest.leaves[:] = torch.tensor([127, -128, -128, 127] * 2)
    stage.steps /= 256
    assert_alike(
        cascade.run_cascade(image, network.start.weight, [stage.tables()], network.wiring), network(image.double())
    )


@pytest.mark.parametrize(("cell", "clusters", "trees", "depth"), [(2, 1, 1, 1), (7, 19, 35, 6), (4, 3, 2, 12)])
def test_paper_model_of_any_size(lr, cell, clusters, trees, depth):
    sizes = {"types": [1, 5], "features": 19, "clusters": clusters, "trees": trees, "depth": depth, "fusion": 1}
    network = with_random_weights("paper", scale=3, variance_threshold=20, hog_cell=cell, easy=sizes, hard=sizes)
    branch, ilr = network.hard, padded_ilr(torch.cat([lr[:, :1, :9, :13], lr[:, :1, -9:, -13:]]), 3)
    expected = branch.predict(ilr.double())
    assert expected.count_nonzero() > 100
    assert_alike(paper.predict_branch(ilr, branch.tables(), *branch.variance, cell), expected)


def test_tiles_change_nothing(model, photo):
    strip = photo[:, :1, 120:124, 160:200].to(DEVICE)
    whole = model(strip)
    model.tile = 20
    assert torch.equal(model(strip), whole)


def test_programs_that_take_several_blocks(model, reference, lr, monkeypatch):
    monkeypatch.setattr(cascade, "CELLS", 128)
    monkeypatch.setattr(paper, "SORTED_PIXELS", max(paper.SORTED_PIXELS // 2, 32))
    for module in (cascade, paper):
        monkeypatch.setattr(module, "resident_programs", lambda blocks, device: 2)
    assert_alike(model(lr), reference(lr))


def test_an_image_beyond_int32_is_refused():
    with pytest.raises(lsr_torch.errors.UsageError, match="in tiles"):
        launch.over_pixels(2**31)


def test_copies_and_traced_models_run_the_kernels_with_no_second_check(model, lr, replace_kernels):
    runs = []
    replace_kernels(lambda right: runs.append(1) or right)
    expected = model(lr)
    checked = len(runs)
    a_call = {"cascade": 1, "paper": 3}[model.network.family]
    assert checked > a_call
    for other in (
        pickle.loads(pickle.dumps(copy.deepcopy(model))),
        torch.export.export(model, (lr,)).module(),
        torch.compile(model, backend="eager", fullgraph=True),
    ):
        runs.clear()
        assert_alike(other(lr), expected)
        assert len(runs) == a_call


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda right: right.roll(1, -1), "differ"),
        (lambda right: right * torch.nan, "differ"),
        (lambda right: 1 / 0, "failed .Zero"),
    ],
    ids=["shifted", "nan", "raising"],
)
def test_faulty_kernels_give_way_to_the_reference_and_warn_once(
    model, lr, replace_kernels, monkeypatch, fault, message
):
    replace_kernels(fault)
    with pytest.warns(RuntimeWarning, match=message):
        assert torch.equal(model.network(lr[:, :1], KERNELS), model.network(lr[:, :1]))
    monkeypatch.setitem(tiling.REFERENCE_TILE, model.network.family, 20)
    assert_alike(model.network(lr[:, :1], KERNELS), model.network(lr[:, :1]))


def test_empty_trees_do_not_vouch_for_the_kernels(model, lr, replace_kernels):
    replace_kernels(lambda right: right)
    for name, tensor in model.state_dict().items():
        if name.endswith("leaves"):
            tensor.zero_()
    model(lr[..., :2, :2])
    assert not self_check._verdicts


def test_the_start_filter_alone(lr):
    network = lsr_torch.load("fast", device=DEVICE).network
    assert_alike(network(lr[:, :1], KERNELS, stages=0), network(lr[:, :1].double(), stages=0), share=0)


def test_running_out_of_memory_is_no_verdict(model, lr, replace_kernels):
    def exhausted(right):
        raise torch.OutOfMemoryError

    replace_kernels(exhausted)
    with pytest.raises(torch.OutOfMemoryError):
        model(lr)
    assert not self_check._verdicts
