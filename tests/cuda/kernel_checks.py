"""The Triton kernels against the reference, on a GPU or, with TRITON_INTERPRET=1, on the CPU.

Triton reads that variable when it is imported, so test_kernels.py runs this file in a process of its own.
"""

import copy
import pickle

import pytest
import torch
import triton
import triton.language as tl

import lsr_torch
from lsr_torch.kernels import self_check
from lsr_torch.kernels.triton import cascade, launch, paper
from lsr_torch.kernels.triton.slots import cell_in, count_slots, slot_of
from lsr_torch.models import tiling
from lsr_torch.models.cascade.operator import tiled_reference
from lsr_torch.models.paper import padded_ilr
from lsr_torch.models.paper.operator import tiled_reference as branch_reference
from lsr_torch.stages.lattices import LATTICES, lattice_mask

from ..kernels.rounding import assert_alike
from ..kernels.stage_steps import assert_within, check_steps
from .interpreter import DEVICE, KERNELS, within_bounds  # noqa: F401
from .triton_steps import traced

# Falling back would make every comparison pass.
pytestmark = pytest.mark.filterwarnings("error:.*Triton kernels:RuntimeWarning")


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


def random_paper_network(**sizes):
    torch.manual_seed(0)
    network = lsr_torch.LSR("paper", **sizes).network
    fills = {
        "features": lambda tensor: tensor.random_(sizes["hard"]["features"]),
        "thresholds": lambda tensor: tensor.random_(100, 160),
        "leaves": lambda tensor: tensor.random_(-128, 128),
        "centroids": lambda tensor: tensor.uniform_(0, 0.3),
        "selected": lambda tensor: tensor.random_(600),
    }
    for name, tensor in network.state_dict().items():
        fills.get(name.rpartition(".")[2], id)(tensor)
    network.prepare()
    return network.to(DEVICE)


def test_trained_models_on_a_colour_image(model, reference, lr):
    assert_alike(model(lr.mT), lambda: reference(lr.mT))


def test_shipped_model(lr):
    model, reference = (lsr_torch.load("fast", device=DEVICE, backend=backend) for backend in ("triton", "torch"))
    assert_alike(model(lr), lambda: reference(lr))


def test_one_pixel(model, reference, lr):
    assert_alike(model(lr[..., :1, :1]), lambda: reference(lr[..., :1, :1]))


def assert_steps(network, image):
    """Check each step of each stage, and then the result, which the reference reaches by the kernels' decisions."""
    result, traces = traced(copy.deepcopy(network).to(DEVICE), image)
    assert_within("the result", result, check_steps(network, image.cpu(), traces), 2e-6)
    return traces


@pytest.mark.parametrize(
    "sizes",
    [
        (2, 3, 7, 0, 0, 16, 32, 1, 1, "all"),
        (3, 5, 5, 4, 2, 48, 24, 5, 4, "odd"),
        (4, 7, 3, 2, 4, 32, 16, 2, 12, "top_right"),
        (8, 7, 1, 1, 3, 16, 8, 3, 2, "all"),
    ],
    ids=str,
)
def test_each_step_of_a_stage_of_any_size(random_cascade, sizes, lr):
    names = "scale start_window lr_window context overlap coefficients components trees depth lattice"
    network = random_cascade(flat=4, stages=1, **dict(zip(names.split(), sizes, strict=True))).network
    assert_steps(network, lr[:, :1, :9, :13])


# Between them, these stages differ in all that they can.
SPARSE = [
    {"lattice": "bottom_right", "flat": 8, "lr_window": 5, "components": 16},
    {"lattice": "even", "trees": 1, "context": 2, "overlap": 2},
    {"lattice": "top_left", "flat": 0, "depth": 5, "coefficients": 32, "overlap": 0},
]


@pytest.mark.parametrize("int16", [False, True], ids=["floats", "int16"])
@pytest.mark.parametrize("stages", [2, SPARSE], ids=["dense", "sparse"])
def test_each_step_of_a_cascade(random_cascade, stages, int16, lr):
    options = {"scale": 2, "carry": 3, "shared_structure": True} if int16 else {"scale": 3, "carry": 1}
    network = random_cascade(stages=stages, flat=12, lr_window=3, int16=int16, **options).network
    height, width = (10, 13) if int16 else (9, 12)
    traces = assert_steps(network, lr[:, :1, :height, :width])
    assert len(torch.cat([trace.pose for trace in traces]).unique()) == 8
    slots = count_slots(network.spec.stages[1].lattice, height, width)
    assert 0 < len(traces[1].rows) < slots, "no cell is flat, or all are"


