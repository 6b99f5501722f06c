from pathlib import Path

import pytest
import torch

from lsr_torch.evaluation.crops import side_by_side
from lsr_torch.evaluation.datasets import Sample
from lsr_torch.evaluation.protocol import Protocol, Score
from lsr_torch.media import read_image

GAP, SIDE, ZOOM = 6, 16, 16


@pytest.fixture
def sample():
    """Flat grey, with noise in one square."""
    hr = torch.full((1, 1, 48, 64), 0.5)
    hr[..., 24:40, 40:56] = torch.rand(SIDE, SIDE, generator=torch.Generator().manual_seed(0))
    return Sample(Path("a.png"), hr, hr, Protocol().make_lr(hr))


def draw(sample, name="inverse", corner=None):
    return side_by_side(sample, {name: 1 - sample.hr}, {name: Score(1, 0)}, SIDE, corner)


def panel(picture, index):
    left = GAP + index * (SIDE * ZOOM + GAP)
    return picture[0, GAP : GAP + SIDE * ZOOM : ZOOM, left : left + SIDE * ZOOM : ZOOM]


def test_the_panels_show_the_busiest_square(sample):
    picture = draw(sample)
    assert torch.equal(panel(picture, 0)[::2, ::2], sample.lr[0, 0, 12:20, 20:28])
    assert torch.equal(panel(picture, 1), 1 - sample.hr[0, 0, 24:40, 40:56])
    assert torch.equal(panel(picture, 2), sample.hr[0, 0, 24:40, 40:56])


def test_a_corner_is_moved_inside_the_image(sample):
    assert torch.equal(panel(draw(sample, corner=(37, 999)), 2), sample.hr[0, 0, -SIDE:, 37:53])


def test_any_name_is_drawn_in_its_own_caption(sample):
    plain, odd = draw(sample), draw(sample, "$\\frac{写真\n\udcff" * 9 + "$")
    _, rows, columns = (plain != odd).nonzero().T
    assert rows.min() >= GAP + SIDE * ZOOM
    assert columns.min() // (SIDE * ZOOM + GAP) == (columns.max() - GAP) // (SIDE * ZOOM + GAP) == 1


def test_demo_writes_a_colour_picture_and_beats_bicubic(lsr, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, stdout, _ = lsr("demo")
    psnr = {row.split()[0]: float(row.split()[1]) for row in stdout.splitlines()[1:3]}
    assert status == 0 and psnr["bicubic"] == 31.70 and psnr["best"] > 33.5
    picture = read_image(tmp_path / "lsr_demo.png")
    model, original = picture[:, GAP : GAP + 288, GAP:].chunk(4, dim=-1)[2:]
    assert (model - original).abs().mean() < 0.04 and (original[0] - original[2]).abs().mean() > 0.2
