"""What comes out is what went in, larger. Outputs are checked with other readers than the package's own."""

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageSequence, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base

from lsr_torch.errors import MediaError, UsageError
from lsr_torch.imaging.resize import enlarge, resize
from lsr_torch.media.reading import open_image
from lsr_torch.upscaling import canvas, upscale_image
from lsr_torch.upscaling.model_set import choose_scales

pytestmark = pytest.mark.usefixtures("lanczos_models")

ROWS, COLUMNS = np.mgrid[:16, :24]
WAVES = np.dstack([0.5 + 0.4 * np.sin(ROWS / 3 + shift) * np.cos(COLUMNS / 4) for shift in range(5)])
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def waves(channels, dtype=np.uint8, white=255):
    pixels = (WAVES[..., :channels] * white).astype(dtype)
    return pixels[..., 0] if channels == 1 else pixels


def picture(mode):
    return Image.frombytes(mode, (24, 16), waves(len(mode)).tobytes())


def lanczos(pixels):
    planes = torch.tensor(np.atleast_3d(np.asarray(pixels, np.float64))).permute(2, 0, 1)
    return enlarge(planes, 2, "lanczos").permute(1, 2, 0).squeeze(2).numpy()


@pytest.mark.parametrize(
    ("suffix", "mode", "tolerance"),
    [
        *((suffix, mode, 0.51) for suffix in (".png", ".tif", ".bmp", ".pnm") for mode in ("L", "RGB")),
        *((suffix, mode, 5) for suffix in (".png", ".tif") for mode in ("LA", "RGBA")),
        *((".jpg", mode, 12) for mode in ("L", "RGB", "CMYK")),
        (".tif", "CMYK", 0.51),
        (".webp", "RGB", 0.51),
        (".webp", "RGBA", 5),
        (".avif", "RGB", 16),
        (".avif", "RGBA", 16),
    ],
)
def test_mode_and_pixels_are_kept(upscale, caplog, suffix, mode, tolerance):
    target = upscale(picture(mode), suffix, saving={"lossless": True})
    with Image.open(target.with_stem("in")) as source, Image.open(target) as output:
        assert (output.format, output.mode, output.size) == (source.format, mode, (48, 32))
        assert np.abs(np.asarray(output) - lanczos(source).clip(0, 255)).max() <= tolerance
    assert not caplog.text


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp", ".pbm"])
def test_one_bit_stays_one_bit(upscale, suffix):
    output = Image.open(upscale(Image.fromarray(COLUMNS < 9), suffix))
    assert output.mode == "1"
    assert np.array_equal(output, (COLUMNS < 9).repeat(2, 0).repeat(2, 1))


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_16_bit_png(upscale, channels):
    pixels = waves(channels, np.uint16, 65535)
    output = imagecodecs.png_decode(upscale(imagecodecs.png_encode(pixels), ".png").read_bytes())
    assert output.dtype == np.uint16
    colour = np.s_[..., : channels - 1] if channels % 2 == 0 else np.s_[:]
    assert np.abs(output - lanczos(pixels))[colour].max() < 0.6


@pytest.mark.parametrize(
    ("dtype", "low", "span"),
    [
        ("u2", 0, 4095),
        ("u2", 30_000, 900),
        ("i2", -900, 2000),
        ("u4", 0, 4e9),
        ("f2", 0, 1),
        ("f4", -5, 1e4),
        ("f8", 1e9, 1),
    ],
)
def test_tiff_keeps_its_type_and_range(upscale, dtype, low, span):
    pixels = (low + WAVES[..., 0] * span).astype(dtype)
    output = tifffile.imread(upscale(pixels, ".tif"))
    assert output.dtype == pixels.dtype
    assert np.abs(output - lanczos(pixels)).max() < 0.005 * span


@pytest.mark.parametrize("hot", [False, True])
def test_the_model_sees_12_bit_data_at_full_contrast(upscale, hot):
    pixels = np.where(COLUMNS < 12, 0, 4095).astype(np.uint16)
    pixels[0, 0] = 65535 * hot
    output = tifffile.imread(upscale(pixels, ".tif"))
    assert output[8:].max() == 4095  # The overshoot at the edge was clamped, so 4095 was the model's white.
    assert (output[0, 0] > 60_000) == hot


def test_deep_pnm_keeps_its_largest_sample(upscale):
    pixels = waves(3, np.uint16, 1000)
    data = upscale(b"P6\n24 16\n1000\n" + pixels.astype(">u2").tobytes(), ".ppm").read_bytes()
    assert data.startswith(b"P6\n48 32\n1000\n")
    assert np.abs(np.frombuffer(data[14:], ">u2").reshape(32, 48, 3) - lanczos(pixels)).max() < 0.6


