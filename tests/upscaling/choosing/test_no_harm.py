"""With no model named, a picture comes out no worse than by Lanczos."""

import numpy as np
import pytest
import zxingcpp
from PIL import Image, ImageFilter
from skimage import data as samples

from lsr_torch.training.data.patterns import draw_pattern
from lsr_torch.upscaling.choosing.patches import take_patches
from lsr_torch.upscaling.choosing.rules import Kind, examine

BICUBIC, BOX, LANCZOS = Image.Resampling.BICUBIC, Image.Resampling.BOX, Image.Resampling.LANCZOS


def original(sample, blur=0, contrast=1, grain=0):
    picture = Image.fromarray(getattr(samples, sample)()[:360, :360]).filter(ImageFilter.GaussianBlur(blur))
    pixels = np.array(picture.crop((0, 0, picture.width // 12 * 12, picture.height // 12 * 12)), float)
    pixels = (
        pixels.mean() + (pixels - pixels.mean()) * contrast + np.random.default_rng(0).normal(0, grain, pixels.shape)
    )
    return Image.fromarray(pixels.round().clip(0, 255).astype(np.uint8))


def shrunk(picture, scale, kernel=BICUBIC):
    return picture.resize((picture.width // scale, picture.height // scale), kernel)


def examined(picture, **facts):
    return examine(take_patches(np.atleast_3d(picture)), **facts)


@pytest.mark.parametrize(
    ("made", "scale", "kernel", "quality"),
    [
        (("astronaut", 3), 2, BOX, None),
        (("astronaut", 2, 1, 1.5), 2, BOX, None),
        (("astronaut", 2), 2, LANCZOS, None),
        (("astronaut", 3), 3, LANCZOS, 90),
        (("astronaut", 1, 0.2), 3, BOX, None),
        (("coffee", 6), 2, BOX, None),
        (("coffee", 4), 4, LANCZOS, None),
        (("colorwheel",), 2, BOX, None),
        (("cell",), 3, BOX, None),
        (("cell",), 4, BICUBIC, 95),
        (("checkerboard",), 2, BOX, None),
        (("moon",), 2, BOX, None),
    ],
)
def test_soft_and_faint_pictures(upscale, tmp_path, made, scale, kernel, quality):
    truth, suffix = original(*made), ".jpg" if quality else ".png"
    saving = {"quality": quality} if quality else {}
    ours = Image.open(upscale(shrunk(truth, scale, kernel), suffix, ".png", saving, model="auto", scale=scale))
    lanczos = Image.open(tmp_path / f"in{suffix}").resize(truth.size, LANCZOS)
    errors = [np.square(np.array(each, float) - truth)[4:-4, 4:-4].mean() for each in (ours, lanczos)]
    assert 10 * np.log10(errors[1] / errors[0]) > -0.2


def test_strength_falls_with_sharpness_and_contrast_but_less_for_a_poor_jpeg():
    sharp, soft, softer, faint = (shrunk(original("camera", *how), 2) for how in ((), (0.8,), (3,), (0, 0.1)))
    assert 1 == examined(sharp).strength > examined(soft).strength > examined(softer).strength > 0
    assert examined(faint).strength < 1
    light, middling, poor = (examined(softer, jpeg_quality=quality).strength for quality in (90, 70, 40))
    assert light < middling < poor == 1


@pytest.mark.parametrize("options", [{}, {"scale": 2.5}, {"wrap": True}])
def test_the_output_is_the_mix_that_is_announced(upscale, caplog, monkeypatch, options):
    small = shrunk(original("camera", 2), 2, BOX).crop((60, 60, 140, 140))
    share = 1 - examined(small).strength

    def enlarged(model):
        return np.array(Image.open(upscale(small, ".png", model=model, **options)), float)

    with caplog.at_level("INFO"):
        ours, alone = enlarged("auto"), enlarged("lossless")
    assert share > 0.2 and caplog.text.count(f"{share:.0%} of the output is Lanczos's") == 1
    monkeypatch.setattr("lsr_torch.upscaling.model_set.ModelSet.chain", lambda *_: [])
    assert np.abs(ours - (alone + share * (enlarged("lossless") - alone))).max() <= 1 < np.abs(ours - alone).max()


def test_lossless_patterns_are_not_taken_for_compressed():
    random = np.random.default_rng(25)
    patterns = [(draw_pattern(random, side) * 255).round() for side in (24, 32, 48, 100) * 25]
    ramp_with_lines = np.linspace(0, 255, 32) * np.ones((32, 1))
    ramp_with_lines[16:] = np.arange(16)[:, None] % 2 * 255
    assert Kind.COMPRESSED not in {examined(each).kind for each in [*patterns, ramp_with_lines]}


@pytest.mark.parametrize("pixel", [2, 3, 4])
def test_pixel_art_gets_a_model_for_clean_pictures_at_full_strength(pixel):
    art = shrunk(original("astronaut"), 9, BOX).quantize(12).convert("RGB")
    kind, _, strength = examined(art.resize((40 * pixel, 40 * pixel), Image.Resampling.NEAREST))
    assert kind in (Kind.DRAWN, Kind.ROUGH) and strength == 1


@pytest.mark.parametrize("kind", ["QRCode", "DataMatrix", "Aztec"])
@pytest.mark.parametrize(("scale", "quality"), [(2, None), (2, 90), (2, 50), (3, 75), (4, None), (4, 40)])
def test_a_matrix_code_of_two_pixels_a_module_is_still_read(upscale, kind, scale, quality):
    text = "Serialised 4471 0926 3358, shelf 12, second floor; keep it upright and dry"
    code = zxingcpp.create_barcode(text, getattr(zxingcpp.BarcodeFormat, kind))
    small = Image.fromarray(np.pad(zxingcpp.write_barcode_to_image(code, scale=2), (9, 8), constant_values=255))
    suffix, saving = (".jpg", {"quality": quality}) if quality else (".png", {})
    large = Image.open(upscale(small, suffix, saving=saving, model="auto", scale=scale))
    assert [found.text for found in zxingcpp.read_barcodes(large)] == [text]
