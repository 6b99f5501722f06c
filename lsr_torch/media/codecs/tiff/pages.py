"""TIFF of any depth, with its pages and bands."""

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, EXTRASAMPLE, FILETYPE, PHOTOMETRIC, TiffFile, TiffPage, TiffWriter

from lsr_torch.media.alpha import straighten
from lsr_torch.media.codecs import CameraRawError, UnsupportedVariantError, pillow
from lsr_torch.media.codecs.tiff import tags
from lsr_torch.media.codecs.tiff.camera_raw import is_camera_raw
from lsr_torch.media.codecs.tiff.stacks import read_stack
from lsr_torch.media.metadata import Metadata
from lsr_torch.media.picture import Contents, Frame, Picture, Space

_PHOTOMETRICS = {Space.GREY: PHOTOMETRIC.MINISBLACK, Space.RGB: PHOTOMETRIC.RGB, Space.CMYK: PHOTOMETRIC.SEPARATED}
_SPACES: dict[int, Space] = {
    **{photometric: space for space, photometric in _PHOTOMETRICS.items()},
    PHOTOMETRIC.MINISWHITE: Space.GREY,
    PHOTOMETRIC.MASK: Space.GREY,
    PHOTOMETRIC.PALETTE: Space.RGB,
}
_PILLOW_PHOTOMETRICS = (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB)
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_CLASSIC_BYTES = 2**32 - 2**28  # Beyond this, offsets may need BigTIFF's 64 bits.
_COMPRESSION_LEVEL = 3
_STK_PLANES = 33629  # MetaMorph's tag with an entry for each plane


def _layout(metadata: Metadata) -> tags.Layout:
    return metadata.find(tags.Layout) or tags.Layout()


def _decode_with_pillow(file: BinaryIO, index: int, metadata: Metadata) -> Frame:
    """For what libtiff decodes and tifffile does not."""
    file.seek(0)
    image = TiffImageFile(file)
    image.seek(index)
    frame = pillow.to_frame(image, metadata.upright())  # Pillow turns a TIFF as it loads it.
    return replace(frame, metadata=replace(frame.metadata, icc=b"")) if image.mode == "LAB" else frame


def _expand_palette(page: TiffPage, samples: np.ndarray) -> np.ndarray:
    table = np.asarray(page.colormap).T
    table = (table >> 8 if table.max() > 0xFF else table).astype(np.uint8)  # Some writers leave the entries at 8 bits.
    return np.dstack([table[samples[..., 0].astype(np.intp)], samples[..., 1:].astype(np.uint8)])


def _invert(grey: np.ndarray, bits: int) -> np.ndarray:
    if grey.dtype.kind in "bi":
        return ~grey
    return (1 if grey.dtype.kind == "f" else 2**bits - 1) - grey


def _check_supported(page: TiffPage) -> None:
    if page.photometric not in _SPACES:
        raise UnsupportedVariantError(f"its colour space is {getattr(page.photometric, 'name', page.photometric)}")
    if page.dtype is None or page.dtype.kind == "c" or page.imagedepth > 1:
        raise UnsupportedVariantError("its samples are complex numbers, of mixed types or a volume")


def _decode(page: TiffPage, metadata: Metadata) -> Frame:
    _check_supported(page)
    space, bits = _SPACES[page.photometric], page.bitspersample
    # Samples are stored either plane by plane or pixel by pixel, so one of their two axes has length 1.
    samples = np.moveaxis(page.asarray(squeeze=False)[:, 0], 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    if _layout(metadata).colour_table is not None:
        space = Space.GREY
    elif page.photometric == PHOTOMETRIC.PALETTE:
        samples = _expand_palette(page, samples)
    else:
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            samples[..., 0] = _invert(samples[..., 0], bits)
        if samples.dtype == np.uint8 and bits in range(2, 8):
            samples = Frame.from_bits(samples, bits, metadata).pixels
    if samples.shape[2] < space.value:
        raise UnsupportedVariantError(f"it has {samples.shape[2]} channels for {space.name}")
    extra = page.extrasamples[0] if page.extrasamples and samples.shape[2] > space.value else None
    frame = Frame(samples, space, extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA), metadata)
    return straighten(frame) if extra == EXTRASAMPLE.ASSOCALPHA else frame


