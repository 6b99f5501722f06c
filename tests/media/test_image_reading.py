import io
import os
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

from lsr_torch.errors import MediaError, UsageError
from lsr_torch.media import find_images, image_size, read_image, read_luma, write_image
from lsr_torch.media.reading import open_image

RGB = np.random.default_rng(0).integers(0, 256, (12, 20, 3), dtype=np.uint8)
DEEP = np.random.default_rng(1).integers(0, 65536, (12, 20, 3), dtype=np.uint16)


def samples(path, white=255):
    return (read_image(path).permute(1, 2, 0).double() * white).round().numpy()


def frames_of(path):
    with open_image(path) as contents:
        return list(contents.frames)


def png(width, height, depth, colour_type, *chunks):
    header = struct.pack(">IIBB3x", width, height, depth, colour_type)
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(data)) + name + data + zlib.crc32(name + data).to_bytes(4)
        for name, data in [(b"IHDR", header), *chunks, (b"IEND", b"")]
    )


@pytest.mark.parametrize("name", ["PNG", "TIFF", "BMP", "PPM", "WEBP"])
def test_the_format_is_told_from_the_content(tmp_path, name):
    Image.fromarray(RGB).save(tmp_path / "a.JPG", name, lossless=True)
    assert read_image(tmp_path / "a.JPG").dtype == torch.float32
    assert np.array_equal(samples(tmp_path / "a.JPG"), RGB)
    assert image_size(tmp_path / "a.JPG") == (12, 20)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp", ".avif"])
def test_pictures_are_upright(tmp_path, suffix, orientation):
    path, exif = tmp_path / f"a{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).save(path, exif=exif)
    expected = np.asarray(ImageOps.exif_transpose(Image.open(io.BytesIO(path.read_bytes()))))
    assert np.array_equal(samples(path), expected)
    assert image_size(path) == expected.shape[:2] == ((20, 12) if orientation > 4 else (12, 20))


def test_luma_is_rounded_limited_range_for_colour_and_untouched_for_grey(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "colour.png")
    Image.fromarray(RGB[..., 0]).save(tmp_path / "grey.png")
    expected = np.rint(16 + RGB @ [65.481, 128.553, 24.966] / 255)
    assert np.abs(read_luma(tmp_path / "colour.png")[0].numpy() * 255 - expected).max() < 1e-3
    assert torch.equal(read_luma(tmp_path / "grey.png")[0], torch.from_numpy(RGB[..., 0]) / 255)


@pytest.mark.parametrize("bits", [10, 12, 16])
def test_deep_samples_are_scaled_by_the_depth_in_use(tmp_path, bits):
    pixels = DEEP >> (16 - bits)
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(pixels))
    tifffile.imwrite(tmp_path / "a.tif", pixels.transpose(2, 0, 1), photometric="rgb", byteorder=">")
    (tmp_path / "a.ppm").write_bytes(b"P6 # note\n20 12\n65535\n" + pixels.astype(">u2").tobytes())
    for name in ("a.png", "a.tif", "a.ppm"):
        assert np.array_equal(samples(tmp_path / name, 2**bits - 1), pixels)


def test_float_samples_are_brought_into_range(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.array([[-50, 0, 150, np.nan, np.inf]], np.float32))
    assert read_image(tmp_path / "a.tif").flatten().tolist() == [0, 0.25, 1, 0, 1]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P1\n2 1\n1 0\n", [0, 255]),
        (b"P2\n# note\n3 1\n15\n0 5 # more\n15\n", [0, 85, 255]),
        (b"P3 1 1 255 1 2 3", [1, 2, 3]),
        (b"Pf\n1 2\n1.0\n" + struct.pack(">2f", 0, 1), [255, 0]),
    ],
)
def test_pnm_variants(tmp_path, content, expected):
    (tmp_path / "a").write_bytes(content)
    assert samples(tmp_path / "a").flatten().tolist() == expected


def test_the_key_colour_of_4_bit_grey_is_clear(tmp_path):
    (tmp_path / "a.png").write_bytes(png(2, 1, 4, 0, (b"tRNS", b"\0\5"), (b"IDAT", zlib.compress(b"\0\x5f"))))
    assert frames_of(tmp_path / "a.png")[0].pixels.tolist() == [[[85, 0], [255, 255]]]


def test_animated_png_frames_are_blended_and_disposed_of(tmp_path):
    colours = [(255, 0, 0, 255), (0, 0, 255, 128), (0, 255, 0, 128)]
    first, *others = (Image.new("RGBA", (2, 2), colour) for colour in colours)
    first.save(tmp_path / "a.png", save_all=True, append_images=others, blend=1, disposal=[0, 2, 0], duration=10)
    shown = [frame.pixels[0, 0].tolist() for frame in frames_of(tmp_path / "a.png")]
    assert shown == [[255, 0, 0, 255], [127, 0, 128, 255], [127, 128, 0, 255]]


