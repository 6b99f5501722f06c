import csv
import json
import subprocess
import sys
from functools import partial

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch.nn.functional import avg_pool2d

import lsr_torch
from lsr_torch.errors import MediaError, UsageError
from lsr_torch.evaluation import evaluate
from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import crop_to_multiple, enlarge, shrink
from lsr_torch.media import read_image, read_luma, write_image
from lsr_torch.media.jpeg import jpeg_round_trip

BICUBIC = ("--model", "bicubic")


@pytest.fixture
def images(tmp_path, photo):
    """A colour image of odd size and a grey one."""
    write_image(tmp_path / "Two/badge.png", photo[0, :, 350:397, 140:193])
    write_image(tmp_path / "Two/face.png", photo[0, 1:2, 90:126, 190:250])
    return tmp_path / "Two"


@pytest.fixture
def scores(lsr):
    def run(*arguments):
        status, stdout, stderr = lsr("eval", *arguments, "--json")
        assert status == 0, stderr
        return json.loads(stdout)

    return run


def by_scikit_image(folder, scale=2, make_lr=shrink, uniform=False):
    """Bicubic's mean scores."""
    window = {} if uniform else {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    rows = []
    for path in folder.iterdir():
        hr = crop_to_multiple(read_luma(path), scale)
        sr = round_to_8_bits(enlarge(round_to_8_bits(make_lr(hr, scale)), scale))
        pair = [image[0, scale:-scale, scale:-scale].double().numpy() for image in (hr, sr)]
        rows.append(
            [peak_signal_noise_ratio(*pair, data_range=1), structural_similarity(*pair, data_range=1, **window)]
        )
    return pytest.approx(dict(zip(("psnr", "ssim"), torch.tensor(rows).mean(0).tolist(), strict=True)), abs=2e-5)


@pytest.mark.parametrize(
    ("model", "options", "psnr", "ssim"),
    [
        ("bicubic", (), 33.65, 0.9296),
        ("bicubic", ("--scale", 3), 30.39, None),
        ("bicubic", ("--scale", 4), 28.42, None),
        ("lanczos", (), 34.29, None),
        ("srcnn/x2.safetensors", (), 36.61, 0.9533),
    ],
)
def test_known_figures_on_set5(scores, data, model, options, psnr, ssim):
    score = scores(data / "test/Set5", "--model", data / model if "/" in model else model, *options)["Set5"]
    assert score["psnr"] == pytest.approx(psnr, abs=0.01)
    assert ssim is None or score["ssim"] == pytest.approx(ssim, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "expected", "words"),
    [
        ((), {}, "x2, LR by MATLAB's bicubic; 8-bit BT.601 Y, border 2, 11x11 Gaussian"),
        (("--scale", 3), {"scale": 3}, "border 3"),
        (("--ssim-window", "uniform"), {"uniform": True}, "7x7 uniform"),
        (("--shrink", "box"), {"make_lr": avg_pool2d}, "LR by box averaging"),
        (("--jpeg", 50), {"make_lr": lambda hr, scale: jpeg_round_trip(shrink(hr, scale), 50)}, "JPEG at quality 50"),
    ],
)
def test_each_protocol_is_followed_and_named(lsr, images, options, expected, words):
    status, stdout, stderr = lsr("eval", images, *BICUBIC, "--json", *options)
    assert (status, json.loads(stdout)) == (0, {"Two": by_scikit_image(images, **expected)})
    assert words in stderr


def test_a_model_file_is_scored_at_its_own_scale_as_in_python(scores, images, tiny_file):
    expected = evaluate(lsr_torch.load(tiny_file), images)
    both = scores(images, *BICUBIC, "--model", tiny_file)
    assert both == {
        "bicubic": {"Two": by_scikit_image(images, lsr_torch.load(tiny_file).scale)},
        tiny_file.stem: {"Two": pytest.approx(expected._asdict())},
    }


def test_the_default_model_beats_bicubic(scores, images):
    assert scores(images)["Two"]["psnr"] > scores(images, *BICUBIC)["Two"]["psnr"] + 0.5


def test_evaluate_takes_any_callable(images):
    assert evaluate(partial(enlarge, scale=4), images, 4)._asdict() == by_scikit_image(images, 4)
    with pytest.raises(UsageError, match="equal shapes"):
        evaluate(partial(enlarge, scale=4), images)
    with pytest.raises(MediaError, match="too small"):
        evaluate(partial(enlarge, scale=20), images, 20)


