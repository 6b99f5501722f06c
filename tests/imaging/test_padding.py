import numpy as np
import torch
from hypothesis import given
from hypothesis.strategies import integers

from lsr_torch.imaging.padding import mirror, pad_symmetric


def test_mirror_repeats_the_edge():
    assert mirror(torch.arange(-4, 8), 3).tolist() == [2, 2, 1, 0, 0, 1, 2, 2, 1, 0, 0, 1]


@given(integers(1, 6), integers(1, 6), integers(0, 15))
def test_padding_is_numpys_even_beyond_the_image(height, width, margin):
    image = torch.arange(2 * height * width).view(2, height, width)
    expected = np.pad(image.numpy(), ((0, 0), (margin, margin), (margin, margin)), mode="symmetric")
    assert np.array_equal(pad_symmetric(image, margin), expected)