def test_tiff_variants(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, RGB[..., 0], photometric="miniswhite")
    assert np.array_equal(samples(path), 255 - RGB[..., :1])
    palette = Image.fromarray(RGB).quantize(16)
    palette.save(path)
    assert np.array_equal(samples(path), palette.convert("RGB"))
    Image.fromarray(RGB[..., 0] > 127).save(path, compression="group4", tiffinfo={274: 6})
    assert np.array_equal(samples(path, 1), np.rot90(RGB[..., :1] > 127, -1))
    tifffile.imwrite(path, np.full((16, 16, 3), (200, 100, 50), np.uint8), compression="jpeg")
    assert np.abs(samples(path) - (200, 100, 50)).max() <= 2
    tifffile.imwrite(
        path, np.full((2, 2, 4), (51, 0, 17, 51), np.uint8), photometric="rgb", extrasamples=["assocalpha"]
    )
    assert frames_of(path)[0].pixels[0, 0].tolist() == [255, 0, 85, 51]
    Image.new("CMYK", (2, 2), (255, 0, 0, 0)).save(path)
    assert samples(path)[0, 0].tolist() == [0, 255, 255]


@pytest.mark.parametrize("share", [0.02, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("name", ["PNG", "JPEG", "TIFF", "WEBP", "AVIF", "GIF", "BMP", "PPM"])
def test_a_cut_file_is_named(tmp_path, name, share):
    whole, image = io.BytesIO(), Image.fromarray(np.tile(RGB, (3, 2, 1)))
    frames = {"save_all": True, "append_images": [image.rotate(90)]} if name in ("TIFF", "GIF", "WEBP") else {}
    image.save(whole, name, **frames)
    (tmp_path / "cut").write_bytes(whole.getvalue()[: int(whole.tell() * share)])
    with pytest.raises(MediaError, match=r"cut: .*(damaged or cut|not an image)"):
        frames_of(tmp_path / "cut")


def test_a_flipped_bit_in_a_png_is_caught(tmp_path):
    data = bytearray(imagecodecs.png_encode(RGB, 0))
    data[100] ^= 1
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(MediaError, match="checksum"):
        read_image(tmp_path / "a.png")


def test_a_huge_image_is_refused_from_its_header(tmp_path):
    (tmp_path / "a.png").write_bytes(png(20_000, 10_001, 8, 2, (b"IDAT", b"")))
    assert image_size(tmp_path / "a.png") == (10_001, 20_000)
    with pytest.raises(MediaError, match="200,020,000 pixels are over the limit of 200,000,000"):
        read_image(tmp_path / "a.png")


def test_reading_from_threads_leaves_pillows_limit_alone(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    limit = Image.MAX_IMAGE_PIXELS
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(read_luma, [tmp_path / "a.png"] * 20))
    assert all(torch.equal(image, images[0]) for image in images)
    assert limit == Image.MAX_IMAGE_PIXELS


def test_find_images(tmp_path):
    (tmp_path / "sub").mkdir()
    for name in ("b.png", "sub/no extension", ".hidden.png"):
        Image.fromarray(RGB).save(tmp_path / name, "PNG")
    (tmp_path / "a.jpg").touch()
    (tmp_path / "notes.txt").write_text("BMW and P5 are not images")
    (tmp_path / "sub" / "loop").symlink_to(tmp_path)
    os.mkfifo(tmp_path / "pipe")
    assert find_images([tmp_path]) == [tmp_path / name for name in ("a.jpg", "b.png", "sub/no extension")]
    assert find_images([tmp_path / "notes.txt", str(tmp_path / "b.png")]) == [tmp_path / "b.png"]
    with pytest.raises(MediaError, match=r"a\.jpg: the file is empty"):
        read_image(tmp_path / "a.jpg")


def test_find_images_explains_finding_none(tmp_path):
    (tmp_path / "notes.txt").write_text("text")
    for name, cause in (("", "holds no images"), ("gone", "no such file"), ("notes.txt", "not an image")):
        with pytest.raises(MediaError, match=cause):
            find_images([tmp_path / name])


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp", ".pnm"])
def test_write_image_round_trips(tmp_path, suffix, channels):
    image = torch.from_numpy(RGB).permute(2, 0, 1)[:channels] / 255
    write_image(tmp_path / "new" / f"a{suffix}", image)
    assert torch.equal(read_image(tmp_path / "new" / f"a{suffix}"), image)


def test_write_image_refuses_a_wrong_call(tmp_path):
    with pytest.raises(UsageError, match="extension"):
        write_image(tmp_path / "a.txt", torch.zeros(3, 2, 2))
    with pytest.raises(UsageError, match="shape"):
        write_image(tmp_path / "a.png", torch.zeros(1, 3, 2, 2))
