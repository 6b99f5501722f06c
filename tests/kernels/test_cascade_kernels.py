"""Whole cascades on the CPU: gradients, and results that do not depend on how the work is cut up."""

import copy
from itertools import pairwise

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lsr_torch
from lsr_torch.devices import thread_count
from lsr_torch.errors import UsageError
from lsr_torch.kernels.cpu.cascade.integers import strips
from lsr_torch.kernels.cpu.cascade.integers.packed import packed
from lsr_torch.kernels.cpu.cascade.integers.stream import END, Trace, stream
from lsr_torch.kernels.cpu.cascade.memory import Memory, arena_pool

from .cascades import cascades, sizes
from .stage_steps import assert_within

INT16 = {"shared_structure": True, "int16": True}
SPARSE = [{"lattice": "quarters", "flat": 0}, {"lattice": "chequerboard", "flat": 6, "trees": 1}, {"depth": 5}]


def two_crops(photo, height, width):
    return torch.cat([photo[:, :1, top : top + height, 200 : 200 + width] for top in (100, 300)])


def gradients(network, lr, kernels):
    lr = lr.clone().requires_grad_()
    output = network(lr, kernels)
    pushed = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    return torch.autograd.grad(output, [lr, *(p for p in network.parameters() if p.requires_grad)], pushed)


@given(size=sizes(36, 12), kind=st.sampled_from(["floats", "unfrozen", "int16"]), arguments=cascades())
def test_backward(random_cascade, photo, size, kind, arguments):
    model, lr = random_cascade(**arguments | (INT16 if kind == "int16" else {})), two_crops(photo, *size)
    if kind == "unfrozen":
        model.unfreeze()
    for fast, plain in zip(gradients(model.network, lr, True), gradients(model.network, lr, False), strict=True):
        assert_within("gradient", fast, plain, 1e-4 * plain.abs().max() + 1e-7)


def test_gradients_have_the_same_bits_on_any_threads(random_cascade, photo):
    model, lr = random_cascade(carry=1, stages=SPARSE, **INT16), two_crops(photo, 70, 70)
    for network in (model.network, copy.deepcopy(model).unfreeze().network):
        with thread_count(1):
            expected = gradients(network, lr, True)
        with thread_count(3):
            assert all(map(torch.equal, gradients(network, lr, True), expected))


@settings(max_examples=60)
@given(
    arguments=cascades(),
    size=sizes(150, 20),
    band=st.integers(1, 9),
    cuts=st.sets(st.integers(1, 149), max_size=5),
    taken_over=st.booleans(),
)
def test_any_strips_and_bands_give_the_bits_of_one_band(random_cascade, photo, arguments, size, band, cuts, taken_over):
    """With low bands the window slides, and with a dirty window any row that is read too soon shows."""
    network, lr = random_cascade(**arguments | INT16).network, two_crops(photo, *size)[:1]
    model = packed(network.start.weight, [stage.tables() for stage in network.stages], network.spec)

    def enlarged(edges, band, byte):
        output, memory = np.full((1, size[0] * network.scale, size[1] * network.scale), np.nan, np.float32), Memory()

        def cut_short(image, strip, *others):
            strip.claim[END] = last  # As another thread would, after this one has planned for more.
            stream(image, strip, *others)
            assert np.isnan(output[0, last * network.scale :]).all()

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(strips, "band_rows", lambda width: band)
            patch.setattr(strips, "stream", cut_short)
            for first, last in pairwise(edges):
                end = size[0] if taken_over else last
                for _ in range(2):  # The first run only allocates.
                    for array in memory._arrays.values():
                        array[:] = byte
                    strips.run_claim(
                        lr[:, 0].numpy(), np.array([first, end]), model, network.spec, memory, output, Trace()
                    )
        return torch.from_numpy(output)

    edges = [0, *sorted(cut for cut in cuts if cut < size[0]), size[0]]
    assert torch.equal(enlarged(edges, band, 0x43), enlarged([0, size[0]], 1000, 0))