def test_pfm(upscale):
    pixels = waves(1, np.float32, 1)
    assert np.abs(Image.open(upscale(Image.fromarray(pixels), ".pfm")) - lanczos(pixels)).max() < 1e-5


def test_10_bit_avif_keeps_its_depth_and_colour_tag(upscale):
    pixels = waves(3, np.uint16, 1023)
    source = bytes(imagecodecs.avif_encode(pixels, 95, bitspersample=10, primaries=9, transfer=16))
    data = upscale(source, ".avif").read_bytes()
    assert np.abs(imagecodecs.avif_decode(data) - lanczos(pixels)).mean() < 10
    assert b"nclx\0\x09\0\x10" in data


def test_every_band_is_enlarged(upscale):
    pixels = waves(5, np.uint16, 65535)
    output = upscale(pixels, ".tif", saving={"photometric": "minisblack", "planarconfig": "contig"})
    assert np.abs(tifffile.imread(output) - lanczos(pixels)).max() < 0.6


@pytest.mark.parametrize("gap", [np.nan, np.inf, -np.inf, np.finfo(np.float32).min, -9999])
def test_missing_samples_stay_where_they_are(upscale, gap):
    pixels = waves(1, np.float32, 1)
    expected = lanczos(pixels)
    pixels[5, 7], expected[10:12, 14:16] = gap, gap
    output = upscale(pixels, ".tif", saving={"extratags": [(42113, "s", 0, "-9999", False)]})
    np.testing.assert_allclose(tifffile.imread(output), expected, atol=0.1)
    with tifffile.TiffFile(output) as tiff:
        assert tiff.pages[0].nodata == -9999


def red_square(hidden):
    pixels = np.full((16, 24, 4), (*hidden, 0), np.uint8)
    pixels[4:12, 6:18] = 200, 30, 30, 255
    return pixels


@pytest.mark.parametrize("kind", ["alpha", "key", "palette", "gif", "bmp"])
@pytest.mark.parametrize("scale", [2, 2.5])
def test_transparency_survives_and_hidden_colour_does_not_bleed(upscale, kind, scale):
    pixels = red_square(hidden=(0, 255, 0))
    palette = Image.fromarray(pixels[..., 3] // 255)
    palette.putpalette([0, 255, 0, 200, 30, 30])
    content, suffix, saving = {
        "alpha": (Image.fromarray(pixels), ".png", {}),
        "key": (Image.fromarray(pixels[..., :3]), ".png", {"transparency": (0, 255, 0)}),
        "palette": (palette, ".png", {"transparency": 0}),
        "gif": (palette, ".gif", {"transparency": 0}),
        "bmp": (bytes(imagecodecs.bmp_encode(pixels)), ".bmp", {}),
    }[kind]
    output = np.asarray(Image.open(upscale(content, suffix, saving=saving, scale=scale)).convert("RGBA"))
    alpha = output[..., 3]
    assert (output[alpha > 0, :3] == (200, 30, 30)).all()
    assert (alpha[13:22, 18:34] == 255).all()
    assert not alpha[:6].any() and not alpha[:, :10].any()


def test_a_palette_becomes_full_colour(upscale):
    palette = picture("RGB").quantize(8)
    output = Image.open(upscale(palette, ".png"))
    assert np.abs(output - lanczos(palette.convert("RGB")).clip(0, 255)).max() <= 0.51


@pytest.mark.parametrize("to", [".jpg", ".png", ".tif", ".webp", ".avif"])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_metadata_is_kept_and_the_picture_is_turned_once(upscale, caplog, suffix, to):
    exif = Image.Exif()
    exif.update({Base.Orientation: 6, Base.Make: "Acme", Base.Copyright: "© me".encode()})
    exif[IFD.Exif] = {Base.ISOSpeedRatings: 400, Base.ExifImageWidth: 24, Base.ExifImageHeight: 16}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N"}
    saving = {"tiffinfo": dict(exif)} if suffix == ".tif" else {"exif": exif}
    saving |= {"icc_profile": ICC, "dpi": (100, 150)}
    output = Image.open(upscale(picture("RGB"), suffix, to, saving))
    tags = output.getexif()
    assert (tags.get(Base.Orientation, 1), tags[Base.Make]) == (1, "Acme")
    assert tags[Base.Copyright].encode("latin-1").decode() == "© me"
    assert tags.get_ifd(IFD.Exif) == {Base.ISOSpeedRatings: 400, Base.ExifImageWidth: 32, Base.ExifImageHeight: 48}
    assert tags.get_ifd(IFD.GPSInfo) == {GPS.GPSLatitudeRef: "N"}
    assert output.info["icc_profile"] == ICC
    dpi = output.info.get("dpi") or (tags[Base.XResolution], tags[Base.YResolution])
    assert tuple(map(float, dpi)) == pytest.approx((300, 200), abs=0.1)
    assert np.abs(output - lanczos(np.rot90(waves(3), -1).copy())).mean() < 8
    assert not caplog.text


def test_xmp_cannot_turn_the_picture_again(upscale):
    xmp = b'<rdf:Description tiff:Orientation="6" xmp:Rating="5"><tiff:XResolution>72/1</tiff:XResolution>'
    output = Image.open(upscale(picture("RGB"), ".jpg", saving={"xmp": xmp}))
    assert (output.size, output.info["xmp"]) == ((32, 48), b'<rdf:Description  xmp:Rating="5">')


def test_damaged_exif_does_not_cost_the_picture(upscale, caplog):
    assert Image.open(upscale(picture("RGB"), ".png", saving={"exif": b"Exif\0\0nonsense"})).size == (48, 32)
    assert "damaged EXIF is left out" in caplog.text


def test_png_keeps_gamma_and_text(upscale, caplog):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"gAMA", (100_000).to_bytes(4))
    chunks.add_text("Title", "Waves", zip=True)
    info = Image.open(upscale(picture("L"), ".png", saving={"pnginfo": chunks})).info
    assert (info["gamma"], info["Title"]) == (1.0, "Waves")
    upscale(picture("L"), ".png", ".jpg", saving={"pnginfo": chunks})
    assert "gamma is left out" in caplog.text


