import logging
from pathlib import Path

import pytest
import torch
from skimage import data as samples

from lsr_torch.datasets.layouts import find_layout
from lsr_torch.datasets.lookalikes import fingerprint_of, warn_of_two_sizes
from lsr_torch.datasets.pairs import match_by_name, named_scale
from lsr_torch.errors import MediaError
from lsr_torch.imaging.resize import shrink
from lsr_torch.media import write_image
from lsr_torch.training.data.corpus import training_files

# Each as the HR and the LR name of image {0} at scale {1}.
LAYOUTS = {
    "RealSR": ("Canon/Test/{1}/Canon_{0}_HR.png", "Canon/Test/{1}/Canon_{0}_LR{1}.png"),
    "RealSR, flat": ("Canon_{0}_HR.png", "Canon_{0}_LR{1}.png"),
    "DRealSR": ("Test_x{1}/test_HR/DSC_{0}_x{1}.png", "Test_x{1}/test_LR/DSC_{0}_x1.png"),
    "DRealSR's patches": ("Train_x{1}/train_HR/a_x{1}_{0}.png", "Train_x{1}/train_LR/a_x1_{0}.png"),
    "high_res": ("train/high_res/{0}.png", "train/low_res/{0}.png"),
    "spelt out": ("High Resolution/{0}.png", "Low Resolution {1}x/{0}.png"),
    "BasicSR": ("gt/{0}.png", "lq/{0}.png"),
    "RCAN": ("HR/x{1}/{0}_HR_x{1}.png", "LR/LRBI/x{1}/{0}_LRBI_x{1}.png"),
    "prefixes": ("hr_{0}.png", "lr_{0}.png"),
    "a folder an image": ("{0}/hr.png", "{0}/lr.png"),
    "plain words": ("target/{0}.png", "input/{0}.png"),
    "only LR is named": ("{0}.png", "{0}_LR.png"),
    "only HR is named": ("HR/{0}.png", "bicubic_x{1}/{0}.png"),
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.WARNING, "lsr_torch")


def write(side, *names):
    for name in names:
        write_image(name, torch.zeros(1, side, side))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_paired(layout, caplog):
    def pairs(scale):
        return [tuple(Path("set", name.format(image, scale)) for name in LAYOUTS[layout]) for image in ("001", "002")]

    for hr, lr in pairs(3) + pairs(2):
        write(4, hr)
        write(2, lr)
    hr, lr = find_layout(["set"], [], 2)
    assert list(match_by_name(hr, lr, 2).items()) == pairs(2) and len(hr) == 2
    assert training_files(["set"], [Path("set").absolute()], 2) == pairs(2)
    assert not caplog.text
    assert training_files(["set"], [], 2) == [(hr, None) for hr, _ in pairs(2)]
    assert "give it as --lr-data too" in caplog.text


@pytest.mark.parametrize(
    "names",
    [
        "high/peak.png low/beach.png",
        "a.png b.png c.png a_lr.png",
        "24_hr.png b.png",
        "a_HR.png a_bicubic.png",
        "colr.png choir.png x.png",
    ],
)
def test_other_sets_are_all_hr(names):
    write(4, *(f"set/{name}" for name in names.split()))
    assert find_layout(["set"], [], 2) == (sorted(Path("set").rglob("*.png")), None)


@pytest.mark.parametrize(
    ("data", "lr_data"),
    [("s/big", "s/tiny"), ("s", "s/tiny"), ("s/big", "s"), ("s/big/a.png", "s/tiny/a.png")],
)
def test_either_folder_may_hold_the_other(data, lr_data):
    write(4, "s/big/a.png")
    write(2, "s/tiny/a.png")
    assert training_files([data], [lr_data], 2) == [(Path("s/big/a.png"), Path("s/tiny/a.png"))]


def test_files_given_one_by_one_are_laid_out_together():
    write(4, *(files := ["a_HR.png", "a_LR2.png"]))
    assert training_files(files, files, 2) == [tuple(map(Path, files))]


def test_a_set_for_another_scale_says_which():
    write(4, "set/test_HR/a_x4.png", "set/test_LR/a_x1.png")
    with pytest.raises(MediaError, match="other scales than x2, such as x4"):
        find_layout(["set"], [], 2)


def test_scale_tags():
    names = ("a_LR3", "LR_4x", "2x_net", "a_3x3", "640x4", "x264", "colr2", "a_x1")
    assert list(map(named_scale, names)) == [3, 4, 2, None, None, None, None, None]


def test_one_picture_at_two_sizes_is_noticed(photo, caplog):
    cat = torch.from_numpy(samples.chelsea()).permute(2, 0, 1) / 255
    ramp = torch.linspace(0, 1, 64).expand(1, 64, 64)
    others = {"cat": cat, "copy": cat, "crop": photo[0, :, :256, :256], "ramp": ramp, "small ramp": shrink(ramp, 2)}
    fingerprints = {Path(name): fingerprint_of(image) for name, image in (others | {"big": photo[0]}).items()}
    warn_of_two_sizes(fingerprints)
    assert not caplog.text
    warn_of_two_sizes(fingerprints | {Path("small"): fingerprint_of(0.9 * shrink(photo[0], 3, "box"))})
    assert "big (512x512) and small (170x170) seem to be one picture at two sizes" in caplog.text
