"""A frame's chroma planes, for a model whose chroma follows the luma."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from lsr_torch.media.video.clip import Layout
from lsr_torch.models.chroma import Chroma
from lsr_torch.upscaling.video import upscale_video
from lsr_torch.upscaling.video.guided_chroma import enlarge_chroma
from lsr_torch.upscaling.video.resizing import resize_chroma, sited_taps

LAYOUTS = [Layout(), Layout("422", 10), Layout("444"), Layout("410", siting="topleft")]
SIZE = (21, 34)


def random_frame(layout, scale):
    """The planes of a frame, its enlarged luma, and that luma's size."""
    random, size = np.random.default_rng(0), (SIZE[0] * scale, SIZE[1] * scale)
    shapes = (SIZE, layout.chroma_size(SIZE), layout.chroma_size(SIZE), size)
    *planes, enlarged = (random.integers(layout.peak + 1, size=shape).astype(layout.dtype) for shape in shapes)
    return planes, enlarged, size


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.pixel_format)
def test_with_no_weights_it_is_interpolation(layout, scale):
    planes, enlarged, size = random_frame(layout, scale)
    result = enlarge_chroma(SimpleNamespace(chroma=Chroma([2])), planes, enlarged, layout, size, layout)
    np.testing.assert_allclose(result, np.int32(resize_chroma(planes[1:], SIZE, layout, size, layout)), atol=1)


@pytest.mark.parametrize("new_size", [(42, 68), (63, 102), (31, 59)])
@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.pixel_format)
def test_the_kernels_match_the_definition(with_chroma, layout, new_size):
    def resampled(planes, *arguments):
        rows, row_weights, columns, column_weights = sited_taps(*arguments)
        planes = (planes[..., rows, :] * row_weights[..., None]).sum(-2)
        return (planes[..., columns] * column_weights).sum(-1)

    model, (planes, enlarged, size) = with_chroma([1]), random_frame(layout, 3)
    of_luma, grey = replace(layout, chroma="444"), (layout.peak + 1) // 2
    luma = resampled(np.float64(planes[0]), SIZE, of_luma, SIZE, layout, "bilinear")
    lines = model.chroma(torch.from_numpy(np.stack([luma, *np.float64(planes[1:]) - grey])[None] / layout.peak))
    offsets, slopes = np.split(resampled(lines[0].numpy(), SIZE, layout, new_size, layout), 2)
    level = resampled(np.float64(enlarged), size, of_luma, new_size, layout, "bilinear")
    expected = (offsets * layout.peak + slopes * level + grey).clip(0, layout.peak)
    result = enlarge_chroma(model, planes, enlarged, layout, new_size, layout)
    assert np.abs(result - expected).max() < 0.51


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout.pixel_format)
def test_grey_stays_grey_and_a_flat_colour_flat(with_chroma, layout):
    (luma, cb, cr), enlarged, size = random_frame(layout, 2)
    cb[:] = cr[:] = grey = (layout.peak + 1) // 2
    assert np.all(np.equal(enlarge_chroma(with_chroma(), (luma, cb, cr), enlarged, layout, size, layout), grey))
    luma[:], enlarged[:], cb[:], cr[:] = 90, 90, 60, 200
    cb, cr = enlarge_chroma(with_chroma(), (luma, cb, cr), enlarged, layout, size, layout)
    assert (np.unique(cb).tolist(), np.unique(cr).tolist()) == ([60], [200])


@pytest.mark.parametrize(("siting", "left"), [("center", 0.5), ("left", 0.0)])
def test_a_colour_edge_becomes_as_sharp_as_the_lumas(siting, left):
    def planes(scale):
        luma = np.where(np.arange(32 * scale) < 15 * scale, 60, 180)
        at_samples = np.convolve(np.pad(luma, 2, "edge"), [1, 3, 3, 1] if left else [0, 2, 4, 2], "valid")[1::2] / 8
        rows = luma, 60 + at_samples / 2, 220 - at_samples / 2
        return [np.tile(row.round(), (len(row) // 4, 1)).astype(np.uint8) for row in rows]

    layout, small, large, stage = Layout(siting=siting), planes(1), planes(4), Chroma([])
    stage.weights[0, 5, -1] = 1  # The slopes are the plain regression's, which nothing damps.
    stage.log_squares[0, 2] = -8
    result = enlarge_chroma(SimpleNamespace(chroma=stage), small, large[0], layout, large[0].shape, layout)
    plain = resize_chroma(small[1:], small[0].shape, layout, large[0].shape, layout)
    errors = [np.abs(np.int32(chroma) - large[1:]).max() for chroma in (result, plain)]
    assert errors[0] <= 3 < 15 < errors[1]


def test_planes_that_shrink_are_only_resized(with_chroma):
    layout, size = Layout(), (14, 20)
    planes, enlarged, _ = random_frame(layout, 2)
    result = enlarge_chroma(with_chroma(), planes, enlarged, layout, size, layout)
    np.testing.assert_array_equal(result, resize_chroma(planes[1:], SIZE, layout, size, layout))


def test_a_clip_gets_other_chroma_and_the_same_luma(with_chroma, make_clip, read, tmp_path):
    source, model = make_clip(), with_chroma()
    upscale_video(source, tmp_path / "followed.mkv", model, codec="ffv1", progress=False)
    model.chroma = None
    upscale_video(source, tmp_path / "plain.mkv", model, codec="ffv1", progress=False)
    for followed, plain in zip(*(read(tmp_path / name).planes for name in ("followed.mkv", "plain.mkv")), strict=True):
        assert [np.array_equal(*pair) for pair in zip(followed, plain, strict=True)] == [True, False, False]
