import json

import numpy as np
import pytest
import torch

from lsr_torch.benchmark import video as benchmark
from lsr_torch.errors import MediaError
from lsr_torch.evaluation import video
from lsr_torch.evaluation.protocol import Protocol, scored_luma
from lsr_torch.media import write_image
from lsr_torch.metrics import PSNR


def test_flicker_ignores_an_error_that_stays():
    truth = torch.rand(4, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    blinking = torch.tensor([0, 3, 0, 3]).view(4, 1, 1, 1) / 255
    assert video.flicker(truth + 0.1, truth) == pytest.approx(0, abs=1e-4)
    assert video.flicker(truth + blinking, truth) == pytest.approx(3, abs=1e-4)


def test_scores_are_those_of_a_lossless_file(make_clip, upscale, double, photo, tmp_path, monkeypatch):
    monkeypatch.setattr(video, "STILL_FRAMES", 2)
    grain = torch.randn(5, 1, 96, 128, generator=torch.Generator().manual_seed(0)) * 4 / 255
    hr = scored_luma(scored_luma(photo)[..., 60:156, 150:278] + grain)
    for index, frame in enumerate(hr):
        write_image(tmp_path / "walk" / f"{index}.png", frame)
    scores = json.loads(json.dumps(video.score_video(double(), [tmp_path / "walk"])))
    assert list(scores) == ["walk", video.STILL_SCENE]
    lr = (Protocol().make_lr(hr) * 255).round().numpy()

    def paint(index, planes, peak):
        planes[0][:] = lr[index, 0]

    enlarged = torch.from_numpy(np.array(upscale(make_clip(pixels="gray", paint=paint), codec="ffv1").planes)) / 255
    expected = {"psnr": float(PSNR(2)(enlarged, hr)), "flicker": video.flicker(enlarged, hr, 2)}
    assert scores["walk"]["smoothed"] == pytest.approx(expected, abs=0.005)
    assert scores["walk"]["smoothed"] != scores["walk"]["unsmoothed"]


def test_one_frame_is_no_clip(double, tmp_path):
    write_image(tmp_path / "0.png", torch.zeros(1, 32, 32))
    with pytest.raises(MediaError, match="at least two frames"):
        video.score_video(double(), [tmp_path])


def test_timing_runs_each_method_on_every_frame(double, monkeypatch):
    def run_once(calls, rounds, device):
        return {name: [(call(), 0.5)[1]] for name, call in calls.items()}

    monkeypatch.setattr(benchmark, "time_in_turns", run_once)
    monkeypatch.setattr(benchmark, "TIMED_ROUNDS", 1)
    model, shapes = double(), []
    model.register_forward_hook(lambda module, inputs, output: shapes.append(output.shape))
    names = ["model alone", "without encoder", "with encoder", "FFmpeg Lanczos"]
    assert benchmark.time_video(model, frames=2) == dict.fromkeys(names, 4.0)
    assert shapes == [(1, 1, 720, 1280)] * 8  # two to warm up, and two for each method that has the model
