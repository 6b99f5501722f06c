"""Describing a clip from its stream and its first picture."""

import re
from fractions import Fraction

import av
import av.filter
import av.logging
import numpy as np
from av.sidedata.sidedata import Type as SideData

from lsr_torch.media.video.clip import FULL_RANGE, GREY, SITINGS, SUBSAMPLINGS, Clip, ColourTags, Layout
from lsr_torch.media.video.ffmpeg import captured_log

_BT709, _LIMITED_RANGE = 1, 1
_PLANAR_DEPTHS = (8, 9, 10, 12, 14, 16)
_FALLBACK_RATE = Fraction(25)
_HDR_METADATA = {
    SideData.MASTERING_DISPLAY_METADATA,
    SideData.CONTENT_LIGHT_LEVEL,
    SideData.DYNAMIC_HDR_PLUS,
    SideData.DOVI_METADATA,
}


def is_rgb(picture: av.VideoFrame) -> bool:
    return picture.format.is_rgb or picture.format.has_palette


def _siting(picture: av.VideoFrame) -> str:
    """Where chroma lies. PyAV has no attribute for it, but the showinfo filter prints it."""
    graph = av.filter.Graph()
    graph.threads = 1
    with captured_log(av.logging.INFO) as entries:
        source = graph.add_buffer(None, picture.width, picture.height, picture.format, time_base=picture.time_base)
        graph.link_nodes(source, graph.add("showinfo", "checksum=0"), graph.add("buffersink")).configure()
        graph.vpush(picture)
        graph.vpull()
    found = re.search(r" cl:(\w+)", "".join(message for _, _, message in entries))
    return found[1] if found and found[1] in SITINGS else "left"  # Players take an untagged clip as left.


def _layout(picture: av.VideoFrame) -> Layout:
    """The planar YCbCr layout that holds all that the picture does."""
    pixels = picture.format
    colours = [component for component in pixels.components if not component.is_alpha]
    bits = next((depth for depth in _PLANAR_DEPTHS if depth >= colours[0].bits), _PLANAR_DEPTHS[-1])
    if is_rgb(picture):
        return Layout("444", bits)
    if len(colours) == 1:
        return Layout(GREY, bits)
    steps = 4 // pixels.chroma_height(4), 4 // pixels.chroma_width(4)
    return Layout(next(name for name in SUBSAMPLINGS if SUBSAMPLINGS[name] == steps), bits, _siting(picture))


def _colour(picture: av.VideoFrame) -> ColourTags:
    tags = ColourTags(*(int(getattr(picture, name)) for name in ColourTags._fields))
    if is_rgb(picture):
        return tags._replace(color_range=_LIMITED_RANGE, colorspace=_BT709)
    # Untagged grey is full range to FFmpeg, but would be limited once it gains chroma.
    untagged_grey = picture.format.name.startswith("gray") and not tags.color_range
    return tags._replace(color_range=FULL_RANGE) if untagged_grey or picture.format.name.startswith("yuvj") else tags


def describe(stream: av.VideoStream, picture: av.VideoFrame) -> Clip:
    matrix = picture.side_data.get(SideData.DISPLAYMATRIX)
    assert stream.time_base is not None
    return Clip(
        size=(picture.height, picture.width),
        time_base=stream.time_base,
        rate=stream.average_rate or stream.guessed_rate or _FALLBACK_RATE,
        layout=_layout(picture),
        colour=_colour(picture),
        pixel_aspect=stream.sample_aspect_ratio or None,
        display_matrix=None if matrix is None else tuple(np.frombuffer(bytes(matrix), np.int32).tolist()),
        rotation=picture.rotation,
    )


def losses(picture: av.VideoFrame) -> list[str]:
    """What a clip that begins with this picture holds, and an enlargement does not keep."""
    found = []
    if any(component.is_alpha for component in picture.format.components) and not picture.format.has_palette:
        found.append("its alpha channel is left out")
    if any(kind in _HDR_METADATA for kind in picture.side_data):
        found.append("its HDR brightness metadata is left out; the depth and the colour tags are kept")
    return found