def test_jpeg_stays_progressive_and_keeps_its_captions(upscale):
    iptc = b"\xff\xed\x00\x22Photoshop 3.0\x008BIM\x04\x04\0\0\0\0\0\x06\x1c\x02\x78\0\x01A"
    info = Image.open(
        upscale(picture("RGB"), ".jpg", saving={"progressive": True, "comment": "hi", "extra": iptc})
    ).info
    assert (info["progressive"], info["comment"], info["photoshop"]) == (1, b"hi", {0x404: b"\x1c\x02\x78\0\x01A"})


def timeline(path):
    shown = []
    for frame in ImageSequence.Iterator(Image.open(path)):
        shown.append((np.asarray(frame.convert("RGBA")).astype(int), round(frame.info["duration"])))
    return shown


@pytest.mark.parametrize("plays", [0, 1, 3])
@pytest.mark.parametrize("to", [".gif", ".png", ".webp", ".avif"])
def test_animations_keep_frames_timing_and_looping(upscale, to, plays):
    moving = [Image.fromarray(np.roll(red_square((0, 0, 0)), shift, 1)) for shift in (-6, 0, 6)]
    first = upscale(moving, ".png", to, {"duration": [50, 120, 2000], "loop": plays})
    second = upscale(first.read_bytes(), to)
    shown = timeline(second)
    assert [duration for _, duration in shown] == [50, 120, 2000]
    assert [(pixels[32, [8, 88], 3] > 127).tolist() for pixels, _ in shown] == [[1, 0], [0, 0], [0, 1]]
    assert np.abs(shown[1][0][32, 48] - (200, 30, 30, 255)).max() < 6
    with open_image(second) as contents:
        assert contents.plays == plays
    if to != ".avif":
        assert Image.open(second).info.get("loop") == ({0: 0, 1: None, 3: 2}[plays] if to == ".gif" else plays)


@pytest.mark.parametrize("to", [".gif", ".png"])
def test_repeated_frames_are_not_merged(upscale, to):
    output = upscale([picture("L")] * 3, ".png", to, {"duration": [10, 20, 30], "blend": [0, 1, 0]})
    shown = timeline(output)
    assert [duration for _, duration in shown] == [10, 20, 30]
    assert all(np.abs(pixels[..., 0] - lanczos(waves(1))).max() <= 0.51 for pixels, _ in shown)


def test_pages_keep_their_sizes_and_modes(upscale):
    pages = [picture("RGB"), Image.new("L", (5, 7), 90), Image.new("1", (3, 3), 1)]
    output = ImageSequence.Iterator(Image.open(upscale(pages, ".tif")))
    assert [(page.mode, page.size) for page in output] == [("RGB", (48, 32)), ("L", (10, 14)), ("1", (6, 6))]


def test_mpo_keeps_its_views(upscale):
    views = [Image.new("L", (8, 8), level) for level in (10, 90, 170)]
    output = Image.open(upscale(views, ".mpo"))
    assert output.format == "MPO"
    assert [view.getpixel((15, 15)) for view in ImageSequence.Iterator(output)] == [10, 90, 170]


