"""TIFF of any depth, with its pages and bands."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage, TiffWriter

from lsr_torch.media.codecs import pillow, tiff_tags
from lsr_torch.media.levels import full_scale
from lsr_torch.media.metadata import Metadata
from lsr_torch.media.picture import Contents, Frame, Picture, Space

_PHOTOMETRICS = {Space.GREY: PHOTOMETRIC.MINISBLACK, Space.RGB: PHOTOMETRIC.RGB, Space.CMYK: PHOTOMETRIC.SEPARATED}
_SPACES: dict[int, Space] = {
    **{photometric: space for space, photometric in _PHOTOMETRICS.items()},
    PHOTOMETRIC.MINISWHITE: Space.GREY,
    PHOTOMETRIC.PALETTE: Space.RGB,
}
_PILLOW_PHOTOMETRICS = (PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB)
_FAX = (COMPRESSION.CCITTRLE, COMPRESSION.CCITTFAX3, COMPRESSION.CCITTFAX4)
_CLASSIC_BYTES = 2**32 - 2**28  # Beyond this, offsets may need BigTIFF's 64 bits.
_COMPRESSION_LEVEL = 3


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


def _straighten_alpha(samples: np.ndarray, colours: int) -> None:
    scale = full_scale(samples.dtype)
    alpha = scale.normalise(samples[..., colours, None])
    colour = scale.normalise(samples[..., :colours]) / np.where(alpha > 0, alpha, 1)
    samples[..., :colours] = scale.restore(colour if samples.dtype.kind == "f" else colour.clip(0, 1), samples.dtype)


def _decode(page: TiffPage, metadata: Metadata) -> Frame:
    if page.photometric not in _SPACES or page.dtype is None or page.dtype.kind == "c" or page.imagedepth > 1:
        raise NotImplementedError("its pixels are raw sensor data, complex numbers or a volume")
    space, bits = _SPACES[page.photometric], page.bitspersample
    # Samples are stored either plane by plane or pixel by pixel, so one of their two axes has length 1.
    samples = np.moveaxis(page.asarray(squeeze=False)[:, 0], 0, -1).reshape(page.imagelength, page.imagewidth, -1)
    if page.photometric == PHOTOMETRIC.PALETTE:
        samples = _expand_palette(page, samples)
    else:
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            samples[..., 0] = _invert(samples[..., 0], bits)
        if samples.dtype == np.uint8 and bits in range(2, 8):
            samples = full_scale(samples.dtype).restore(samples / (2**bits - 1), samples.dtype)
    if samples.shape[2] < space.value:
        raise NotImplementedError(f"it has {samples.shape[2]} channels for {space.name}")
    extra = page.extrasamples[0] if page.extrasamples and samples.shape[2] > space.value else None
    if extra == EXTRASAMPLE.ASSOCALPHA:
        _straighten_alpha(samples, space.value)
    return Frame(samples, space, extra in (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA), metadata)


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
    if pages[0].is_reduced and pages[0].subifds:
        raise NotImplementedError("its first page is only a preview, as in a camera's raw file")
    if (tiff.imagej_metadata or {}).get("images", 1) > len(pages) * pages[0].samplesperpixel:
        raise NotImplementedError("it is an ImageJ stack that lists only its first page")


def read(file: BinaryIO) -> Contents:
    tiff = TiffFile(file)
    pages = [page.aspage() for page in tiff.pages]
    described = [(page, tiff_tags.read_metadata(file, page)) for page in pages]

    def frames() -> Iterator[Frame]:
        _check_whole(tiff, pages)
        for index, (page, metadata) in enumerate(described):
            if page.photometric in _PILLOW_PHOTOMETRICS or page.compression in _FAX:
                yield _decode_with_pillow(file, index, metadata)
            else:
                yield _decode(page, metadata)

    return Contents(
        [metadata.upright_size(page.imagelength, page.imagewidth) for page, metadata in described], frames()
    )


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    is_big = sum(frame.pixels.nbytes for frame in picture.frames) > _CLASSIC_BYTES
    with TiffWriter(file, bigtiff=is_big, byteorder="<") as writer:
        for frame in picture.frames:
            pixels = frame.pixels
            bands = [EXTRASAMPLE.UNSPECIFIED] * (pixels.shape[2] - frame.first_band)
            writer.write(
                pixels if pixels.shape[2] > 1 else pixels[..., 0],
                photometric=_PHOTOMETRICS[frame.space],
                planarconfig="contig" if pixels.shape[2] > 1 else None,
                extrasamples=[EXTRASAMPLE.UNASSALPHA] * frame.has_alpha + bands or None,
                compression="zlib",
                compressionargs={"level": _COMPRESSION_LEVEL},
                predictor=pixels.dtype.kind in "iu" and pixels.itemsize <= 4,
                **tiff_tags.write_options(frame.metadata),
            )
    tiff_tags.append_subdirectories(file, [frame.metadata for frame in picture.frames])
