import numpy as np
import torch
from skimage.color import rgb2ycbcr

from lsr_torch.imaging.colour import round_to_8_bits, to_luma


def test_luma_is_scikit_images_y(photo):
    crop = photo[0, :, 330:400, 120:200]
    np.testing.assert_allclose(to_luma(crop)[0] * 255, rgb2ycbcr(crop.permute(1, 2, 0).numpy())[..., 0], atol=1e-3)


def test_black_white_and_the_primaries_have_their_bt601_levels():
    colours = torch.cat([torch.zeros(1, 3), torch.ones(1, 3), torch.eye(3)]).view(5, 3, 1, 1)
    assert (round_to_8_bits(to_luma(colours)) * 255).round().flatten().tolist() == [16, 235, 81, 145, 41]


def test_one_channel_is_luma_already():
    grey = torch.rand(2, 1, 3, 3)
    assert torch.equal(to_luma(grey), grey)


def test_rounding_clamps_and_takes_halves_upward():
    values = torch.tensor([-9, 0.49, 0.5, 2.5, 300], dtype=torch.float64) / 255
    assert (round_to_8_bits(values) * 255).round().tolist() == [0, 0, 1, 3, 255]


def test_rounding_leaves_every_level_as_it_is():
    levels = torch.arange(256) / 255
    assert torch.equal(round_to_8_bits(levels), levels)
