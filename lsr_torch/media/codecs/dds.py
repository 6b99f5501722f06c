"""DirectDraw Surface textures. Pillow and imagecodecs decode the compressed blocks, and the header is handled here.

Pillow alone reads one face of a cube, reads HDR as 8 bits, and refuses the sRGB formats.
"""

import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np
from PIL import Image
from PIL.DdsImagePlugin import DDPF, DDSCAPS, DDSCAPS2, DDSD, DXGI_FORMAT, DdsImageFile

from lsr_torch.media.alpha import straighten
from lsr_torch.media.codecs import UnsupportedVariantError, masks, pillow
from lsr_torch.media.levels import full_scale
from lsr_torch.media.metadata import Annotation, Metadata
from lsr_torch.media.picture import Contents, Frame, Picture, Size, Space

_HEADER = struct.Struct("<4s7I44x2I4s5I2I12x")
_EXTENSION = struct.Struct("<5I")  # DirectX 10's
_FLAT, _CUBE, _PREMULTIPLIED = 3, 4, 2  # The extension's codes for a 2-D texture, a cube and premultiplied alpha.
_ALL_FACES = 0xFC00
_OLD_NAMES = {
    **dict.fromkeys((b"DXT2", b"DXT3"), "BC2_UNORM"),
    **dict.fromkeys((b"DXT4", b"DXT5"), "BC3_UNORM"),
    **dict.fromkeys((b"ATI1", b"BC4U"), "BC4_UNORM"),
    **dict.fromkeys((b"ATI2", b"BC5U"), "BC5_UNORM"),
    b"BC5S": "BC5_SNORM",
    b"DXT1": "BC1_UNORM",
    b"$\0\0\0": "R16G16B16A16_UNORM",
    b"o\0\0\0": "R16_FLOAT",
    b"q\0\0\0": "R16G16B16A16_FLOAT",
    b"r\0\0\0": "R32_FLOAT",
    b"t\0\0\0": "R32G32B32A32_FLOAT",
}
_BLOCK_MODES = {"BC1": "RGBA", "BC2": "RGBA", "BC3": "RGBA", "BC4": "L", "BC5": "RGB", "BC7": "RGBA"}
_RGBA = (0xFF, 0xFF00, 0xFF0000, 0xFF000000)
_BGRA = (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
_MASKED = {
    "R8G8B8A8": (32, _RGBA),
    "B8G8R8A8": (32, _BGRA),
    "B8G8R8X8": (32, _BGRA[:3]),
    "R10G10B10A2": (32, (0x3FF, 0xFFC00, 0x3FF00000, 0xC0000000)),
    "B5G6R5": (16, (0xF800, 0x7E0, 0x1F)),
    "R8G8": (16, (0xFF, 0xFF00, 0)),
    "R8": (8, (0xFF,)),
}
_ARRAYS = {
    "R16_UNORM": ("uint16", 1),
    "R16_FLOAT": ("float16", 1),
    "R32_FLOAT": ("float32", 1),
    "R32G32B32_FLOAT": ("float32", 3),
    "R8G8B8A8_UNORM": ("uint8", 4),
    "R16G16B16A16_UNORM": ("uint16", 4),
    "R16G16B16A16_FLOAT": ("float16", 4),
    "R32G32B32A32_FLOAT": ("float32", 4),
}


@dataclass(frozen=True)
class Texture(Annotation):
    is_cube: bool = False
    has_mipmaps: bool = False
    is_srgb: bool = False


class _Encoding(NamedTuple):
    side: int  # of a block, in pixels
    length: int  # of a block, in bytes
    decode: Callable[[bytes, Size], np.ndarray]

    def bytes_for(self, size: Size) -> int:
        return -(-size[0] // self.side) * -(-size[1] // self.side) * self.length


def _masked(bits: int, layout: tuple[int, ...]) -> _Encoding:
    return _Encoding(
        1, bits // 8, lambda data, size: masks.unpack(np.frombuffer(data, "u1").reshape(*size, -1), layout)
    )


def _hdr_blocks(data: bytes, size: Size, is_signed: bool) -> np.ndarray:
    shape = (*(-(-side // 4) * 4 for side in size), 3)
    return np.asarray(imagecodecs.bcn_decode(data, -6 if is_signed else 6, shape=shape))[: size[0], : size[1]]


def _named(name: str) -> _Encoding:
    layout, _, numbers = name.partition("_")
    if name in _ARRAYS:
        dtype, channels = _ARRAYS[name]
        length = np.dtype(dtype).itemsize * channels
        return _Encoding(1, length, lambda data, size: np.frombuffer(data, dtype).reshape(*size, -1))
    if layout == "BC6H":
        return _Encoding(4, 16, lambda data, size: _hdr_blocks(data, size, numbers == "SF16"))
    if numbers.startswith(("UNORM", "TYPELESS")) or name == "BC5_SNORM":
        variant = layout + "S" * (numbers == "SNORM")
        if layout in _MASKED:
            return _masked(*_MASKED[layout])
        if mode := _BLOCK_MODES.get(layout):
            return _Encoding(
                4,
                8 if layout in ("BC1", "BC4") else 16,
                lambda data, size: np.asarray(Image.frombytes(mode, size[::-1], data, "bcn", int(layout[2]), variant)),
            )
    raise UnsupportedVariantError(f"its pixel format is {name}")


def _mipmap_sizes(size: Size) -> list[Size]:
    return [(max(size[0] >> level, 1), max(size[1] >> level, 1)) for level in range(max(size).bit_length())]


def read(file: BinaryIO) -> Contents:
    fields = _HEADER.unpack(file.read(_HEADER.size))
    height, width, _, depth, levels, _, kind, code, bits, *colours, alpha, _, shape = fields[3:]
    faces = (shape & _ALL_FACES).bit_count() if shape & DDSCAPS2.CUBEMAP else 1
    name, count, premultiplied = "", 1, code in (b"DXT2", b"DXT4")
    if kind & DDPF.FOURCC and code == b"DX10":
        number, _, flags, count, alpha_mode = _EXTENSION.unpack(file.read(_EXTENSION.size))
        name = next((known.name for known in DXGI_FORMAT if known == number), f"number {number}")
        faces, premultiplied = 6 if flags & _CUBE else 1, alpha_mode == _PREMULTIPLIED
    elif kind & DDPF.FOURCC:
        name = _OLD_NAMES.get(code, repr(code)[1:])
    elif kind & DDPF.PALETTEINDEXED8:
        file.seek(0)
        return pillow.to_contents(DdsImageFile(file), Metadata())
    elif not kind & (DDPF.RGB | DDPF.LUMINANCE) or bits not in (8, 16, 24, 32):
        raise UnsupportedVariantError("its pixels are neither colour nor grey")
    if (shape & DDSCAPS2.VOLUME and depth > 1) or faces not in (1, 6):
        raise UnsupportedVariantError("it is a volume, or a part of a cube")
    if kind & DDPF.LUMINANCE and (bits, bool(kind & DDPF.ALPHAPIXELS)) in ((8, False), (16, True)):
        colours, alpha = [0xFF], 0xFF00  # Some writers get these masks wrong.
    elif not any(colours[1:]):
        colours = colours[:1]
    encoding = _named(name) if name else _masked(bits, (*colours, alpha) if kind & DDPF.ALPHAPIXELS else (*colours,))
    size, start, count = (height, width), file.tell(), max(count, 1) * faces
    stride = sum(map(encoding.bytes_for, _mipmap_sizes(size)[: max(levels, 1)]))
    is_whole = start + count * stride <= file.seek(0, 2)
    if count > 1 and not (is_whole and stride):
        raise ValueError("its last images are missing")

    def frames() -> Iterator[Frame]:
        if not is_whole:
            raise ValueError("its last pixels are missing")
        texture = Texture(faces == 6, levels > 1, name.endswith("SRGB"))
        unread = ("the sign of its samples, for which 128 now stands for 0,",) * name.endswith("SNORM")
        for index in range(count):
            file.seek(start + index * stride)
            pixels = np.atleast_3d(encoding.decode(file.read(encoding.bytes_for(size)), size))
            is_light = pixels.dtype.kind == "f" and pixels.shape[2] > 1
            frame = Frame.from_array(pixels, Metadata(linear=is_light, annotations=(texture,), unread=unread))
            yield straighten(frame) if premultiplied else frame

    return Contents([size] * count, frames())


def _as_rgba(frame: Frame) -> Frame:
    colour = np.broadcast_to(frame.colour, (*frame.size, 3))
    alpha = (
        np.full((*frame.size, 1), full_scale(colour.dtype).high, colour.dtype) if frame.alpha is None else frame.alpha
    )
    return replace(frame, pixels=np.dstack([colour, alpha]), space=Space.RGB, has_alpha=True)


def _shrunk(pixels: np.ndarray, size: Size) -> np.ndarray:
    planes = (Image.fromarray(plane.astype(np.float32)) for plane in np.moveaxis(pixels, 2, 0))
    means = np.dstack([np.asarray(plane.resize(size[::-1], Image.Resampling.BOX)) for plane in planes])
    return (means if pixels.dtype.kind == "f" else np.rint(means)).astype(pixels.dtype)


def _header(frame: Frame, texture: Texture, count: int, levels: int, is_extended: bool) -> bytes:
    dtype, channels = frame.pixels.dtype, frame.pixels.shape[2]
    extension = b""
    if is_extended:
        name = next(name for name, layout in _ARRAYS.items() if layout == (dtype.name, channels))
        number = DXGI_FORMAT[name + "_SRGB" * texture.is_srgb]
        extension = _EXTENSION.pack(number, _FLAT, _CUBE * texture.is_cube, count // 6 if texture.is_cube else count, 0)
        layout: tuple = DDPF.FOURCC, b"DX10", 0, 0, 0, 0, 0
    else:
        is_grey = frame.space is Space.GREY
        kind = (DDPF.LUMINANCE if is_grey else DDPF.RGB) | DDPF.ALPHAPIXELS * frame.has_alpha
        *colours, alpha = (0xFF, 0, 0, 0xFF00) if is_grey else _BGRA
        layout = kind, b"", 8 * channels, *colours, alpha * frame.has_alpha
    flags = DDSD.CAPS | DDSD.HEIGHT | DDSD.WIDTH | DDSD.PITCH | DDSD.PIXELFORMAT | DDSD.MIPMAPCOUNT
    caps = DDSCAPS.TEXTURE | DDSCAPS.MIPMAP * (levels > 1) | DDSCAPS.COMPLEX * (levels > 1 or texture.is_cube)
    shape = (DDSCAPS2.CUBEMAP | _ALL_FACES) * texture.is_cube
    pitch = frame.pixels[0].nbytes
    return _HEADER.pack(b"DDS ", 124, flags, *frame.size, pitch, 0, levels, 32, *layout, caps, shape) + extension


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    """Write without compression, which would lose much of the new detail."""
    frames, first = picture.frames, picture.frames[0]
    texture, is_deep = first.metadata.find(Texture) or Texture(), first.pixels.dtype != np.uint8
    is_extended = is_deep or texture.is_srgb or len(frames) > (6 if texture.is_cube else 1)
    if is_extended and not (is_deep and first.pixels.shape[2] == 1):
        frames = [_as_rgba(frame) for frame in frames]
    sizes = _mipmap_sizes(first.size) if texture.has_mipmaps else [first.size]
    file.write(_header(frames[0], texture, len(frames), len(sizes), is_extended))
    for frame in frames:
        pixels = frame.pixels
        if not is_extended and frame.space is Space.RGB:
            pixels = pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
        for size in sizes:
            pixels = pixels if size == first.size else _shrunk(pixels, size)
            file.write(pixels.tobytes())
