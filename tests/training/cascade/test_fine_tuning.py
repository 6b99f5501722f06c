import json
import re
from pathlib import Path

import pytest
import torch

import lsr_torch
from lsr_torch.imaging.resize import shrink
from lsr_torch.media import read_image, write_image
from lsr_torch.training.cascade.fine_tuning import hold_out, starting_point
from lsr_torch.training.data.corpus import Source

FORMAT_1 = Path(__file__).parents[2] / "fixtures/format1_cascade.safetensors"
BRIEFLY = ["tuning.steps=60", "tuning.crop_side=24"]
BILINEAR = "degradation.kernels={bicubic: 0, bilinear: 1}"


def test_the_command_learns_a_degradation_and_reports_it(lsr, images, gain, tmp_path):
    out = tmp_path / "mine.safetensors"
    status, stdout, stderr = lsr("train", "--init", FORMAT_1, "--data", images, "--out", out, *BRIEFLY, BILINEAR)
    before, after = map(float, re.search(r"held-out part: (\S+) dB before, (\S+) dB after", stderr).groups())
    assert (status, stdout) == (0, f"{out}\n") and after > before + 0.5 and "worse" not in stderr
    start, model = lsr_torch.load(FORMAT_1), lsr_torch.load(out)
    assert gain(model, "bilinear") > gain(start, "bilinear") + 0.5
    assert model.card.data == ["T91", "images"] and model.arguments == start.arguments
    assert json.loads((tmp_path / "mine.run/steps.json").read_text())["tuning"]["held_out_after"] > before


def test_own_pairs_teach_a_copy_of_a_model(images, gain, tmp_path):
    for path in images.iterdir():
        write_image(tmp_path / f"lr/{path.name}", shrink(read_image(path), 2, "bilinear"))
    start = lsr_torch.load(FORMAT_1)
    model = lsr_torch.train(data=[images], init=start, lr_data=tmp_path / "lr", overrides=[*BRIEFLY, "carry=1"])
    assert gain(model, "bilinear") > gain(start, "bilinear") + 0.5 and model.arguments["carry"] == 1
    assert all(map(torch.equal, start.state_dict().values(), lsr_torch.load(FORMAT_1).state_dict().values()))


def test_warns_when_the_model_gets_worse(lsr, images, tmp_path):
    wild = ["tuning.steps=3", "tuning.leaf_rate=1"]
    status, _, stderr = lsr("train", "--init", "fast", "--data", images, "--out", tmp_path / "m.safetensors", *wild)
    assert status == 0 and "got worse" in stderr


def test_the_model_gives_the_shape_and_the_degradation():
    model, config = starting_point("photo", None, [])
    assert config.degradation == lsr_torch.load_config("photo").degradation and config.stages == len(
        model.network.stages
    )
    assert starting_point("fast", None, [])[1].tuning.steps > config.tuning.steps
    assert starting_point("fast", None, ["scale=3"])[0].scale == 3
    assert starting_point("photo", {"family": "cascade"}, [])[1].degradation.jpeg_share == 0


def test_a_model_that_was_trained_on_the_grid_is_tuned_on_it():
    assert [starting_point(name, None, [])[1].shifts for name in ("graphics", "photo")] == [False, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--init", "v2"], "v2 is of the paper's family"),
        (["--init", FORMAT_1, "scale=3"], "has scale 2, and cannot be fine-tuned to scale 3"),
        (["--init", FORMAT_1, "--config", "fast_x4"], "cannot be fine-tuned to scale 4"),
        (["--init", "fast", "--config", "v2"], "only a cascade's config"),
        (["--init", "fast", "depth=2"], "depth: the model to fine-tune has"),
        (["--init", "fast", "tuning=null"], "a tuning section"),
        (["--init", "fats"], "fats"),
        ([], "--config to train a model, or --init"),
    ],
)
def test_wrong_starts(lsr, images, tmp_path, arguments, message):
    status, _, stderr = lsr("train", "--data", images, "--out", tmp_path / "m.safetensors", *arguments)
    assert status and message in stderr and not (tmp_path / "m.safetensors").exists()


@pytest.mark.parametrize("count", [1, 3, 8, 500])
def test_what_is_held_out_is_never_tuned_on(count):
    sources = [Source(Path(f"{index}.png"), None, 901, 700, str(index)) for index in range(count)]
    kept, views = hold_out(sources, 2)
    heights = {source.hr: source.height for source in kept}
    assert 0 < len(views) <= 24 and sum(heights.values()) > 0.8 * 901 * count
    assert all(heights.get(view.source.hr, 0) <= view.top <= 901 - 2 * view.rows for view in views)
