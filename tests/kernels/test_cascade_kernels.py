"""The cascade's forward and backward kernels against the reference, at any size."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lsr_torch
from lsr_torch.devices import thread_count
from lsr_torch.kernels.cpu.cascade.memory import Memory, spare

SIZES = {
    "scale": st.integers(2, 5),
    "context": st.integers(0, 6),
    "overlap": st.integers(0, 2),
    "coefficients": st.sampled_from([16, 32, 48]),
    "components": st.sampled_from([8, 16, 24, 32]),
    "depth": st.integers(1, 7),
    "flat": st.sampled_from([0.0, 4.0]),
    "carry": st.integers(0, 3),
    "lr_window": st.sampled_from([1, 3, 5, 7]),
    "shared_structure": st.booleans(),
}


def two_crops(photo, height, width):
    return torch.cat([photo[:, :1, top : top + height, 200 : 200 + width] for top in (100, 300)])


def gradients(network, lr, kernels):
    lr = lr.clone().requires_grad_()
    output = network(lr, kernels)
    pushed = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    return torch.autograd.grad(output, [lr, *(p for p in network.parameters() if p.requires_grad)], pushed)


@given(size=st.tuples(st.integers(1, 70), st.integers(1, 70)), **SIZES)
def test_forward(random_cascade, photo, size, **sizes):
    network, lr = random_cascade(**sizes).network, two_crops(photo, *size)
    # A value within rounding of a threshold may take the other branch.
    assert ((network(lr, True) - network(lr)).abs() > 1e-4).float().mean() <= 0.02


@given(size=st.tuples(st.integers(1, 36), st.integers(1, 12)), unfrozen=st.booleans(), **SIZES)
def test_backward(random_cascade, photo, size, unfrozen, **sizes):
    model, lr = random_cascade(**sizes), two_crops(photo, *size)
    if unfrozen:
        model.unfreeze()
    for fast, plain in zip(gradients(model.network, lr, True), gradients(model.network, lr, False), strict=True):
        assert (fast - plain).norm() <= 2e-3 * plain.norm() + 1e-6


def test_gradients_have_the_same_bits_on_any_threads(random_cascade, photo):
    network, lr = random_cascade(carry=1, shared_structure=True).unfreeze().network, two_crops(photo, 70, 40)
    with thread_count(1):
        expected = gradients(network, lr, True)
    with thread_count(3):
        assert all(map(torch.equal, gradients(network, lr, True), expected))


@pytest.mark.parametrize(("scale", "context", "overlap"), [(2, 1, 1), (2, 0, 0), (3, 2, 1), (4, 9, 4)])
def test_reach_covers_a_shared_structure(random_cascade, photo, scale, context, overlap):
    sizes = {"scale": scale, "context": context, "overlap": overlap}
    model, lr = (
        random_cascade(stages=9, carry=1, lr_window=7, shared_structure=True, **sizes),
        photo[..., 90:170, 200:209],
    )
    whole = model(lr)
    model.tile = 9
    assert torch.equal(model(lr), whole)


def test_a_smooth_16_bit_ramp_stays_smooth(random_cascade):
    ramp = (30_000 + 7 * torch.arange(64.0)).expand(1, 1, 40, 64) / 65_535
    steps = lsr_torch.load("best")(ramp)[0, 0, 40, 20:-20].diff() * 65_535
    assert (steps - 3.5).abs().max() < 0.5
    network = random_cascade(carry=3, lr_window=3, shared_structure=True, int16=True).network
    assert (network(ramp, True) - network(ramp.double())).abs().max() < 0.1 / 65_535


@pytest.mark.parametrize(
    "sizes",
    [
        {"carry": 3, "lr_window": 3, "depth": 7},
        {"scale": 3, "carry": 1, "components": 16, "context": 2, "trees": 1},
        {"scale": 4, "coefficients": 32, "components": 24, "overlap": 2, "trees": 3, "lr_window": 1, "depth": 9},
    ],
)
def test_16_bit_kernels_round_exactly_as_the_reference(random_cascade, photo, sizes):
    network = random_cascade(shared_structure=True, int16=True, stages=5, **sizes).network
    for size, gain in (((1, 1), 1), ((3, 37), 3), ((70, 41), 1)):
        lr = two_crops(photo, *size) * gain
        # One value that was rounded the other way would change the steps of all the pixels around it.
        assert ((network(lr, True) - network(lr)).abs() > 1e-5).float().mean() < 0.05
    first, exact, rounded = network(lr, stages=0), network(lr.double(), stages=1), network(lr, stages=1)
    assert 1e-5 < (rounded - exact).abs().median() < 0.5 * (exact - first).abs().median()


def test_16_bit_stages_pass_the_floats_gradient(random_cascade, photo):
    network, lr = (
        random_cascade(carry=3, lr_window=3, shared_structure=True, int16=True).network,
        two_crops(photo, 30, 21),
    )
    (fast,), (plain,) = gradients(network, lr, True), gradients(network, lr, False)
    assert (fast - plain).norm() <= 2e-3 * plain.norm()
    assert torch.autograd.gradcheck(network, lr[:1, :, :4, :4].double().requires_grad_(), eps=1e-9, fast_mode=True)


def test_16_bit_stages_give_the_same_bits_on_any_threads_and_tiles(random_cascade, photo):
    model, lr = random_cascade(carry=3, lr_window=3, shared_structure=True, int16=True), two_crops(photo, 150, 60)
    with thread_count(1):
        whole = model(lr)
    model.tile = 23
    with thread_count(3):
        assert torch.equal(model(lr), whole)


@pytest.mark.parametrize("sizes", [{"scale": 3}, {"carry": 3, "lr_window": 3, "shared_structure": True, "int16": True}])
def test_results_do_not_depend_on_what_memory_held(random_cascade, photo, monkeypatch, sizes):
    model, lr, array = random_cascade(**sizes), two_crops(photo, 37, 21), Memory.array

    def results(byte):
        def filled(memory, name, *shape, **options):
            is_new, made = name not in memory._arrays, array(memory, name, *shape, **options)
            if is_new:
                made.reshape(-1).view("uint8")[:] = byte
            return made

        monkeypatch.setattr(Memory, "array", filled)
        spare.clear()
        unfrozen = copy.deepcopy(model).unfreeze().network
        return [model(lr), *gradients(model.network, lr, True), *gradients(unfrozen, lr, True)]

    assert all(map(torch.equal, results(0), results(255)))  # As floats, bytes of 255 are NaN.
