"""Valid files of unusual kinds are read, or else called what they are. Only damaged ones are called damaged."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from lsr_torch.errors import MediaError
from lsr_torch.media import find_images, image_size, read_image, write_image
from lsr_torch.media.codecs.boxes import box
from lsr_torch.media.formats import FORMATS
from lsr_torch.media.reading import open_image

RGB = np.random.default_rng(0).integers(0, 256, (12, 20, 3), dtype=np.uint8)


@pytest.fixture
def read(tmp_path):
    """Return the frames of a file with this content."""

    def run(content, name="a"):
        (tmp_path / name).write_bytes(content)
        with open_image(tmp_path / name) as contents:
            frames = list(contents.frames)
        assert contents.sizes == [frame.size for frame in frames]
        return frames

    return run


def saved(pixels, name, **options):
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, name, **options)
    return file.getvalue()


def bmp(width, height, bits, pixels, compression=0, table=b"", length=40, colours=0):
    header = struct.pack("<IiiHHI12xI", length, width, height, 1, bits, compression, colours).ljust(length, b"\0")
    return b"BM" + struct.pack("<8xI", 14 + length + len(table)) + header[:length] + table + pixels


RED, BLUE, BLACK, WHITE = [255, 0, 0], [0, 0, 255], [0, 0, 0], [255] * 3
TABLE = bytes([*BLACK, 0, *RED, 0, *BLUE, 0, *WHITE, 0])  # Blue comes first in a BMP.


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (bmp(3, 1, 2, b"\x6c\0\0\0", table=TABLE), [[BLUE, RED, WHITE]]),
        (bmp(1, -2, 2, b"\x40\0\0\0\x80\0\0\0", table=TABLE), [[BLUE], [RED]]),
        (bmp(1, 2, 24, b"\0\0\xff\0\xff\0\0\0", length=16), [[BLUE], [RED]]),
        (bmp(2, 1, 8, b"\1\0\0\0", table=TABLE[:4] + TABLE[12:], colours=2), [[WHITE, BLACK]]),
        (
            bmp(1, 1, 32, b"\x20\x01\x34\x56", 3, struct.pack("<3I", 0xFF << 24, 0xFF0, 0xFF0000)),
            [[[0x56, 0x12, 0x34]]],
        ),
        (bmp(1, 1, 32, b"\0\0\xf0\x3f", 3, struct.pack("<3I", 1023 << 20, 1023 << 10, 1023)), [[[65535, 0, 0]]]),
        (bmp(1, 1, 16, b"\x21\x43\0\0", 6, struct.pack("<4I", 0xF00, 0xF0, 0xF, 0xF000)), [[[51, 34, 17, 68]]]),
        (bmp(20, 12, 0, saved(RGB, "PNG"), 5), RGB.tolist()),
    ],
    ids=["2 bits", "downward", "OS/2", "two greys", "odd masks", "10 bits", "alpha masks", "PNG inside"],
)
def test_bmp_variants(read, content, expected):
    assert read(content)[0].pixels.tolist() == expected
    with pytest.raises(MediaError, match="damaged or cut"):
        read(content[:-4])


@pytest.mark.parametrize(
    ("bits", "options", "tolerance"),
    [(12, {"level": 100}, 8), (12, {"lossless": True}, 0), (16, {"lossless": True}, 0), (16, None, 0)],
    ids=["12 bits", "lossless 12", "lossless 16", "JPEG-LS"],
)
def test_deep_jpeg(read, bits, options, tolerance):
    pixels = RGB[..., 0].astype(np.uint16) << (bits - 8)
    data = (
        imagecodecs.jpeg8_encode(pixels, bitspersample=bits, **options)
        if options
        else imagecodecs.jpegls_encode(pixels)
    )
    exif = Image.Exif()
    exif[274] = 6
    segment = b"\xff\xe1" + (len(exif.tobytes()) + 2).to_bytes(2) + exif.tobytes()
    data = data[:2] + segment + data[2:] if options else data
    [frame] = read(data)
    assert frame.white == (4095 if bits == 12 else None)
    assert np.abs(frame.pixels[..., 0].astype(int) - np.rot90(pixels, -bool(options))).max() <= tolerance
    with pytest.raises(MediaError, match="damaged or cut"):
        read(data[:-30])


def tga(kind, width, height, bits, descriptor, pixels):
    return struct.pack("<2xB9xHHBB", kind, width, height, bits, descriptor) + pixels


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (tga(2, 1, 2, 24, 0, bytes(RED + BLUE)), [[RED], [BLUE]]),
        (tga(2, 2, 1, 24, 0x30, bytes(RED + BLUE)), [[RED, BLUE]]),
        (tga(2, 1, 1, 32, 0, bytes([*RED, 0])), [[BLUE]]),
        (tga(2, 1, 1, 32, 0, bytes([*RED, 9])), [[[*BLUE, 9]]]),
        (tga(2, 1, 1, 15, 0, b"\0\xfc"), [[RED]]),
        (tga(2, 2, 1, 16, 1, b"\0\xfc\0\x7c"), [[[*RED, 0], [*RED, 255]]]),
        (tga(10, 2, 2, 24, 0x20, bytes([0x82, *RED, 0, *BLUE])), [[BLUE, BLUE], [BLUE, RED]]),
    ],
    ids=["upward", "leftward", "padding", "undeclared alpha", "15 bits", "16 bits", "run across rows"],
)
def test_tga_variants(read, content, expected):
    assert read(content)[0].pixels.tolist() == expected


@pytest.mark.parametrize("stored", ["png", "bmp"])
def test_an_icon_gives_its_largest_picture(read, stored):
    pixels = np.random.default_rng(0).integers(0, 256, (32, 32, 4), dtype=np.uint8)
    [frame] = read(saved(pixels, "ICO", sizes=[(16, 16), (32, 32)], bitmap_format=stored))
    assert np.array_equal(frame.pixels, pixels)


def with_dxgi_format(number, size, pixels, flags=0):
    header = bytearray(saved(np.zeros((*size, 4), np.uint8), "DDS", pixel_format="BC3")[:148])
    struct.pack_into("<4I", header, 128, number, 3, flags, 1)
    return bytes(header) + pixels


@pytest.mark.parametrize("name", [None, "DXT1", "DXT3", "DXT5", "BC3", "BC5"])
def test_dds_agrees_with_pillow(read, name):
    data = saved(RGB[:10, :18], "DDS", pixel_format=name)
    assert np.array_equal(read(data)[0].pixels, Image.open(io.BytesIO(data)))


def test_dds_that_is_signed_or_has_a_palette_agrees_with_pillow(read):
    noise = np.random.default_rng(0).bytes(1024 + 32)
    palette = bytearray(saved(RGB[:4, :8, 0], "DDS")[:128] + noise)
    struct.pack_into("<I", palette, 80, 0x20)
    for data in (with_dxgi_format(84, (4, 8), noise[:32]), bytes(palette)):
        [frame] = read(data)
        assert np.array_equal(frame.colour, Image.open(io.BytesIO(data)).convert("RGB"))


def test_dds_in_srgb_and_hdr(read):
    blocks = np.random.default_rng(0).bytes(32)
    assert np.array_equal(*(read(with_dxgi_format(number, (4, 8), blocks))[0].pixels for number in (77, 78)))
    [frame] = read(with_dxgi_format(95, (3, 7), blocks))
    assert frame.metadata.linear and frame.pixels.max() > 1
    assert np.array_equal(frame.pixels, imagecodecs.bcn_decode(blocks, 6, shape=(4, 8, 3))[:3, :7])


@pytest.mark.parametrize(
    ("line", "turn"),
    [
        (b"-Y 12 +X 20", lambda a: a),
        (b"+Y 12 +X 20", np.flipud),
        (b"-Y 12 -X 20", np.fliplr),
        (b"+X 12 +Y 20", np.rot90),
        (b"-X 12 -Y 20", lambda a: np.rot90(a, -1)),
    ],
)
def test_radiance_orientations(read, line, turn):
    pixels = RGB.astype(np.float32)
    data = bytes(imagecodecs.rgbe_encode(pixels)).replace(b"-Y 12 +X 20", line)
    assert np.array_equal(read(data)[0].pixels, turn(pixels))


def test_jpeg_2000_channels_are_put_in_order(read):
    data = bytes(imagecodecs.jpeg2k_encode(RGB, codecformat="j2k"))
    order = struct.pack(">10H", 3, 0, 0, 3, 1, 0, 2, 2, 0, 1)
    header = box(b"jp2h", box(b"colr", b"\1\0\0\0\0\0\x10") + box(b"cdef", order))
    assert np.array_equal(read(box(b"jP  ", b"\r\n\x87\n") + header + box(b"jp2c", data))[0].pixels, RGB[..., ::-1])


def tiff(pixels, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, **options)
    return file.getvalue()


def with_tag(data, code, value):
    file = io.BytesIO(data)
    tifffile.TiffFile(file).pages.first.tags[code].overwrite(value)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (bmp(1, 1, 64, bytes(8)), "64 bits"),
        (bmp(1, 1, 1, bytes(8), 3, length=64), "Huffman"),
        (saved(RGB, "JPEG").replace(b"\xff\xc0", b"\xff\xc5"), "hierarchical"),
        (saved(RGB, "JPEG").replace(b"\xff\xc0\0\x11\x08\0\x0c", b"\xff\xc0\0\x11\x08\0\0"), "height"),
        (tiff(np.zeros((5, 5), np.complex64)), "complex"),
        (with_tag(tiff(RGB), 262, 32845), "LOGLUV"),
        (with_tag(tiff(RGB), 259, 32809), "THUNDERSCAN"),
        (tiff(np.zeros((5, 6, 7), np.uint8), truncate=True), "only its first page"),
        (with_dxgi_format(26, (4, 4), bytes(64)), "R11G11B10_FLOAT"),
        (b"#?RADIANCE\nFORMAT=32-bit_rle_xyze\n\n-Y 1 +X 1\n\0\0\0\0", "XYZ"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_unsupported_variant_is_not_called_damaged(read, content, said):
    with pytest.raises(MediaError, match=f"a: this variant of .* is unsupported: .*{said}"):
        read(content)


def thumbnail_and(**sensor):
    file = io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        writer.write(RGB, subifds=1)
        writer.write(np.zeros((24, 40), np.uint16), **sensor)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (tiff(RGB, extratags=[(50706, "B", 4, b"\1\4\0\0", False)]), "dng.tif"),
        (thumbnail_and(photometric="cfa"), "nef.jpg"),
        (with_tag(tiff(RGB[..., 0]), 259, 32767), "arw.tiff"),
        (tiff(RGB, subfiletype=1, extratags=[(271, "s", 0, "Kodak", False)]), "kdc.tif"),
        (b"II*\0\x10\0\0\0CR\2\0" + bytes(40), "cr2.tif"),
        (b"\0\0\0\x18ftypcrx " + bytes(40), "cr3.mp4"),
        (b"FUJIFILMCCD-RAW 0201" + saved(RGB, "JPEG"), "raf"),
        (b"IIRO\x08\0\0\0", "orf"),
        (b"IIU\0\x18\0\0\0", "rw2"),
        (tiff(RGB), "a.NEF"),
        (b"unknown", "a.x3f"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_camera_raw_is_named(read, content, name):
    with pytest.raises(MediaError, match=f"{name}: it is camera raw, which must be developed first"):
        read(content, name)


def test_a_developed_picture_is_read_whatever_its_name(read):
    assert read(saved(RGB, "JPEG"), "a.dng")[0].size == read(thumbnail_and(subfiletype=1))[0].size == (12, 20)


def test_sets_leave_out_raw_files_and_missing_codecs(tmp_path, monkeypatch, caplog):
    for name, content in {"a.png": saved(RGB, "PNG"), "a.nef": tiff(RGB), "b.exr": b"v/1\1", "c.hdr": b"ENVI"}.items():
        (tmp_path / name).write_bytes(content)
    monkeypatch.setattr("lsr_torch.extras.find_spec", lambda name: None)
    assert find_images([tmp_path]) == [tmp_path / "a.png"]
    assert "b.exr is left out" in caplog.text and "lsr-torch[exr]" in caplog.text


@pytest.mark.parametrize("kind", FORMATS, ids=lambda kind: kind.name)
def test_every_format_round_trips_and_notices_a_cut(tmp_path, read, capsys, photo, kind):
    path, image = tmp_path / f"whole{kind.suffixes[0]}", photo[0, :, 100:130, 200:244]
    write_image(path, image)
    assert image_size(path) == (30, 44)
    assert (read_image(path) - image).abs().mean() < 0.02
    data = path.read_bytes()
    for share in (0.01, 0.1, 0.5, 0.95):
        with pytest.raises(MediaError, match=r"a: .*(damaged or cut|not an image)"):
            read(data[: int(len(data) * share)])
    assert not capsys.readouterr().out
