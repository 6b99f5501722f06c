import numpy as np
import pytest
import torch

import lsr_torch
from lsr_torch.evaluation.protocol import Protocol, scored_luma
from lsr_torch.evaluation.video import score_frames
from lsr_torch.imaging.colour import round_to_8_bits
from lsr_torch.upscaling.video.smoothing import Smoother

SIDE, COUNT = 128, 6


@pytest.fixture(scope="module")
def scene(photo):
    return scored_luma(photo)[0, 0].numpy()


@pytest.fixture(scope="module")
def fast():
    return lsr_torch.load("fast")


def view(scene, shift=0):
    return scene[60 : 60 + SIDE, 150 + shift : 150 + shift + SIDE].copy()


def noisy(frames, levels):
    frames = np.stack(frames)
    noise = np.random.default_rng(0).normal(0, levels, frames.shape)
    return (np.round(frames * 255 + noise) / 255).astype(np.float32)


def smoothed(frames):
    return np.stack(list(map(Smoother(), frames)))


def unrest(frames):
    return np.diff(frames, axis=0).std()


@pytest.mark.parametrize("levels", [0.5, 2, 10])
@pytest.mark.parametrize("bars", [0, 24])
def test_any_level_of_noise_is_calmed_in_a_still_scene(scene, levels, bars):
    frames = noisy([view(scene)] * COUNT, levels)
    frames[:, :bars] = frames[:, SIDE - bars :] = 16 / 255
    assert unrest(smoothed(frames)) < 0.65 * unrest(frames)


@pytest.mark.parametrize("levels", [0, 2])
def test_a_pan_is_left_alone(scene, levels):
    frames = noisy([view(scene, shift) for shift in range(COUNT)], levels)
    assert np.array_equal(smoothed(frames), frames)


def test_nothing_crosses_a_cut(scene):
    frames = noisy([view(scene)] * 3 + [view(scene, 200)], 2)
    assert np.array_equal(smoothed(frames)[-1], frames[-1])


def test_a_clean_fade_does_not_lag(scene):
    frames = noisy([view(scene) * (1 - step / 50) for step in range(COUNT)], 0)
    assert np.abs(smoothed(frames) - frames).max() < 0.5 / 255


@pytest.mark.parametrize(("side", "contrast"), [(20, 12), (1, 30)])
def test_a_moving_object_leaves_no_ghost(scene, side, contrast):
    frames = [view(scene) for _ in range(COUNT)]
    for step, frame in enumerate(frames):
        frame[50 : 50 + side, 20 * step : 20 * step + side] += contrast / 255
    frames = noisy(frames, 2)
    change = (smoothed(frames) - frames)[-1] * 255
    for left in (20 * (COUNT - 2), 20 * (COUNT - 1)):  # where it was, and where it is
        assert np.abs(change[50 : 50 + side, left : left + side]).mean() < 0.05
    assert np.abs(change[:40]).mean() > 0.5  # The background is smoothed all the while.


def test_a_clean_background_gives_no_licence_to_smooth(scene):
    frames = [view(scene) for _ in range(COUNT)]
    for frame, grain in zip(frames, noisy([np.zeros((32, 32))] * COUNT, 3), strict=True):
        frame[:32, :32] += grain
    assert np.array_equal(smoothed(frames), frames)


def test_smoothing_reaches_the_file_and_can_be_switched_off(make_clip, upscale, scene):
    frames = np.round(noisy([view(scene)] * COUNT, 3) * 255).clip(0, 255)

    def paint(index, planes, peak):
        planes[0][:] = frames[index]

    source = make_clip(pixels="gray", size=(SIDE, SIDE), times=range(0, 40 * COUNT, 40), paint=paint)
    on, off = (np.array(upscale(source, codec="ffv1", smoothing=flag).planes, float)[:, 0] for flag in (True, False))
    assert np.array_equal(off[:, ::2, ::2], frames)
    assert unrest(on) < 0.65 * unrest(off)


def test_fast_flickers_no_more_than_lanczos_in_a_noisy_still(scene, fast):
    hr = torch.from_numpy(view(scene)).expand(COUNT, 1, -1, -1)
    lr = round_to_8_bits(torch.from_numpy(noisy(Protocol().make_lr(hr).numpy(), 2)))
    scores = score_frames(fast, lr, hr)
    assert scores["smoothed"]["flicker"] <= scores["lanczos"]["flicker"] < scores["unsmoothed"]["flicker"]


def test_fast_beats_lanczos_in_a_pan(scene, fast):
    hr = torch.from_numpy(np.stack([view(scene, shift) for shift in range(COUNT)]))[:, None]
    scores = score_frames(fast, Protocol().make_lr(hr), hr)
    assert scores["smoothed"]["flicker"] <= scores["lanczos"]["flicker"]
    assert scores["smoothed"]["psnr"] >= max(scores["lanczos"]["psnr"] + 0.7, scores["unsmoothed"]["psnr"] - 0.05)
