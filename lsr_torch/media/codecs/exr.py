"""OpenEXR, with its parts, layers, windows and attributes."""

import io
import threading
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Self

import numpy as np
import OpenEXR

from lsr_torch.media.alpha import premultiply, straighten
from lsr_torch.media.codecs import UnsupportedVariantError
from lsr_torch.media.metadata import COMMENT, Annotation, Metadata, Text
from lsr_torch.media.metadata.encoding import decode_text
from lsr_torch.media.picture import Contents, Frame, Picture, Size, Space

# Attributes that describe how the old pixels were stored.
_STORAGE = ("channels", "chunkCount", "compression", "dwaCompressionLevel", "lineOrder", "preview", "tiles", "type")
_WINDOWS = ("dataWindow", "displayWindow", "originalDataWindow")
_USUAL = (*_WINDOWS, "chromaticities", "pixelAspectRatio", "screenWindowCenter", "screenWindowWidth", "version")
_KEYS = {"comments": COMMENT, "owner": "Copyright"}  # what other formats call these texts
_stdout_lock = threading.Lock()


@dataclass(frozen=True)
class Header(Annotation):
    attributes: dict[str, Any]
    channels: dict[str, np.dtype]  # in the frame's order

    feature = "exr"

    @property
    def description(self) -> str:
        is_cropped = not np.array_equal(self.attributes["dataWindow"], self.attributes["displayWindow"])
        notable = {"the display window": is_cropped, "the set of primaries": "chromaticities" in self.attributes}
        others = [name for name, value in self.attributes.items() if name not in _USUAL and not isinstance(value, str)]
        notable[f"the rest of the EXR header ({', '.join(others)})"] = bool(others)
        return " with ".join(what for what, present in notable.items() if present)

    def resized(self, old: Size, new: Size) -> Self:
        factors, windows = np.divide(new, old)[::-1], {}
        for name in self.attributes.keys() & _WINDOWS:
            first, last = self.attributes[name]
            start, extent = (np.rint(pair * factors).astype(np.int32) for pair in (first, last - first + 1))
            windows[name] = start, start + np.maximum(extent, 1) - 1
        return replace(self, attributes=self.attributes | windows)


def _size(part: OpenEXR.Part) -> Size:
    (left, top), (right, bottom) = (corner.tolist() for corner in part.header["dataWindow"])
    return bottom - top + 1, right - left + 1


def _main_channels(names: list[str]) -> tuple[list[str], list[str]]:
    """Name the colour and the alpha: those in no layer, or else a layer's, preferably Blender's finished picture."""
    layers = sorted({name[:-1] for name in names}, key=lambda layer: (layer != "", "Combined" not in layer, layer))
    for letters in ("RGB", "rgb", "Y"):
        for layer in layers:
            colour, alpha = [layer + letter for letter in letters], layer + ("a" if letters.islower() else "A")
            if layer[-1:] in ("", ".") and set(colour) <= set(names):
                return colour, [alpha] * (alpha in names)
    return names[:1], []


def _glows(frame: Frame) -> bool:
    """Say whether some pixel is brighter than its alpha allows, as in fire. Straight alpha cannot represent that."""
    colour = np.nan_to_num(frame.colour, posinf=0)
    return frame.alpha is not None and bool((colour > frame.alpha * max(colour.max(), 1)).any())


def _to_frame(part: OpenEXR.Part) -> Frame:
    planes = {name: channel.pixels for name, channel in part.channels.items()}
    colour, alpha = _main_channels(sorted(planes))
    names = list(dict.fromkeys([*colour, *alpha, *planes]))
    attributes = {
        name: value
        for name, value in part.header.items()
        if name not in _STORAGE and not isinstance(value, OpenEXR.OpaqueAttribute)
    }
    mattes = tuple(value for name, value in attributes.items() if name.startswith("cryptomatte/") and "/name" in name)
    labels = [index for index, name in enumerate(names) if planes[name].dtype.kind == "u" or name.startswith(mattes)]
    header = Header(attributes, {name: planes[name].dtype for name in names})
    texts = [
        Text(_KEYS.get(name, name), value)
        for name, value in attributes.items()
        if isinstance(value, str) and name != "name" and not name.startswith("cryptomatte/")
    ]
    metadata = Metadata(texts=tuple(texts), linear=True, labels=tuple(labels), annotations=(header,))
    pixels = np.stack([planes[name] for name in names], 2, dtype=np.result_type(np.float16, *header.channels.values()))
    frame = Frame(pixels, Space(len(colour)), bool(alpha), metadata)
    return replace(frame, premultiplied=True) if _glows(frame) else straighten(frame)


def read(file: BinaryIO) -> Contents:
    try:
        parts = OpenEXR.File(file, header_only=True).parts
    except RuntimeError as error:  # Its own message names a buffer, not the file.
        raise ValueError("its header cannot be read") from error
    for part in parts:
        if part.type() in (OpenEXR.deepscanline, OpenEXR.deeptile):
            raise UnsupportedVariantError("it is a deep image, with many samples in a pixel")
        if any(channel.xSampling * channel.ySampling > 1 for channel in part.header["channels"]):
            raise UnsupportedVariantError("its chroma is subsampled")

    def frames() -> Iterator[Frame]:
        file.seek(0)
        # The library leaves out a part that it cannot decode, and says so on standard output.
        with _stdout_lock, redirect_stdout(io.StringIO()):
            decoded = OpenEXR.File(file, separate_channels=True).parts
        if len(decoded) < len(parts):
            raise ValueError("some of its pixels cannot be decoded")
        yield from map(_to_frame, decoded)

    return Contents([_size(part) for part in parts], frames())


def _to_part(frame: Frame, number: int | None) -> OpenEXR.Part:
    if (header := frame.metadata.find(Header)) is None:
        names = [*("Y" if frame.space is Space.GREY else "RGB"), *"A" * frame.has_alpha]
        names += [f"band{index + 1}" for index in range(frame.first_band, frame.pixels.shape[2])]
        attributes = {} if number is None else {"name": f"page{number}"}
        if frame.metadata.comment:
            attributes["comments"] = decode_text(frame.metadata.comment)
        header = Header(attributes, dict.fromkeys(names, frame.pixels.dtype))
    pixels = (frame if frame.premultiplied else premultiply(frame)).pixels
    planes = {
        name: np.ascontiguousarray(pixels[..., index], dtype)
        for index, (name, dtype) in enumerate(header.channels.items())
    }
    storage = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    return OpenEXR.Part(header.attributes | storage, planes, header.attributes.get("name", ""))


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    is_single = len(picture.frames) == 1
    parts = [_to_part(frame, None if is_single else number) for number, frame in enumerate(picture.frames, 1)]
    for part, frame in zip(parts, picture.frames, strict=True):
        whole = np.zeros(2, np.int32), np.array(frame.size[::-1], np.int32) - 1
        part.header.setdefault("dataWindow", whole)
        part.header["displayWindow"] = parts[0].header.get("displayWindow", whole)  # All parts must share one.
    encoded = io.BytesIO()  # The library would swallow the error of a full disk.
    OpenEXR.File(parts).write(encoded)
    file.write(encoded.getbuffer())