@pytest.mark.parametrize(
    ("content", "suffix", "to", "said", "corner"),
    [
        (Image.new("RGBA", (4, 4), (9, 9, 9, 0)), ".png", ".jpg", "transparency", (255, 255, 255)),
        (Image.new("RGBA", (4, 4), (9, 9, 9, 200)), ".png", ".gif", "partial transparency", (9, 9, 9)),
        (Image.new("CMYK", (4, 4), (255, 0, 0, 0)), ".tif", ".png", "CMYK", (0, 255, 255)),
        (np.full((5, 5), 4095, np.uint16), ".tif", ".bmp", "0 to 4095", (255, 255, 255)),
        (np.full((5, 5), 0.2, np.float32), ".tif", ".jpg", "float32", (51, 51, 51)),
        ([Image.new("L", (4, 4), level) for level in (7, 80)], ".gif", ".bmp", "first of 2", (7, 7, 7)),
        ([Image.new("L", (4, 4), level) for level in (7, 80)], ".tif", ".png", "pages", (7, 7, 7)),
        (Image.new("L", (4, 4), 7), ".png", ".webp", "stored as RGB", (7, 7, 7)),
    ],
)
def test_what_a_format_cannot_hold_is_said(upscale, caplog, content, suffix, to, said, corner):
    assert Image.open(upscale(content, suffix, to)).convert("RGB").getpixel((0, 0)) == corner
    assert said in caplog.text and f"in{suffix}" in caplog.text


@pytest.mark.parametrize("to", [".jpg", ".webp", ".avif"])
def test_quality_sets_the_file_size(upscale, to):
    low, high = (upscale(picture("RGB"), ".png", to, quality=quality).stat().st_size for quality in (10, 95))
    assert low < high


@pytest.mark.parametrize("size", [(1, 1), (1, 7), (5, 2)])
@pytest.mark.parametrize("suffix", [".png", ".gif", ".tif"])
def test_tiny_flat_pictures_stay_flat(upscale, suffix, size):
    for colour in ((0, 0, 0), (255, 255, 255), (13, 200, 77)):
        output = Image.open(upscale(Image.new("RGB", size, colour), suffix, scale=5))
        assert output.convert("RGB").getcolors() == [(25 * size[0] * size[1], colour)]


@pytest.mark.parametrize(
    ("options", "size", "scales"),
    [
        ({"scale": 1.5}, (36, 24), [2]),
        ({"scale": 3}, (72, 48), [3]),
        ({"scale": 5}, (120, 80), [2, 3]),
        ({"width": 90}, (90, 60), [4]),
        ({"height": 20}, (30, 20), [2]),
        ({"width": 30, "height": 40}, (30, 40), [3]),
        ({"width": 12}, (12, 8), []),
        ({"scale": 3, "model": "v2"}, (72, 48), [2]),
    ],
)
def test_any_scale_or_size(upscale, lanczos_models, options, size, scales):
    output = Image.open(upscale(picture("L"), ".png", **options))
    assert output.size == size
    assert [scale for _, scale in lanczos_models] == scales
    assert np.abs(output - resize(torch.tensor(waves(1)).float(), size[::-1], "lanczos").numpy()).max() < 2


def test_the_fewest_steps_that_reach_the_factor_are_chosen():
    assert [choose_scales((2, 3, 4), factor) for factor in (1, 4, 7, 9, 16)] == [(), (4,), (2, 4), (3, 3), (4, 4)]


@pytest.mark.parametrize("scale", [2, 2.7, 5.5])
def test_tiles_leave_no_seams(upscale, monkeypatch, scale):
    noise = np.random.default_rng(0).random((21, 30, 4), np.float32)
    noise[:5, :, 3] = 0
    saving = {"photometric": "rgb", "extrasamples": ["unassalpha"]}
    whole = tifffile.imread(upscale(noise, ".tif", saving=saving, scale=scale))
    monkeypatch.setattr(canvas, "TILE", 37)
    np.testing.assert_allclose(tifffile.imread(upscale(noise, ".tif", saving=saving, scale=scale)), whole, atol=1e-6)


def test_outputs_that_are_too_large_are_refused_before_a_model_loads(upscale, lanczos_models):
    with pytest.raises(MediaError, match="16800x11200 is too large for WebP"):
        upscale(picture("L"), ".png", ".webp", scale=700)
    with pytest.raises(MediaError, match="GiB of memory"):
        upscale(picture("L"), ".tif", scale=1e7)
    assert not lanczos_models


@pytest.mark.parametrize(
    "options",
    [{"scale": 1}, {"scale": float("nan")}, {"scale": 2, "width": 9}, {"height": 0}, {"quality": 0}, {"to": ".txt"}],
)
def test_a_wrong_call(upscale, options):
    with pytest.raises(UsageError):
        upscale(picture("L"), ".png", **options)


def test_the_input_is_never_written_over(tmp_path):
    picture("L").save(tmp_path / "a.png")
    with pytest.raises(UsageError, match="never written over"):
        upscale_image(tmp_path / "a.png", tmp_path / "a.png")
