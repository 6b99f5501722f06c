"""The promises that depend on a real model."""

import numpy as np
import pytest
import tifffile

import lsr_torch
from lsr_torch.imaging.resize import shrink
from lsr_torch.upscaling import canvas, upscale_image


@pytest.fixture(scope="module")
def model():
    return lsr_torch.load("fast")


@pytest.fixture
def upscale(tmp_path, model):
    def run(pixels, **options):
        tifffile.imwrite(tmp_path / "in.tif", pixels, photometric="rgb" if pixels.ndim == 3 else None)
        upscale_image(tmp_path / "in.tif", tmp_path / "out.tif", model, **options)
        return tifffile.imread(tmp_path / "out.tif")

    return run


@pytest.mark.parametrize(
    ("dtype", "black", "white"), [("u2", 0, 4095), ("u2", 0, 65535), ("u2", 20_000, 24_000), ("f4", -3, 900)]
)
def test_deep_data_gain_as_much_as_8_bits(upscale, photo, dtype, black, white):
    hr = photo[0, 1, 60:220, 140:300]

    def psnr(dtype, black, white):
        lr = black + shrink(hr, 2).clamp(0, 1).numpy() * (white - black)
        sr = (upscale(lr.round().astype(dtype)).astype(float) - black) / (white - black)
        return -10 * np.log10(np.mean((sr - hr.numpy()) ** 2))

    assert psnr(dtype, black, white) > psnr("u1", 0, 255) - 0.05


@pytest.mark.parametrize("size", [(1, 1), (9, 14)])
@pytest.mark.parametrize(
    ("dtype", "colour"),
    [("u1", (0, 0, 0)), ("u1", (255, 255, 255)), ("u1", (9, 200, 77)), ("u2", (65535, 0, 30_001)), ("f4", (-7.5,) * 3)],
)
def test_flat_stays_flat_to_the_border(upscale, size, dtype, colour):
    assert (upscale(np.full((*size, 3), colour, dtype), scale=3) == colour).all()


def test_tiles_leave_no_seams(upscale, photo, monkeypatch):
    pixels = (photo[0, :, 100:170, 200:280].permute(1, 2, 0) * 255).round().byte().numpy()
    whole = upscale(pixels)
    monkeypatch.setattr(canvas, "TILE", 75)
    assert np.array_equal(upscale(pixels), whole)
