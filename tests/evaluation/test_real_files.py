import json
from io import BytesIO

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio

from lsr_torch.evaluation import real_files
from lsr_torch.media import write_image


@pytest.fixture
def pictures(tmp_path, photo):
    write_image(tmp_path / "set/badge.png", photo[0, :, 350:399, 140:196])
    write_image(tmp_path / "set/more/face.png", photo[0, 1:2, 90:130, 190:250])
    return tmp_path / "set"


def test_gains_are_those_of_the_command_on_pillows_files(lsr, pictures, tmp_path):
    status, out, _ = lsr("reproduce", "real", "--photos", pictures, "--screens", pictures, "--json")
    rows = {(row["input"], row["scale"]): row for row in json.loads(out)}
    assert status == 0 and len(json.loads(out)) == 8

    hr = Image.open(pictures / "badge.png").crop((0, 0, 56, 48))
    hr.resize((14, 12), Image.BICUBIC).save(file := BytesIO(), "JPEG")
    (tmp_path / "lr.jpg").write_bytes(file.getvalue())
    assert lsr("upscale", tmp_path / "lr.jpg", "--scale", 4, "-o", tmp_path / "sr.png")[0] == 0
    ours, lanczos = (
        peak_signal_noise_ratio(np.array(hr)[4:-4, 4:-4], np.array(sr)[4:-4, 4:-4])
        for sr in (Image.open(tmp_path / "sr.png"), Image.open(file).resize(hr.size, Image.LANCZOS))
    )
    row = rows["JPEG 75", 4]
    assert row["gains"]["badge.png"] == pytest.approx(ours - lanczos, abs=1e-4)
    assert row["gain"] == pytest.approx(np.mean([row["gains"][name] for name in ("badge.png", "more/face.png")]))
    assert row["worst_gain"] == row["gains"][row["worst"]] == min(row["gains"].values())


def test_clips_go_through_h264(lsr, tmp_path, photo, monkeypatch):
    pytest.importorskip("av")
    monkeypatch.setattr(real_files, "CRFS", (1, 40))
    for index in range(3):
        write_image(tmp_path / f"pan/{index}.png", photo[0, :, 330:396, 120 + index : 191 + index])
    status, out, _ = lsr("reproduce", "real", "--clips", tmp_path / "pan", "--model", "fast")
    clean, rough = (float(line.split()[-3]) for line in out.splitlines() if line.startswith("pan"))
    assert status == 0 and clean > 1 and abs(rough) < 0.5


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ([], 2, "at least one of"),
        (["--photos", "nowhere"], 1, "no such file"),
        (["--screens", "set", "--model", "nothing"], 1, "nothing: no such file"),
        (["--clips", "set"], 1, "of one size"),
    ],
)
def test_bad_input_is_refused(lsr, pictures, monkeypatch, arguments, status, words):
    if "--clips" in arguments:
        pytest.importorskip("av")
    monkeypatch.chdir(pictures.parent)
    code, out, err = lsr("reproduce", "real", *arguments)
    assert (code, out) == (status, "") and words in err
