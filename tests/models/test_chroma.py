"""Chroma that follows the luma: its promises, and its kernels against its definition."""

import pytest
import torch
from torch.export import Dim
from torch.testing import assert_close

import lsr_torch
from lsr_torch.devices import thread_count
from lsr_torch.errors import ModelFileError, UsageError
from lsr_torch.imaging import chroma
from lsr_torch.imaging.colour import LUMA_FLOOR, LUMA_SPAN, to_luma
from lsr_torch.imaging.resize import enlarge
from lsr_torch.kernels.cpu.chroma import learning
from lsr_torch.models.chroma import Chroma

SIZES = [(1, 1), (1, 9), (7, 1), (16, 8), (61, 43)]


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(sum(shape)))


def value_and_gradients(function, *inputs):
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    result = function(*inputs)
    return result, *torch.autograd.grad(result, inputs, noise(*result.shape).to(result) - 0.5)


@pytest.fixture(params=["numba", "torch"])
def model(request, with_chroma):
    return with_chroma(backend=request.param)


@pytest.mark.parametrize("spacings", [[], [5, 2, 1], [12, 1, 12]])
@pytest.mark.parametrize("size", SIZES)
def test_the_lines_kernels_match_the_definition(with_chroma, photo, spacings, size):
    stage = with_chroma(spacings).chroma
    # The noise breaks ties, at which the measures have no one gradient.
    image = photo[..., 180 : 180 + size[0], 150 : 150 + size[1]] * 0.9 + 0.05 * noise(2, 3, *size)
    _, planes = chroma.split_planes(image, 1)
    assert_close(value_and_gradients(stage.on_numba, planes), value_and_gradients(stage, planes), rtol=1e-3, atol=5e-5)


@pytest.mark.parametrize(("name", "planes"), [("merge", 3), ("merge_lines", 4)])
@pytest.mark.parametrize(("scale", "size"), [(2, (1, 1)), (3, (9, 14)), (5, (2, 7)), (8, (6, 1))])
def test_the_merging_kernels_match_the_definition(name, planes, scale, size):
    inputs = noise(2, 1, size[0] * scale, size[1] * scale), (noise(2, planes, *size) - 0.5) / 2
    ours, expected = (
        value_and_gradients(lambda *given, module=module: getattr(module, name)(*given, scale, 3.0), *inputs)
        for module in (learning, chroma)
    )
    assert_close(ours, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["split", "split_planes"])
def test_the_splitting_kernels_match_the_definition(name):
    image = noise(2, 3, 5, 9) * 4 - 0.5
    image[0, 1, 3, :4] = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30])
    ours, expected = (
        value_and_gradients(lambda given, module=module: torch.cat(getattr(module, name)(given, 3.0), 1), image)
        for module in (learning, chroma)
    )
    assert_close(ours, expected)


def test_the_backends_agree_even_on_bad_pixels(with_chroma, photo):
    image = photo[..., 100:130, 200:240] * 255
    image[0, 0, 3, :5] = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30, -300])
    ours, expected = (with_chroma(backend=name, pixel_range=255)(image) for name in ("numba", "torch"))
    assert ((ours - expected).abs() < 0.01).float().mean() > 0.99
    assert 0 <= ours.min() <= ours.max() <= 255


def test_luma_does_not_change_even_where_colours_clip(model):
    image = noise(1, 3, 12, 10).round()
    result = model(image)
    assert_close(to_luma(result), model(to_luma(image)).clamp(LUMA_FLOOR, LUMA_FLOOR + LUMA_SPAN))
    assert (result[:, 0] - result[:, 2]).abs().mean() > 0.1


def test_grey_stays_exactly_grey(model):
    red, green, blue = model(noise(1, 1, 12, 10).expand(1, 3, -1, -1))[0]
    assert torch.equal(red, green)
    assert torch.equal(blue, green)


@pytest.mark.parametrize("colour", [(1, 0, 0), (0.2, 0.7, 0.4), (1, 1, 0), (0, 0, 0), (1, 1, 1)])
def test_a_flat_colour_stays_flat(model, colour):
    flat = torch.tensor(colour).float().view(1, 3, 1, 1)
    for height, width in ((1, 1), (5, 11)):
        assert_close(model(flat.expand(1, 3, height, width)), flat.expand(1, 3, 2 * height, 2 * width))