@pytest.mark.parametrize(
    ("hr_name", "lr_name"),
    [
        ("HR/{}.png", "LR_bicubic/X{1}/{0}x{1}.png"),
        ("GTmod12/{}.png", "LRbicx{1}/{0}.png"),
        ("DIV2K_valid_HR/{}.png", "DIV2K_valid_LR_bicubic/X{1}/{0}x{1}.png"),
        ("image_SRF_{1}/{0}_SRF_{1}_HR.png", "image_SRF_{1}/{0}_SRF_{1}_LR.png"),
        ("{1}/{0}_HR.png", "{1}/{0}_LR{1}.png"),
        ("Test_x{1}/test_HR/{0}_x{1}.png", "Test_x{1}/test_LR/{0}_x1.png"),
    ],
)
def test_usual_layouts_use_their_own_lr_files(lsr, scores, images, tmp_path, hr_name, lr_name):
    root = tmp_path / "Set"
    for path in images.iterdir():
        for scale in (2, 3):
            write_image(root / hr_name.format(path.stem, scale), read_image(path))
            write_image(root / lr_name.format(path.stem, scale), avg_pool2d(read_luma(path), scale))
    assert scores(root, *BICUBIC, "--scale", 3) == {"Set": by_scikit_image(images, 3, avg_pool2d)}
    assert scores(root, *BICUBIC, "--shrink", "bicubic") == {"Set": by_scikit_image(images)}
    stdout = lsr("eval", root, images, *BICUBIC)[1]
    assert "on Set: x2, LR read from files" in stdout and "on Two: x2, LR by MATLAB's" in stdout


def test_an_lr_folder_with_a_missing_or_wrong_file(lsr, images, tmp_path):
    write_image(tmp_path / "small/badge.png", shrink(read_image(images / "badge.png"), 2))
    arguments = ("eval", images, *BICUBIC, "--lr", tmp_path / "small")
    status, stdout, stderr = lsr(*arguments)
    assert status == 1 and "face.png: no LR image" in stderr and "Skipped 1 of the 2 images in Two" in stdout
    write_image(tmp_path / "small/face.png", torch.zeros(1, 18, 31))
    assert "face.png: it is 31x18, where its HR image calls for 30x18" in lsr(*arguments)[2]


def test_lr_images_of_the_wrong_scale_are_explained(lsr, images, tmp_path):
    for factor, path in zip((1, 4), sorted(images.iterdir()), strict=True):
        write_image(tmp_path / "Set/high_res" / path.name, read_image(path))
        write_image(tmp_path / "Set/low_res" / path.name, shrink(read_image(path), factor))
    status, stdout, stderr = lsr("eval", tmp_path / "Set", *BICUBIC)
    assert (status, stdout) == (1, "")
    assert "badge.png: it is as large as its HR image" in stderr and "30x18, so it is for scale 4" in stderr


def test_a_picture_at_two_sizes_is_warned_of(lsr, images):
    assert "two sizes" not in lsr("eval", images, *BICUBIC)[2]
    write_image(images / "unrelated name.png", shrink(read_image(images / "face.png"), 2))
    status, _, stderr = lsr("eval", images, *BICUBIC)
    assert status == 0 and "name.png (30x18) seem to be one picture at two sizes" in stderr


@pytest.mark.parametrize("quality", [None, 60])
def test_rgb_is_scored_as_scikit_image_does(lsr, images, tmp_path, quality):
    hr = crop_to_multiple(read_image(images / "badge.png"), 2)
    lr = round_to_8_bits(shrink(hr, 2))
    sr = round_to_8_bits(enlarge(jpeg_round_trip(lr, quality) if quality else lr, 2))
    pair = [image[:, 2:-2, 2:-2].double().numpy() for image in (hr, sr)]
    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False, "channel_axis": 0}
    psnr, ssim = peak_signal_noise_ratio(*pair, data_range=1), structural_similarity(*pair, data_range=1, **window)
    found = evaluate(partial(enlarge, scale=2), images / "badge.png", rgb=True, jpeg_quality=quality)
    assert found == pytest.approx((psnr, ssim), abs=2e-5)

    write_image(tmp_path / "theirs/badge.png", sr)
    options = ("--outputs", tmp_path / "theirs", "--rgb", "--crops", tmp_path / "crops")
    status, stdout, _ = lsr("eval", images / "badge.png", *options)
    assert status == 0 and f"{psnr:.2f} / {ssim:.4f}" in stdout and "8-bit RGB" in stdout


def test_grey_scores_the_same_as_rgb(scores, images):
    face = (images / "face.png", *BICUBIC)
    assert scores(*face, "--rgb")["face.png"] == pytest.approx(scores(*face)["face.png"], abs=1e-5)


def test_outputs_score_as_the_method_that_made_them(scores, images, tmp_path):
    for path in images.iterdir():
        sr = enlarge(round_to_8_bits(shrink(read_luma(path), 2)), 2)
        # Some tools save a grey result as RGB.
        write_image(tmp_path / f"theirs/Two/{path.stem}_x2_SR.png", sr.expand(3, -1, -1) if path.stem == "face" else sr)
        write_image(tmp_path / f"theirs/Other/{path.stem}.png", sr * 0)
    assert scores(images, "--outputs", tmp_path / "theirs") == {"Two": by_scikit_image(images)}