@triton.jit
def _number_cells(cells, slots, lattice, width, BLOCK: tl.constexpr):
    index = tl.arange(0, BLOCK)
    y, x = cell_in(index, lattice, width)
    tl.store(cells + index, y * (width + 2) + x)
    slot, on_lattice = slot_of(index // (width + 2), index % (width + 2), lattice, width)
    tl.store(slots + index, tl.where(on_lattice, slot, -1))


@pytest.mark.parametrize("lattice", LATTICES)
def test_a_lattices_cells_have_a_slot_each_and_no_others_do(lattice):
    cells, slots = torch.empty(2, 64, dtype=torch.int32, device=DEVICE)
    for height, width in ((1, 1), (1, 4), (4, 1), (4, 6)):
        _number_cells[(1,)](cells, slots, LATTICES[lattice], width, 64)
        mask, count = (
            lattice_mask(lattice, height + 2, width + 2, DEVICE).flatten(),
            count_slots(lattice, height, width),
        )
        assert cells[:count].tolist() == mask.nonzero()[:, 0].tolist()
        assert slots[: len(mask)].tolist() == (mask.cumsum(0) * mask - 1).tolist()


def test_a_batch_of_a_sparse_cascade_whose_programs_take_several_blocks(random_cascade, lr, monkeypatch):
    monkeypatch.setattr(cascade, "CELLS", 32)
    monkeypatch.setattr(cascade, "resident_programs", lambda blocks, device: 1)
    network = random_cascade(stages=1, lattice="bottom_left").network.to(DEVICE)
    images = torch.cat([lr[:, :1, :9, :13], lr[:, :1, -9:, -13:]])
    result = cascade.run_cascade(images, network.start.weight, [network.stages[0].tables()], network.spec)
    assert_alike(result, lambda: network(images))


def test_the_most_trees_do_not_overflow_their_sums(random_cascade, lr):
    network = random_cascade(flat=0, stages=1, context=0, overlap=0, trees=256, depth=1).network.to(DEVICE)
    stage, image = network.stages[0], lr[:, :1, :4, :4]
    stage.forest.leaves[:] = torch.tensor([127, -128, -128, 127] * 2)
    stage.steps /= 256
    result = cascade.run_cascade(image, network.start.weight, [stage.tables()], network.spec)
    assert_alike(result, lambda: network(image.double()))


@pytest.mark.parametrize(("cell", "clusters", "trees", "depth"), [(2, 1, 1, 1), (7, 19, 35, 6), (4, 3, 2, 12)])
def test_paper_model_of_any_size(lr, cell, clusters, trees, depth):
    sizes = {"types": [1, 5], "features": 19, "clusters": clusters, "trees": trees, "depth": depth, "fusion": 1}
    network = random_paper_network(scale=3, variance_threshold=20, hog_cell=cell, easy=sizes, hard=sizes)
    branch, ilr = network.hard, padded_ilr(torch.cat([lr[:, :1, :9, :13], lr[:, :1, -9:, -13:]]), 3)
    result = paper.predict_branch(ilr, branch.tables(), *branch.variance, cell)
    assert result.count_nonzero() > 100
    assert_alike(result, lambda: branch.predict(ilr.double()))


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
    assert_alike(model(lr), lambda: reference(lr))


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
        assert_within("the result", other(lr), expected, 2e-5)
        assert len(runs) == a_call


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda right: right.roll(1, -1), "differ"),
        (lambda right: right.put(torch.tensor(7, device=DEVICE), right.new_tensor(torch.nan)), "differ"),
        (lambda right: 1 / 0, "failed .Zero"),
    ],
    ids=["shifted", "one nan", "raising"],
)
def test_faulty_kernels_give_way_to_the_reference_and_warn_once(
    model, lr, replace_kernels, monkeypatch, fault, message
):
    replace_kernels(fault)
    with pytest.warns(RuntimeWarning, match=message):
        assert torch.equal(model.network(lr[:, :1], KERNELS), model.network(lr[:, :1]))
    monkeypatch.setitem(tiling.REFERENCE_TILE, model.network.family, 20)
    assert_alike(model.network(lr[:, :1], KERNELS), lambda: model.network(lr[:, :1]))


def test_empty_trees_do_not_vouch_for_the_kernels(model, lr, replace_kernels):
    replace_kernels(lambda right: right)
    for name, tensor in model.state_dict().items():
        if name.endswith("leaves"):
            tensor.zero_()
    model(lr[..., :2, :2])
    assert not self_check._verdicts


def test_the_start_filter_alone(lr):
    network = lsr_torch.load("fast", device=DEVICE).network
    assert_within("start", network(lr[:, :1], KERNELS, stages=0), network(lr[:, :1].double(), stages=0), 2e-6)


def test_running_out_of_memory_is_no_verdict(model, lr, replace_kernels):
    def exhausted(right):
        raise torch.OutOfMemoryError

    replace_kernels(exhausted)
    with pytest.raises(torch.OutOfMemoryError):
        model(lr)
    assert not self_check._verdicts