@pytest.mark.parametrize(
    "arguments",
    [
        {"stages": 9, "carry": 1, "lr_window": 7, "shared_structure": True},
        {"stages": 9, "context": 0, "overlap": 0, "shared_structure": True},
        {"stages": 5, "scale": 4, "context": 9, "overlap": 4, "carry": 1} | INT16,
        {"stages": SPARSE, "scale": 3, "context": 2, "carry": 1} | INT16,
        {"stages": SPARSE * 3, "carry": 1, "start_window": 5} | INT16,
        {"stages": SPARSE},
    ],
)
@pytest.mark.parametrize("tile", [23, 34])
def test_any_threads_and_tiles_give_the_same_bits(random_cascade, photo, arguments, tile):
    model, lr = random_cascade(**arguments), two_crops(photo, 131, 75)
    with thread_count(1):
        whole = model(lr)
    with thread_count(5):
        assert torch.equal(model(lr), whole)
        model.tile = tile
        assert torch.equal(model(lr), whole)


def test_a_smooth_16_bit_ramp_stays_smooth(random_cascade):
    ramp = (30_000 + 7 * torch.arange(64.0)).expand(1, 1, 40, 64) / 65_535
    steps = lsr_torch.load("best")(ramp)[0, 0, 40, 20:-20].diff() * 65_535
    assert (steps - 3.5).abs().max() < 0.5
    network = random_cascade(carry=3, lr_window=3, **INT16).network
    assert (network(ramp, True) - network(ramp.double())).abs().max() < 0.1 / 65_535


def test_16_bits_round_less_than_a_stage_corrects(random_cascade, photo):
    network, lr = random_cascade(carry=3, lr_window=3, **INT16).network, two_crops(photo, 70, 41)
    first, exact, rounded = network(lr, stages=0), network(lr.double(), stages=1), network(lr, True, stages=1)
    assert 1e-5 < (rounded - exact).abs().median() < 0.5 * (exact - first).abs().median()
    assert torch.autograd.gradcheck(network, lr[:1, :, :4, :4].double().requires_grad_(), eps=1e-9, fast_mode=True)


@pytest.mark.parametrize("name", ["start.weight", "stages.1.basis", "stages.1.forest.leaves", "stages.0.steps"])
def test_weights_that_change_in_place_are_packed_again(random_cascade, photo, name):
    network, lr = random_cascade(**INT16).network, two_crops(photo, 20, 20)
    before = network(lr, True)
    network.state_dict()[name].numpy().reshape(-1)[:200:3] = 0  # This leaves no mark on the tensor's version.
    assert not torch.equal(network(lr, True), before)
    assert torch.equal(network(lr, True), copy.deepcopy(network)(lr, True))


@pytest.mark.parametrize("arguments", [{"scale": 3}, {"carry": 3, "lr_window": 3, "stages": SPARSE} | INT16])
def test_results_do_not_depend_on_what_memory_held(random_cascade, photo, monkeypatch, arguments):
    model, lr, array = random_cascade(**arguments), two_crops(photo, 37, 21), Memory.array

    def results(byte):
        def filled(memory, name, *shape, **options):
            is_new, made = name not in memory._arrays, array(memory, name, *shape, **options)
            if is_new:
                made.reshape(-1).view("uint8")[:] = byte
            return made

        monkeypatch.setattr(Memory, "array", filled)
        arena_pool.clear()
        unfrozen = copy.deepcopy(model).unfreeze().network
        return [model(lr), *gradients(model.network, lr, True), *gradients(unfrozen, lr, True)]

    assert all(map(torch.equal, results(0), results(255)))  # As floats, bytes of 255 are NaN.


def test_what_the_kernels_cannot_run_falls_back_or_is_refused(random_cascade, photo):
    model, lr = random_cascade(stages=[{"context": 1}, {"context": 2}]), two_crops(photo, 9, 9)[:1]
    with pytest.warns(RuntimeWarning, match="slower reference runs.*stages differ in context"):
        assert torch.equal(model(lr), model.network(lr).clamp(0, 1))
    model.backend = "numba"
    with pytest.raises(UsageError, match="numba backend cannot run a cascade whose stages differ in context"):
        model(lr)