def test_an_image_missing_for_one_method_is_skipped_for_all(lsr, scores, images, tmp_path):
    write_image(tmp_path / "theirs/badge.png", read_image(images / "badge.png"))
    status, stdout, stderr = lsr("eval", images, *BICUBIC, "--outputs", tmp_path / "theirs", "--json")
    assert status == 1 and "face.png: no image at x2" in stderr and "theirs has a PSNR of inf" in stderr
    assert json.loads(stdout) == {
        "bicubic": {"Two": scores(images / "badge.png", *BICUBIC)["badge.png"]},
        "theirs": {"Two": {"psnr": None, "ssim": 1.0}},
    }


def test_a_luma_original_takes_colour_outputs(scores, images, tmp_path):
    write_image(tmp_path / "luma/badge.png", to_luma(read_image(images / "badge.png")))
    assert scores(tmp_path / "luma", "--outputs", images)["luma"]["ssim"] == 1


def test_bad_files_are_named_and_the_rest_are_scored(lsr, images, tmp_path):
    expected = by_scikit_image(images)
    (images / "cut.png").write_bytes((images / "badge.png").read_bytes()[:300])
    (images / "notes.txt").write_text("not an image")
    for folder in (images, tmp_path / "Tiny"):
        write_image(folder / "tiny.png", torch.zeros(1, 15, 40))
    status, stdout, stderr = lsr("eval", images, tmp_path / "Tiny", *BICUBIC, "--json", "--report", tmp_path / "r.json")
    assert (status, json.loads(stdout)) == (1, {"Two": expected})
    assert all(words in stderr for words in ("cut.png: the PNG file is damaged", "40x15 is too small", "set Tiny"))
    assert list(json.loads((tmp_path / "r.json").read_text())["Two"]["skipped"]) == ["cut.png", "tiny.png"]


def test_equal_names_are_told_apart(scores, images, tmp_path):
    for name in ("A/HR", "B/HR", "bicubic"):
        write_image(tmp_path / name / "face.png", read_image(images / "face.png"))
    result = scores(tmp_path / "A/HR", tmp_path / "B/HR", *BICUBIC, *BICUBIC, "--outputs", tmp_path / "bicubic")
    assert list(result) == ["bicubic", f"{tmp_path}/bicubic/"] and list(result["bicubic"]) == ["A/HR", "B/HR"]


def test_reports_and_crops_are_written(lsr, images, tmp_path):
    reports = [f"--report={tmp_path}/out/r.{kind}" for kind in ("csv", "json", "md", "tex")]
    status, stdout, _ = lsr("eval", images, *BICUBIC, "--model", "lanczos", *reports, "--crops", tmp_path / "out")
    report = json.loads((tmp_path / "out/r.json").read_text())["Two"]
    assert (status, report["mean"]["bicubic"]) == (0, by_scikit_image(images))
    rows = list(csv.DictReader((tmp_path / "out/r.csv").read_text().splitlines()))
    assert len(rows) == 4
    assert all(float(row["psnr"]) == report["images"][row["image"]][row["method"]]["psnr"] for row in rows)
    cell = "{psnr:.2f} / {ssim:.4f}".format(**report["mean"]["lanczos"])
    assert f"lanczos  {cell}\n" in stdout
    assert f"| lanczos | {cell} |\n" in (tmp_path / "out/r.md").read_text()
    assert f"lanczos & {cell} \\\\\n" in (tmp_path / "out/r.tex").read_text()
    assert sorted(path.name for path in (tmp_path / "out/Two_crops").iterdir()) == ["badge.png", "face.png"]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("missing --model bicubic", 1, "missing: no such file or folder"),
        ("empty --model bicubic", 1, "empty: the folder holds no images"),
        ("Two --model bicubix", 1, "bicubix: no such file"),
        ("Two --model Two/face.png", 1, "face.png is not an lsr-torch model"),
        ("Two --outputs missing", 1, "missing: no such file or folder"),
        ("Two --model bicubic --scale 30", 1, "no image in Two could be scored"),
        ("Two --model v2 --scale 3", 2, "comes at scale 2"),
        ("Two ./Two", 2, "given twice"),
        ("Two --report r.xlsx", 2, ".csv, .json, .md, .tex"),
        ("Two --lr a --lr b", 2, "once for each"),
        ("Two --lr Two", 2, "no images besides the LR ones"),
        ("Two --lr a --jpeg 70", 2, "choose one way"),
        ("Two --crops Two/crops", 2, "is inside Two"),
        ("Two --crop-at 1 1", 2, "needs --crops"),
    ],
)
def test_wrong_calls_are_explained(lsr, images, monkeypatch, arguments, status, words):
    monkeypatch.chdir(images.parent)
    (images.parent / "empty").mkdir()
    result = lsr("eval", *arguments.split())
    assert result[:2] == (status, "") and words in result[2]


def test_help_needs_no_torch():
    check = "import sys, lsr_torch.cli.eval, lsr_torch.cli.demo; sys.exit('torch' in sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
