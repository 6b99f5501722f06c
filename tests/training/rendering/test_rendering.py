import shutil
from random import Random

import numpy as np
import pytest
from click.testing import CliRunner
from PIL import Image

from lsr_torch.cli.render import command
from lsr_torch.errors import MediaError
from lsr_torch.training.rendering.canvas import BLACK, WHITE, Canvas
from lsr_torch.training.rendering.fonts import find_fonts
from lsr_torch.training.rendering.glyphs import Rasteriser
from lsr_torch.training.rendering.pictures import PANELS, SIZE, render_picture
from lsr_torch.training.rendering.style import Style


@pytest.fixture(scope="module")
def fonts():
    return find_fonts()


def test_the_command_writes_the_series_of_its_seed(tmp_path, fonts):
    result = CliRunner().invoke(command, [str(tmp_path / "new"), "--count", "2", "--seed", "7"])
    assert result.exit_code == 0 and "2 pictures" in result.stdout
    first, second = (Image.open(tmp_path / "new" / name) for name in ("7-00000.png", "7-00001.png"))
    assert (first.size, first.mode) == (SIZE, "RGB")
    assert first.tobytes() != second.tobytes() == render_picture(7, 1, fonts).tobytes()
    assert second.tobytes() != render_picture(8, 1, fonts).tobytes()


@pytest.mark.parametrize("painter", PANELS, ids=lambda painter: painter.__name__)
def test_every_panel_paints_something_and_survives_a_sliver(painter, fonts):
    for columns, rows in ((3, 2), (280, 220)):
        canvas = Canvas(columns, rows, 1.25, Rasteriser("grey"))
        painter(canvas, Style(Random(0), fonts))
    assert (np.abs(np.diff(canvas.pixels.astype(int), axis=1)) > 20).mean() > 0.003


def test_kinds_of_antialiasing(fonts):
    def written(kind):
        canvas = Canvas(120, 24, 1, Rasteriser(kind))
        canvas.text(-2, 12, "Sphinx of quartz", fonts.families[0].regular, 13, BLACK)
        return canvas.pixels

    none, hinted, grey, lcd = map(written, ("none", "hinted", "grey", "lcd"))
    assert set(np.unique(none)) == {0, 255}
    assert [bool(np.ptp(pixels, axis=2).any()) for pixels in (hinted, grey, lcd)] == [False, False, True]
    assert (hinted < 30).sum() > (grey < 30).sum()
    assert (255 - lcd).mean() == pytest.approx((255 - grey).mean(), rel=0.02)


def test_borders_lie_on_whole_pixels():
    canvas = Canvas(30, 30, 1.5, Rasteriser("grey"))
    canvas.box(2.2, 3.1, 10.5, 9.7, WHITE, BLACK)
    assert set(canvas.pixels[10, :, 0]) == set(canvas.pixels[:, 10, 0]) == {0, 255}


def test_a_dense_screens_boxes_lie_on_logical_pixels():
    canvas = Canvas(60, 60, 3, Rasteriser("grey"), grid=3)
    with canvas.panel(1.4, 0.7, 17, 18) as panel:
        panel.box(2.2, 3.1, 10.5, 9.7, WHITE, BLACK)
    # The corners are round, so the sides are read through the middle.
    assert np.flatnonzero(canvas.pixels[27, :, 0] < 255).tolist() == [9, 10, 11, 36, 37, 38]
    assert np.flatnonzero(canvas.pixels[:, 24, 0] < 255).tolist() == [12, 13, 14, 39, 40, 41]


def test_a_density_keeps_the_logical_size(tmp_path):
    assert CliRunner().invoke(command, [str(tmp_path), "--count", "1", "--density", "1"]).exit_code == 0
    assert Image.open(tmp_path / "0-00000.png").size == (480, 320)


def test_a_folder_of_fonts(fonts, tmp_path, caplog):
    assert [family.regular.name for family in fonts.families if family.fixed_width] == ["DejaVuSansMono.ttf"]
    with pytest.raises(MediaError, match="it holds no font"):
        find_fonts([tmp_path])
    shutil.copy(fonts.families[0].regular.with_name("cmss10.ttf"), tmp_path)
    (tmp_path / "cut.ttf").write_bytes(b"not a font")
    assert len(find_fonts([tmp_path]).families) == len(fonts.families) + 1
    assert "cut.ttf: it cannot be read as a font" in caplog.text
