from io import BytesIO

import numpy as np
import pytest
import torch
from PIL import Image
from pydantic import ValidationError

from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import shrink
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.data.degradation import degrade
from lsr_torch.training.data.motion import moving_crops


@pytest.fixture
def hr(photo):
    return photo[..., 100:230, 200:322]


def lr(hr, seed=0, scale=2, **mix):
    return degrade(hr, scale, Degradation(**mix), np.random.default_rng(seed))


def levels_apart(one, other):
    return 255 * float((one - other).square().mean().sqrt())


def video(codec, crf):
    pytest.importorskip("av")
    return {"video_share": 1, "video_codecs": {"h264": 0, codec: 1}, "video_crf": (crf, crf)}


def test_a_released_config_draws_what_it_drew(hr):
    kernels = {"bicubic": 3, "box": 4, "bilinear": 1, "lanczos": 1}
    mix, random = (
        Degradation(kernels=kernels, blur_share=0.3, noise_share=0.3, jpeg_share=0.55),
        np.random.default_rng(0),
    )
    detail = np.mean([255 * float(degrade(to_luma(hr), 2, mix, random).diff().abs().mean()) for _ in range(20)])
    assert (detail, random.integers(10**9)) == (pytest.approx(7.9362, abs=2e-3), 801267936)


@pytest.mark.parametrize(
    ("mix", "options"),
    [
        ({"jpeg_share": 1, "jpeg_full_chroma_share": 0}, {"format": "JPEG"}),
        ({"jpeg_share": 1, "jpeg_full_chroma_share": 1}, {"format": "JPEG", "subsampling": 0}),
        ({"webp_share": 1}, {"format": "WEBP", "method": 2}),
    ],
)
def test_colour_is_a_saved_file(hr, mix, options):
    pixels = (round_to_8_bits(shrink(hr, 2))[0] * 255).round().byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(file := BytesIO(), quality=40, **options)
    made = lr(hr, jpeg_quality=(40, 40), webp_quality=(40, 40), **mix)
    assert np.array_equal((made[0] * 255).round().permute(1, 2, 0), Image.open(file))


def test_luma_as_colour_has_the_artefacts_of_a_colour_file(hr):
    mix = {"jpeg_share": 1, "jpeg_quality": (30, 30)}
    real = to_luma(lr(hr, **mix))
    as_colour, as_grey = (levels_apart(lr(to_luma(hr), as_colour=flag, **mix), real) for flag in (True, False))
    assert as_colour < 0.4 * as_grey  # Not 0: rounding flips a few coefficients, and RGB is clipped.


def test_as_colour_clips_at_colours_black_and_white_but_not_a_grey_files():
    stripes = (torch.arange(32) // 8 % 2).float().expand(1, 3, 32, 32)
    for luma in (to_luma(stripes), stripes[:, :1]):
        torch.testing.assert_close(tuple(lr(luma, as_colour=True).aminmax()), tuple(luma.aminmax()))


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("step", ["defocus", "linear_light", "sensor", "sharpen", "webp"])
def test_each_step_acts_and_repeats(hr, step, channels):
    hr, mix = hr[:, :channels], {f"{step}_share": 1, "defocus_radius": (0.8, 1)}
    made = lr(hr, scale=3, **mix)
    assert made.shape == (1, channels, 43, 40)
    assert 0.5 < levels_apart(made, lr(hr, scale=3)) < 10
    assert torch.equal(made, lr(hr, scale=3, **mix))


def test_aliased_kernels_read_only_the_middle_of_a_cell(hr):
    for kernel in ("nearest", "aliased_bilinear", "aliased_bicubic"):
        assert levels_apart(lr(hr, scale=3, kernels={"bicubic": 0, kernel: 1}), hr[..., 1:129:3, 1:120:3]) < 0.01


def test_crops_without_a_codec_can_have_kernels_of_their_own(hr):
    box, mix = {"bicubic": 0, "box": 1}, {"jpeg_share": 0.5, "jpeg_quality": (90, 90), "jpeg_full_chroma_share": 0}
    clean, compressed = lr(hr, kernels=box), lr(hr, **mix | {"jpeg_share": 1})
    drawn = [lr(hr, seed, lossless_kernels=box, **mix) for seed in range(12)]
    assert {(one.equal(clean), one.equal(compressed)) for one in drawn} == {(True, False), (False, True)}


def test_linear_light_keeps_the_brightness_of_fine_lines():
    lines = (torch.arange(16) % 2).float().expand(1, 1, 16, 16)
    assert (lr(lines, kernels={"bicubic": 0, "box": 1}, linear_light_share=1) * 255).round().unique() == 188


@pytest.mark.parametrize("channels", [1, 3])
def test_sensor_noise_depends_on_the_signal(channels):
    def sigma(grey):
        noisy = lr(torch.full((1, channels, 128, 128), grey), sensor_share=1, sensor_sigma=(4, 4))
        return 255 * float(to_luma(noisy).std()) / (1 if channels == 1 else 219 / 255)

    assert sigma(0.5) == pytest.approx(4, rel=0.1)
    assert sigma(0.15) > 1.3 * sigma(0.85)


def test_the_frame_that_is_used_is_the_still(hr):
    clip = moving_crops(hr, 2, 4, 2, np.random.default_rng(1))
    assert [torch.equal(frame, hr[0]) for frame in clip] == [False, False, True, False]


@pytest.mark.parametrize("codec", ["h264", "hevc", "vp9"])
def test_video_frames_line_up_and_repeat(hr, codec, capfd):
    luma = to_luma(hr)
    for seed in range(3):
        fine, coarse = (levels_apart(lr(luma, seed, **video(codec, crf)), lr(luma)) for crf in (6, 34))
        assert 0 < fine < 1.5 < 3 < coarse
    assert levels_apart(to_luma(lr(hr, **video(codec, 6))), lr(luma)) < 1.5
    first = lr(hr, **video(codec, 28))
    for seed in range(12 if codec == "h264" else 1):  # With AVX-512, x264 can depend on what it encoded before.
        lr(hr, seed, **video(codec, 6 + 2 * seed))
        assert torch.equal(lr(hr, **video(codec, 28)), first)
    assert lr(luma[..., :18, :22], **video(codec, 28)).shape == (1, 1, 9, 11)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("mix", "words"), [({"jpeg_share": 0.7, "webp_share": 0.4}, "add up to 1"), ({"video_crf": (20, 60)}, "1 to 51")]
)
def test_wrong_mixes_are_refused(mix, words):
    with pytest.raises(ValidationError, match=words):
        Degradation(**mix)
