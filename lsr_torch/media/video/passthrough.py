"""Passing through the streams that are not enlarged.

They are copied if the container allows, and otherwise converted.
"""

import io
import logging
import math
from collections.abc import Callable
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
from av.container import OutputContainer
from av.stream import Stream

from lsr_torch.media.video.containers import Container

log = logging.getLogger(__name__)

_TEXT_SUBTITLES = {"srt", "subrip", "ass", "ssa", "mov_text", "webvtt", "text"}
_BITS_PER_CHANNEL = 96_000
_OPUS_RATE = 48_000
_MILLISECOND = Fraction(1, 1000)
_SHORTEST_PACKET = Fraction(1, 8000)  # seconds: a sample at the lowest rate, which is a tick in MP4


def _usual_layout(layout: av.AudioLayout) -> av.AudioLayout:
    """The usual layout of that many channels, if there is one."""
    try:
        return av.AudioLayout(f"{layout.nb_channels}c")
    except ValueError:
        return layout


class CopiedStream:
    """A stream whose packets are copied."""

    def __init__(self, source: Any, output: OutputContainer, container: Container) -> None:
        self._source = source
        self._earliest: int | None = None  # The earliest time that the next packet may have.
        self._expected = 0
        self._needs_rising_times = source.type == "audio" and not container.is_matroska
        self.stream = self._add_stream(output, container)
        self.stream.metadata.update(source.metadata)
        self.stream.disposition = source.disposition.value

    def _add_stream(self, output: OutputContainer, container: Container) -> Any:
        stream = output.add_stream_from_template(self._source, opaque=True)
        if stream.type == "audio" and stream.layout.name.endswith(" channels"):  # MP4 refuses unnamed ones at its end.
            stream.layout = _usual_layout(stream.layout)
        return stream

    def process(self, packet: av.Packet) -> list[av.Packet]:
        packet.stream = self.stream
        return [self._in_order(packet)]

    def _in_order(self, packet: av.Packet) -> av.Packet:
        """Fill in a missing time, and stop times from going back.

        Old containers allow both, and new ones refuse them.
        """
        time = self._expected if packet.pts is None else packet.pts
        packet.pts = packet.dts = time = time if self._earliest is None else max(time, self._earliest)
        self._earliest = time + self._needs_rising_times * math.ceil(_SHORTEST_PACKET / packet.time_base)
        self._expected = time + (packet.duration or 0)
        return packet

    def finish(self) -> list[av.Packet]:
        return []


class _ConvertedAudio(CopiedStream):
    _has_begun = False

    def _add_stream(self, output: OutputContainer, container: Container) -> Any:
        source = self._source.codec_context
        layout = _usual_layout(source.layout)  # Encoders refuse unnamed channels and the "side" variants.
        # A disc's PCM has a framing that no other container holds.
        if container.muxer == "matroska" and source.codec.lossless and not source.codec.lossy:
            samples = "s32" if source.format and source.format.bits > 16 else "s16"
            return output.add_stream("flac", source.sample_rate, layout=layout, format=samples)
        rates = av.Codec(container.audio, "w").audio_rates or [source.sample_rate]
        rate = source.sample_rate if source.sample_rate in rates else _OPUS_RATE
        return output.add_stream(container.audio, rate, layout=layout, bit_rate=_BITS_PER_CHANNEL * layout.nb_channels)

    def _encode(self, packet: av.Packet | None) -> list[av.Packet]:
        try:
            sounds = self._source.decode(packet)
        except av.InvalidDataError:
            if self._has_begun:
                raise
            return []  # A recording may begin in the middle of a packet.
        self._has_begun = True
        return [self._in_order(encoded) for sound in sounds for encoded in self.stream.encode(sound)]

    def process(self, packet: av.Packet) -> list[av.Packet]:
        return self._encode(packet)

    def finish(self) -> list[av.Packet]:
        return self._encode(None) + [self._in_order(encoded) for encoded in self.stream.encode(None)]


class _ConvertedSubtitles(CopiedStream):
    def _add_stream(self, output: OutputContainer, container: Container) -> Any:
        decoder = self._source.codec_context
        decoder.open(strict=False)  # Opening the decoder builds the header of styles.
        stream: Any = output.add_stream(container.subtitles, time_base=_MILLISECOND)
        stream.codec_context.subtitle_header = decoder.subtitle_header
        return stream

    def process(self, packet: av.Packet) -> list[av.Packet]:
        if not (cue := self._source.codec_context.decode2(packet)):
            return []  # MP4 fills the gaps between cues with empty ones.
        encoded = self.stream.codec_context.encode_subtitle(cue)
        encoded.stream, encoded.time_base = self.stream, packet.time_base
        encoded.pts, encoded.dts, encoded.duration = packet.pts, packet.pts, packet.duration
        return [encoded]


def _ways(source: Stream) -> list[type[CopiedStream]]:
    """List the ways to pass a stream through, best first."""
    if source.type == "attachment":
        return [CopiedStream]
    if source.type not in ("audio", "subtitle") or source.codec_context is None:
        return []
    if source.type == "audio":
        return [CopiedStream, _ConvertedAudio]
    return [CopiedStream, _ConvertedSubtitles] if source.codec_context.name in _TEXT_SUBTITLES else [CopiedStream]


def _works(way: Callable[..., CopiedStream], source: Stream, container: Container) -> bool:
    """Test a way by writing a header in memory, because muxers claim to support codecs that they then refuse."""
    if source.type == "attachment":
        return container.muxer == "matroska"
    try:
        with av.open(io.BytesIO(), "w", format=container.muxer) as trial:
            way(source, trial, container)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def pass_through(source: Stream, output: OutputContainer, container: Container, target: Path) -> CopiedStream | None:
    """Add a stream to `output` in the best way that works, and log a warning unless it is a plain copy."""
    codec = source.codec_context.codec.canonical_name if source.codec_context else getattr(source, "name", None)
    name = f"{source.type} stream {source.index}" + (f" ({codec})" if codec else "")
    ways = _ways(source)
    way = next((way for way in ways if _works(way, source, container)), None)
    if way is None:
        reason = f"{container.name} cannot hold it" if ways else "it is not one that can be carried over"
        log.warning("%s: %s is left out, as %s", target, name, reason)
        return None
    copied = way(source, output, container)
    if way is not CopiedStream:
        new_codec = copied.stream.codec_context.codec.canonical_name
        log.warning("%s: %s cannot hold %s, so it is converted to %s", target, container.name, name, new_codec)
    return copied
