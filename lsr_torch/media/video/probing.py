"""Describing a clip from its stream and its first picture."""

import re
from fractions import Fraction

import av
import av.filter
import av.logging
import numpy as np
from av.sidedata.sidedata import Type as SideData

from lsr_torch.media.video.clip import FALLBACK_RATE, GREY, SITINGS, SUBSAMPLINGS, Clip, Layout
from lsr_torch.media.video.colour_tags import colour_tags, is_rgb
from lsr_torch.media.video.ffmpeg import captured_log
from lsr_torch.media.video.hdr import read_hdr
from lsr_torch.media.video.sources import Clock

_PLANAR_DEPTHS = (8, 9, 10, 12, 14, 16)
_CLOCK_RATE = 1000  # A rate as high as this is the container's clock, and not the frames'.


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


def _has_alpha(picture: av.VideoFrame) -> bool:
    # FFmpeg gives every palette an alpha.
    return any(component.is_alpha for component in picture.format.components) and not picture.format.has_palette


def _layout(picture: av.VideoFrame) -> Layout:
    """The planar YCbCr layout that holds all that the picture does."""
    pixels, alpha = picture.format, _has_alpha(picture)
    colours = [component for component in pixels.components if not component.is_alpha]
    bits = next((depth for depth in _PLANAR_DEPTHS if depth >= colours[0].bits), _PLANAR_DEPTHS[-1])
    if is_rgb(picture) or (alpha and len(colours) == 1):
        return Layout("444", 16 if alpha and bits == 14 else bits, alpha=alpha)  # FFmpeg lacks that one.
    if len(colours) == 1:
        return Layout(GREY, bits)
    subsampling = 4 // pixels.chroma_height(4), 4 // pixels.chroma_width(4)
    return Layout(
        next(name for name in SUBSAMPLINGS if SUBSAMPLINGS[name] == subsampling), bits, _siting(picture), alpha
    )


def frame_rate(stream: av.VideoStream, clock: Clock) -> Fraction:
    # With no times to average, FFmpeg's average is a default.
    rates = stream.average_rate if clock is not Clock.NONE else None, stream.guessed_rate
    return next((rate for rate in rates if rate and rate < _CLOCK_RATE), stream.average_rate or FALLBACK_RATE)


def describe(stream: av.VideoStream, picture: av.VideoFrame, rate: Fraction, tagged_interlaced: bool) -> Clip:
    matrix = picture.side_data.get(SideData.DISPLAYMATRIX)
    assert stream.time_base is not None
    return Clip(
        size=(picture.height, picture.width),
        time_base=stream.time_base,
        rate=rate,
        layout=_layout(picture),
        colour=colour_tags(picture),
        pixel_aspect=stream.sample_aspect_ratio or None,
        display_matrix=None if matrix is None else tuple(np.frombuffer(bytes(matrix), np.int32).tolist()),
        rotation=picture.rotation,
        hdr=read_hdr(picture),
        interlaced=tagged_interlaced or picture.interlaced_frame,
    )
