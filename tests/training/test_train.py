import json
import logging

import pytest
import torch

import lsr_torch
from lsr_torch.errors import TrainingError
from lsr_torch.imaging.resize import shrink
from lsr_torch.media import read_image, write_image
from lsr_torch.training.runs import memory
from lsr_torch.training.runs.journal import Journal


def same(first, second):
    return all(
        torch.equal(*pair) for pair in zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    )


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_learns_at_each_scale(config, images, gain, scale):
    model = lsr_torch.train(config, [images], overrides=[f"scale={scale}"])
    assert model.scale == scale and model.card.data == ["images"] and model.card.images == 4
    assert gain(model) > 0.15


@pytest.mark.parametrize(
    "overrides",
    [
        ["hard.clusters=1", "hard.fusion=1"],
        ["hard.fusion=1", "hard.types=[2, 4]", "hard.features=5000"],
        ["hard.fusion=4", "hard.types=[1, 2, 3, 4, 5]", "hard.features=elbow"],
    ],
)
def test_other_decision_schemes_and_types(configs, images, gain, overrides):
    assert gain(lsr_torch.train(configs["paper"], images, overrides=overrides)) > 0.15


def test_repeatable_from_its_seed_on_any_number_of_threads(config, images):
    first, threads = lsr_torch.train(config, images), torch.get_num_threads()
    torch.set_num_threads(3)
    try:
        assert same(first, lsr_torch.train(config, images))
    finally:
        torch.set_num_threads(threads)
    assert not same(first, lsr_torch.train(config, images, overrides=["seed=1"]))


def test_resume_ends_as_an_unbroken_run(config, images, tmp_path, monkeypatch):
    run, step, worked = tmp_path / "run", Journal.step, []
    last = {"paper": "hard cluster 2", "cascade": "stage 2"}[config["family"]]

    def stopping(journal, name, work):
        if name == last:
            raise KeyboardInterrupt
        return step(journal, name, work)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Journal, "step", stopping)
        lsr_torch.train(config, images, run_dir=run)
    with monkeypatch.context() as patch:
        patch.setattr(Journal, "step", lambda self, name, work: step(self, name, lambda: worked.append(name) or work()))
        resumed = lsr_torch.train(config, images, run_dir=run, resume=True)
    assert worked == [last]
    assert same(resumed, lsr_torch.train(config, images))

    with pytest.raises(TrainingError, match=r"config has changed \(seed\)"):
        lsr_torch.train(config, images, run_dir=run, resume=True, overrides=["seed=1"])
    write_image(images / "0.png", read_image(images / "0.png").flip(-1))
    with pytest.raises(TrainingError, match="data has changed"):
        lsr_torch.train(config, images, run_dir=run, resume=True)


def test_samples_beyond_memory_wait_on_disk(config, images, gain, tmp_path, monkeypatch, caplog):
    expected, needs = lsr_torch.train(config, images), f"_{config['family']}_needs"
    monkeypatch.setattr(memory, needs, lambda *_: ({}, {"samples": 2**30}))
    with caplog.at_level(logging.INFO, "lsr_torch"):
        model = lsr_torch.train(config, images, overrides=["memory_gib=1.9"], run_dir=tmp_path / "run")
    assert "samples on disk" in caplog.text and not (tmp_path / "run/scratch").exists()
    assert same(model, expected) if config["family"] == "cascade" else abs(gain(model) - gain(expected)) < 0.01


@pytest.mark.parametrize(("family", "key"), [("paper", "hard.samples"), ("cascade", "partition_samples")])
def test_a_run_that_cannot_fit_names_the_setting(configs, images, family, key):
    overrides = [f"{key}=1e9", "memory_gib=4", *(["samples=1e9"] if family == "cascade" else [])]
    with pytest.raises(TrainingError, match=f"Lower {key}"):
        lsr_torch.train(configs[family], images, overrides=overrides)


def test_own_pairs_teach_their_kernel(configs, images, gain, tmp_path):
    for path in images.iterdir():
        write_image(tmp_path / f"lr/{path.stem}x2.png", shrink(read_image(path), 2, "bilinear"))
    paired = lsr_torch.train(configs["cascade"], images, lr_data=tmp_path / "lr")
    assert gain(paired, "bilinear") > gain(lsr_torch.train(configs["cascade"], images), "bilinear") + 0.5
    with pytest.raises(TrainingError, match="all 4 were skipped"):
        lsr_torch.train(configs["cascade"], images, lr_data=images)


@pytest.mark.parametrize("kind", ["flat", "one edge", "smallest"])
def test_poor_sets_still_train(config, tmp_path, photo, kind):
    image = photo[0, :, 100:116, 200:216] if kind == "smallest" else torch.full((1, 40, 40), 0.5)
    if kind == "one edge":
        image[..., 20:] = 0.9
    write_image(tmp_path / "poor.png", image)
    overrides = ["hard.clusters=8"] if config["family"] == "paper" else []
    assert lsr_torch.train(config, tmp_path, overrides=overrides)(photo[..., :32, :32]).isfinite().all()


def test_command_line(lsr, config, images, tmp_path, monkeypatch):
    monkeypatch.setattr("lsr_torch.progress.SECONDS_BETWEEN_LINES", 1e-3)
    (tmp_path / "c.yaml").write_text(json.dumps(config))
    (images / "cut.png").write_bytes((images / "0.png").read_bytes()[:900])
    write_image(tmp_path / "more/tiny.png", torch.zeros(1, 4, 4))
    out, run = tmp_path / "mine.safetensors", tmp_path / "mine.run"
    status, stdout, stderr = lsr(
        "train",
        "--config",
        tmp_path / "c.yaml",
        "--val",
        images,
        "--out",
        out,
        "--data",
        images,
        tmp_path / "more",
        "seed=5",
    )
    assert (status, stdout) == (0, f"{out}\n")
    assert all(words in stderr for words in ("cut.png", "tiny.png: 4x4 is too small", "validation PSNR", "left"))
    assert lsr_torch.load(out).card.data == ["images", "more"]
    assert lsr_torch.load_config(run / "config.yaml") == lsr_torch.load_config(config, ["seed=5"])
    curve = [step["val_psnr"] for step in json.loads((run / "steps.json").read_text()).values() if "val_psnr" in step]
    assert curve[-1] > curve[0] and (run / "curve.png").stat().st_size


def test_command_line_errors(lsr, tmp_path, images):
    (tmp_path / "empty").mkdir()
    cases = [("quick", tmp_path / "empty", [], 1, "empty"), ("quik", images, [], 2, "quik")]
    if not torch.cuda.is_available():
        cases.append(("quick", images, ["--device", "cuda"], 2, "cuda"))
    for config, data, more, expected, word in cases:
        status, _, stderr = lsr("train", "--config", config, "--data", data, "--out", tmp_path / "m", *more)
        assert status == expected and word in stderr and not list(tmp_path.glob("m*"))