def _check_whole(tiff: TiffFile, pages: list[TiffPage]) -> None:
    """tifffile reads what there is of a cut file, and only logs the rest."""
    handle, layout = tiff.filehandle, tiff.tiff
    handle.seek(pages[-1].offset)
    (tag_count,) = struct.unpack(layout.tagnoformat, handle.read(layout.tagnosize))
    handle.seek(tag_count * layout.tagsize, 1)
    if handle.read(layout.offsetsize) != bytes(layout.offsetsize):
        raise ValueError(f"it breaks off after page {len(pages)}")
    for number, page in enumerate(pages, 1):
        if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > handle.size:
            raise ValueError(f"page {number} runs past the end")


def _check_listed(tiff: TiffFile, pages: list[TiffPage]) -> None:
    """Refuse a file whose pages are only a part of what it holds."""
    first = pages[0]
    if first.is_reduced and first.subifds:
        raise UnsupportedVariantError("its first page is only a preview")
    is_short = (tiff.imagej_metadata or {}).get("images", 1) > len(pages) * first.samplesperpixel
    is_short |= _STK_PLANES in first.tags and first.tags[_STK_PLANES].count > len(pages)
    if is_short or '"truncated": true' in (first.shaped_description or ""):
        raise UnsupportedVariantError("it is a stack that lists only its first page")


def read(file: BinaryIO) -> Contents:
    tiff = TiffFile(file)
    pages = [page.aspage() for page in tiff.pages]
    if is_camera_raw(pages):
        raise CameraRawError
    sizes = [(page.imagelength, page.imagewidth) for page in pages]
    is_stack = read_stack(pages[0], sizes)[0] is not None
    # Overviews and thumbnails are dropped, except in OME, whose description refers to pages by number.
    largest = max(sizes, key=math.prod)
    described = [
        (index, page, tags.read_metadata(file, page, sizes, is_stack))
        for index, page in enumerate(pages)
        if pages[0].is_ome or not page.is_reduced or sizes[index] == largest
    ]

    def frames() -> Iterator[Frame]:
        _check_whole(tiff, pages)
        _check_listed(tiff, pages)
        for index, page, metadata in described:
            if page.photometric in _PILLOW_PHOTOMETRICS or page.compression in _FAX:
                yield _decode_with_pillow(file, index, metadata)
            else:
                yield _decode(page, metadata)

    return Contents([metadata.upright_size(*sizes[index]) for index, _, metadata in described], frames())


def _page_options(frame: Frame) -> dict[str, Any]:
    pixels, layout = frame.pixels, _layout(frame.metadata)
    options: dict[str, Any] = {"data": pixels[..., 0], "photometric": _PHOTOMETRICS[frame.space]}
    if layout.is_mask:
        return options | {"photometric": PHOTOMETRIC.MASK, "subfiletype": FILETYPE.MASK}
    if layout.colour_table is not None:
        return options | {"photometric": PHOTOMETRIC.PALETTE, "colormap": layout.colour_table}
    if pixels.shape[2] == 1:
        return options
    bands = [EXTRASAMPLE.UNSPECIFIED] * (pixels.shape[2] - frame.first_band)
    return options | {
        "data": np.moveaxis(pixels, 2, 0) if layout.is_planar else pixels,
        "planarconfig": "separate" if layout.is_planar else "contig",
        "extrasamples": [EXTRASAMPLE.UNASSALPHA] * frame.has_alpha + bands or None,
    }


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    is_big = sum(frame.pixels.nbytes for frame in picture.frames) > _CLASSIC_BYTES
    sizes = [frame.size for frame in picture.frames]
    with TiffWriter(file, bigtiff=is_big, byteorder="<") as writer:
        for frame in picture.frames:
            writer.write(
                compression="zlib",
                compressionargs={"level": _COMPRESSION_LEVEL},
                predictor=frame.pixels.dtype.kind in "iu" and frame.pixels.itemsize <= 4,
                **_page_options(frame),
                **tags.write_options(frame.metadata, sizes),
            )
    tags.append_subdirectories(file, [frame.metadata for frame in picture.frames])
