"""Chroma that follows the luma: its promises, and its kernels against its definition."""

import pytest
import torch
from torch.export import Dim
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import lsr_torch
from lsr_torch.devices import thread_count
from lsr_torch.errors import ModelFileError, UsageError
from lsr_torch.imaging import chroma
from lsr_torch.imaging.colour import LUMA_FLOOR, LUMA_SPAN, to_luma
from lsr_torch.imaging.resize import enlarge
from lsr_torch.kernels.cpu.chroma import colour, differentiable, sharing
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


@pytest.mark.parametrize(
    ("name", "planes", "clips"), [("merge", 3, ()), ("merge_lines", 4, (False,)), ("merge_lines", 4, (True,))]
)
@pytest.mark.parametrize(("scale", "size"), [(2, (1, 1)), (3, (9, 14)), (5, (2, 7)), (8, (6, 1)), (2, (3, 37))])
def test_the_merging_kernels_match_the_definition(name, planes, clips, scale, size):
    inputs = noise(2, 1, size[0] * scale, size[1] * scale), (noise(2, planes, *size) - 0.5) / 2
    ours, expected = (
        value_and_gradients(lambda *given, module=module: getattr(module, name)(*given, scale, 3.0, *clips), *inputs)
        for module in (differentiable, chroma)
    )
    assert_close(ours, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["split", "split_planes"])
def test_the_splitting_kernels_match_the_definition(name):
    image = noise(2, 3, 5, 9) * 4 - 0.5
    image[0, 1, 3, :4] = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30])
    ours, expected = (
        value_and_gradients(lambda given, module=module: torch.cat(getattr(module, name)(given, 3.0), 1), image)
        for module in (differentiable, chroma)
    )
    assert_close(ours, expected)


@pytest.mark.parametrize("channels", [1, 3])
def test_luma_keeps_every_bit_however_threads_share_it(monkeypatch, channels):
    monkeypatch.setattr(sharing, "SHORTEST_RUN", 10)
    image = noise(2, channels, 7, 11) * 400 - 50
    image[1, 0, 3, :5] = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30, -1e30])
    luma, _ = chroma.split(image, 255)
    with thread_count(3):
        assert torch.equal(colour.split_luma(image, 255), luma)
        assert torch.equal(colour.merge(luma.clone(), None, 2, 255), chroma.merge(luma, None, 2, 255))


@pytest.mark.parametrize(("spacings", "clips"), [([], False), ([3, 1], False), ([1], True)])
@pytest.mark.parametrize(("scale", "size"), [(2, (1, 1)), (2, (2, 21)), (2, (53, 75)), (3, (50, 43)), (4, (3, 2))])
def test_the_single_pass_matches_the_definition_and_the_separate_kernels(with_chroma, spacings, clips, scale, size):
    stage, image = with_chroma(spacings, clips).chroma, noise(2, 3, *size) * 3
    # The left half is so pale that no colour has to fade.
    image[..., : size[1] // 2] = image[..., : size[1] // 2] / 10 + 1.3
    luma = enlarge(chroma.split(image, 3)[0], scale)
    result = stage.add_colour(luma, image, scale, 3)
    expected = chroma.merge_lines(luma, stage(chroma.split_planes(image, 3)[1]), scale, 3, clips)
    assert_close(result, expected, rtol=0, atol=2e-5)
    lines = stage.on_numba(colour.split_planes(image, 3)[1])
    assert torch.equal(result, colour.merge_lines(luma, lines, scale, 3, clips))


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize(("threads", "widest"), [(1, 29), (4, 1000), (3, 50), (1, 1)])
def test_any_regions_give_the_same_bits(with_chroma, monkeypatch, scale, threads, widest):
    stage, image = with_chroma([2, 3]).chroma, noise(2, 3, 75, 91)
    luma = enlarge(to_luma(image), scale)
    with thread_count(1):
        expected = stage.add_colour(luma, image, scale, 1), stage.on_numba(image)
    monkeypatch.setattr(sharing, "WIDEST", widest)
    with thread_count(threads):
        assert_close((stage.add_colour(luma, image, scale, 1), stage.on_numba(image)), expected, rtol=0, atol=0)


def test_the_backends_agree_even_on_bad_pixels(with_chroma, photo, monkeypatch):
    image = photo[..., 100:130, 200:240] * 255
    image[0, 0, 3, :5] = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30, -300])
    models = [with_chroma(backend=name, pixel_range=255) for name in ("numba", "torch")]
    for model in models:  # A tree's split may rightly flip between backends, so both get the same luma.
        monkeypatch.setattr(model.network, "forward", lambda luma, kernels: enlarge(luma, 2))
    ours, expected = (model(image) for model in models)
    assert_close(ours, expected, rtol=0, atol=1e-3)
    assert 0 <= ours.min() <= ours.max() <= 255


