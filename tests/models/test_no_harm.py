"""The shipped cascades that train on patterns do no harm to them, and their lattices leave no mark."""

import numpy as np
import pytest
import torch
from PIL import Image

import lsr_torch
from lsr_torch.imaging.colour import WHITE, round_to_8_bits
from lsr_torch.imaging.resize import enlarge, shrink
from lsr_torch.models.shipped import SHIPPED


def learns_patterns(name, scale):
    tuning = getattr(lsr_torch.load_config(name if scale == 2 else f"{name}_x{scale}"), "tuning", None)
    return bool(tuning and tuning.patterns)


MODELS = [(name, scale) for name, scales in SHIPPED.items() for scale in scales if learns_patterns(name, scale)]
pytestmark = pytest.mark.parametrize(("name", "scale"), MODELS)

SIDE = 48
Y, X = np.indices((SIDE, SIDE))
PURE = np.indices((2, 2, 2)).reshape(3, -1).T
BLACK_AND_WHITE = (0, 0, 0), (1, 1, 1)
# The first two pairs are of equal luma.
PAIRS = [((1, 0, 0), (0, 0.51, 0)), ((1, 0, 1), (0, 0.7, 0)), ((0, 0, 1), (1, 1, 0)), ((1, 0, 0), (1, 1, 1))]


def blocks(values, size):
    return values.repeat(size, 0).repeat(size, 1)[:SIDE, :SIDE]


def masks():
    """A chequer, lines, hatching, matrix codes, a bar code, and ordered and diffused dither."""
    bits, ramp = np.random.default_rng(0).integers(2, size=(SIDE, SIDE)), (X + Y) / (2 * SIDE)
    bayer = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]])[Y % 4, X % 4] / 16
    diffused = np.array(Image.fromarray((ramp * WHITE).astype(np.uint8)).convert("1"))
    found = (Y + X) % 2, X % 2, (Y + X) % 3 == 0, (Y + X) % 4 == 0, bits, blocks(bits, 2), bits[0, X], ramp > bayer
    return [mask.astype(int) for mask in (*found, diffused)]


def colour_tiles():
    random = np.random.default_rng(0)
    for size in (2, 4, 8):
        yield blocks(PURE[[1, 4, 2, 6]][(Y + X) % 4], size)
        yield blocks(PURE[random.integers(len(PURE), size=(SIDE, SIDE))], size)
        yield blocks(random.random((SIDE, SIDE, 3)), size)


def colour_patterns():
    return [np.array(pair)[mask] for mask in masks() for pair in (BLACK_AND_WHITE, *PAIRS)]


def grey_patterns():
    return [np.array(pair)[mask, None] for mask in masks() for pair in ((0, 1), (0.25, 0.75), (0.45, 0.6))]


def as_batch(pictures):
    return round_to_8_bits(torch.from_numpy(np.stack(list(pictures))).permute(0, 3, 1, 2).float())


@pytest.mark.parametrize(("pictures", "levels"), [(colour_tiles, 3), (colour_patterns, 12), (grey_patterns, 12)])
def test_a_pattern_shrinks_back_to_itself_about_as_well_as_from_lanczos(name, scale, pictures, levels):
    lr = as_batch(pictures())
    ours, lanczos = (
        (shrink(large.clamp(0, 1), scale, "box") - lr).abs().mean((1, 2, 3)) * WHITE
        for large in (lsr_torch.load(name, scale)(lr), enlarge(lr, scale, "lanczos"))
    )
    assert (ours - lanczos).max() <= levels


def test_a_chequer_does_not_turn_into_diagonal_stripes(name, scale):
    """A chequer is the sum of two sets of stripes, one along each diagonal, and they must stay about equal."""
    output = lsr_torch.load(name, scale)(as_batch([(Y + X)[..., None] % 2]))
    spectrum = torch.fft.fft2(output[0, 0].clamp(0, 1)).abs()
    falling, rising = spectrum[SIDE // 2, SIDE // 2], spectrum[SIDE // 2, -SIDE // 2]
    assert 0.8 < falling / rising < 1.25


def test_a_smooth_area_and_a_straight_edge_show_no_lattice(name, scale):
    """Neither changes from row to row, so the lattice shows as a difference between even and odd rows of cells."""
    ramp, edge = X / SIDE, 0.3 + 0.4 * np.clip((X - 23.3) / 1.5, 0, 1)
    output = lsr_torch.load(name, scale)(as_batch([ramp[..., None], edge[..., None]]))[..., 8 * scale : -8 * scale, :]
    ripple = (output[..., scale:, :] - output[..., :-scale, :]).abs().amax((1, 2, 3)) * WHITE
    assert ripple[0] <= 1.5 and ripple[1] <= 4