def test_with_no_weights_chroma_is_bicubic(model, photo):
    model.chroma, lr = Chroma([2]), photo[..., 80:112, 200:232] / 2 + 0.25
    result = model(lr)
    assert_close(result[:, 0] - result[:, 2], enlarge(lr[:, 0] - lr[:, 2], 2))


def test_tiles_and_threads_give_the_same_bits(with_chroma, photo):
    lr = photo[..., 100:230, 150:267]
    expected = with_chroma()(lr)
    for threads, tile in ((1, 37), (5, None)):
        with thread_count(threads):
            assert torch.equal(with_chroma(tile=tile)(lr), expected)


def test_threads_give_the_same_gradient(with_chroma):
    stage = with_chroma([12, 3]).chroma

    def pulled(threads):
        def colour(image, luma):
            return learning.merge_lines(luma, stage.on_numba(learning.split_planes(image, 1)[1]), 3, 1)

        with thread_count(threads):
            return value_and_gradients(colour, noise(1, 3, 131, 9), noise(1, 1, 393, 27))

    assert_close(pulled(3), pulled(1), rtol=0, atol=0)


def test_reach_covers_all_that_chroma_reads(with_chroma):
    stage = with_chroma([3, 7, 2]).chroma
    _, planes = chroma.split_planes(noise(1, 3, 1, 81).double(), 1)
    lines = enlarge(stage(planes.requires_grad_()), 2)
    (read,) = torch.autograd.grad(lines[..., 80:82].sum(), planes)
    assert (read.abs().sum((0, 1, 2)).nonzero() - 40).abs().max() == stage.reach


def test_the_layer_passes_a_gradient_and_a_second_one(with_chroma):
    lr = noise(1, 3, 9, 8) / 2 + 0.25
    ours, expected = (value_and_gradients(with_chroma(backend=name), lr) for name in ("numba", "torch"))
    assert_close(ours, expected, rtol=0, atol=1e-3)

    def curvature(function):
        planes = lr.clone().requires_grad_()
        (first,) = torch.autograd.grad(function(planes).square().sum(), planes, create_graph=True)
        return torch.autograd.grad(first.square().sum(), planes)

    stage = with_chroma([1]).chroma
    assert_close(curvature(stage.on_numba), curvature(stage), rtol=1e-3, atol=1e-3)


def test_export_with_free_sizes(with_chroma):
    model, free = with_chroma([2]), dict.fromkeys((0, 2, 3), Dim.DYNAMIC)
    program = torch.export.export(model, (noise(2, 3, 9, 11),), dynamic_shapes=(free,)).module()
    assert_close(program(noise(3, 3, 14, 5)), model(noise(3, 3, 14, 5)), rtol=0, atol=1e-4)


def test_files_and_arguments_keep_it(with_chroma, tmp_path):
    model, lr = with_chroma([4, 1]), noise(1, 3, 6, 7)
    lsr_torch.save(model, tmp_path / "model.safetensors")
    rebuilt = lsr_torch.LSR(**model.arguments)
    rebuilt.load_state_dict(model.state_dict())
    assert torch.equal(rebuilt(lr), model(lr))
    assert torch.equal(lsr_torch.load(tmp_path / "model.safetensors")(lr), model(lr))
    with pytest.raises(UsageError, match=r"weights are for chroma=\[4, 1\]"):
        lsr_torch.LSR(**model.arguments | {"chroma": [2, 1]}).load_state_dict(model.state_dict())


@pytest.mark.parametrize(
    ("name", "value", "problem"),
    [("spacings", 99, "from 1 to 12"), ("weights", torch.nan, "NaN"), ("log_squares", -200, "divide by zero")],
)
def test_damaged_weights_are_refused(with_chroma, tmp_path, name, value, problem):
    model = with_chroma()
    getattr(model.chroma, name).fill_(value)
    lsr_torch.save(model, tmp_path / "model.safetensors")
    with pytest.raises(ModelFileError, match=problem):
        lsr_torch.load(tmp_path / "model.safetensors")