def test_changed_weights_take_effect_at_once(with_chroma):
    model, lr = with_chroma([1]), noise(1, 3, 9, 8)
    before = model(lr)
    model.chroma.log_squares.data.add_(1)
    assert (model(lr) - before).abs().max() > 1e-3


def test_a_forward_pass_makes_no_tensor_from_host_data(with_chroma):
    """On a GPU that is a copy from the host, which a CUDA graph cannot capture."""

    class Operators(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, given=(), named=None):
            seen.add(operator)
            return operator(*given, **named or {})

    model, lr, seen = with_chroma([1], backend="torch"), noise(1, 3, 5, 6), set()
    with Operators():
        luma, planes = chroma.split_planes(lr, 1)
        chroma.merge_lines(enlarge(luma, 2), model.chroma(planes), 2, 1)
        assert torch.ops.aten.lift_fresh.default not in seen
        lr.new_tensor([1.0])
    assert torch.ops.aten.lift_fresh.default in seen


@pytest.mark.parametrize("assign", [False, True])
def test_the_state_dict_is_all_that_an_empty_stage_needs(with_chroma, assign):
    stage, planes = with_chroma([1]).chroma, noise(1, 3, 5, 6)
    assert set(stage.state_dict()) == {"spacings", "numerators", "log_denominators", "log_squares", "weights"}
    with torch.device("meta"):
        empty = Chroma([1])
    empty = empty if assign else empty.to_empty(device="cpu")
    empty.load_state_dict(stage.state_dict(), assign=assign)
    assert torch.equal(empty(planes), stage(planes))


def test_luma_does_not_change_even_where_colours_clip(model):
    image = noise(1, 3, 12, 10).round()
    result = model(image)
    assert_close(to_luma(result), model(to_luma(image)).clamp(LUMA_FLOOR, LUMA_FLOOR + LUMA_SPAN))
    assert (result[:, 0] - result[:, 2]).abs().mean() > 0.1


def test_clipping_keeps_the_blue_that_fading_loses_to_an_error_of_luma(model, monkeypatch):
    blue = torch.tensor([0.0, 0, 1]).view(1, 3, 1, 1).expand(1, 3, 4, 4)
    monkeypatch.setattr(model.network, "forward", lambda luma, kernels: enlarge(luma, 2) - 0.04 * LUMA_SPAN)
    for clips, left in ((False, 0.65), (True, 0.96)):
        model.chroma = Chroma([], clips)
        assert_close(model(blue), enlarge(blue, 2) * left, rtol=0, atol=0.002)


def test_grey_stays_exactly_grey(model):
    red, green, blue = model(noise(1, 1, 12, 10).expand(1, 3, -1, -1))[0]
    assert torch.equal(red, green)
    assert torch.equal(blue, green)


@pytest.mark.parametrize("rgb", [(1, 0, 0), (0.2, 0.7, 0.4), (1, 1, 0), (0, 0, 0), (1, 1, 1)])
def test_a_flat_colour_stays_flat(model, rgb):
    flat = torch.tensor(rgb).float().view(1, 3, 1, 1)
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
        def coloured(image, luma):
            return differentiable.merge_lines(luma, stage.on_numba(differentiable.split_planes(image, 1)[1]), 3, 1)

        with thread_count(threads):
            return value_and_gradients(coloured, noise(1, 3, 131, 9), noise(1, 1, 393, 27))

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


@pytest.mark.parametrize("clips", [False, True])
def test_files_and_arguments_keep_it(with_chroma, tmp_path, clips):
    model, lr = with_chroma([4, 1], clips), noise(1, 3, 6, 7)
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
