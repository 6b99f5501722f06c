"""Carrying the streams that are not enlarged: copied if the container holds them, and otherwise converted."""

import io
import logging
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
_BITS_A_CHANNEL = 96_000
_OPUS_RATE = 48_000
_MILLISECOND = Fraction(1, 1000)


class Passenger:
    """A stream whose packets are copied."""

    def __init__(self, source: Any, output: OutputContainer, container: Container) -> None:
        self._source = source
        self.stream = self._add_stream(output, container)
        self.stream.metadata.update(source.metadata)
        self.stream.disposition = source.disposition.value

    def _add_stream(self, output: OutputContainer, container: Container) -> Any:
        return output.add_stream_from_template(self._source, opaque=True)

    def carry(self, packet: av.Packet) -> list[av.Packet]:
        packet.stream = self.stream
        return [packet]

    def finish(self) -> list[av.Packet]:
        return []


class _ConvertedAudio(Passenger):
    def _add_stream(self, output: OutputContainer, container: Container) -> Any:
        source = self._source.codec_context
        rates = av.Codec(container.audio, "w").audio_rates or [source.sample_rate]
        rate = source.sample_rate if source.sample_rate in rates else _OPUS_RATE
        # Encoders refuse unnamed channels and the "side" variants, so ask for the usual layout of that count.
        channels = source.layout.nb_channels
        layout = av.AudioLayout(f"{channels}c")
        return output.add_stream(container.audio, rate, layout=layout, bit_rate=_BITS_A_CHANNEL * channels)

    def _encode(self, packet: av.Packet | None) -> list[av.Packet]:
        return [encoded for sound in self._source.decode(packet) for encoded in self.stream.encode(sound)]

    def carry(self, packet: av.Packet) -> list[av.Packet]:
        return self._encode(packet)

    def finish(self) -> list[av.Packet]:
        return self._encode(None) + self.stream.encode(None)


class _ConvertedSubtitles(Passenger):
    def _add_stream(self, output: OutputContainer, container: Container) -> Any:
        decoder = self._source.codec_context
        decoder.open(strict=False)  # which makes the header of styles
        stream: Any = output.add_stream(container.subtitles, time_base=_MILLISECOND)
        stream.codec_context.subtitle_header = decoder.subtitle_header
        return stream

    def carry(self, packet: av.Packet) -> list[av.Packet]:
        if not (cue := self._source.codec_context.decode2(packet)):
            return []  # MP4 fills the gaps between cues with empty ones.
        encoded = self.stream.codec_context.encode_subtitle(cue)
        encoded.stream, encoded.time_base = self.stream, packet.time_base
        encoded.pts, encoded.dts, encoded.duration = packet.pts, packet.pts, packet.duration
        return [encoded]


def _ways(source: Stream) -> list[type[Passenger]]:
    """The ways to carry a stream, best first."""
    if source.type == "attachment":
        return [Passenger]
    if source.type not in ("audio", "subtitle") or source.codec_context is None:
        return []
    if source.type == "audio":
        return [Passenger, _ConvertedAudio]
    return [Passenger, _ConvertedSubtitles] if source.codec_context.name in _TEXT_SUBTITLES else [Passenger]


def _works(way: Callable[..., Passenger], source: Stream, container: Container) -> bool:
    """Try it on a header in memory, because muxers claim codecs that they then refuse."""
    if source.type == "attachment":
        return container.muxer == "matroska"
    try:
        with av.open(io.BytesIO(), "w", format=container.muxer) as trial:
            way(source, trial, container)
            trial.start_encoding()
    except (av.FFmpegError, ValueError):
        return False
    return True


def board(source: Stream, output: OutputContainer, container: Container, target: Path) -> Passenger | None:
    """Add a stream to `output` in the best way that works, and say so unless it is a plain copy."""
    codec = source.codec_context.codec.canonical_name if source.codec_context else source.name
    name = f"{source.type} stream {source.index}" + (f" ({codec})" if codec else "")
    ways = _ways(source)
    way = next((way for way in ways if _works(way, source, container)), None)
    if way is None:
        reason = f"{container.name} cannot hold it" if ways else "it is not one that can be carried over"
        log.warning("%s: %s is left out, as %s", target, name, reason)
        return None
    passenger = way(source, output, container)
    if way is not Passenger:
        new_codec = passenger.stream.codec_context.codec.canonical_name
        log.warning("%s: %s cannot hold %s, so it is converted to %s", target, container.name, name, new_codec)
    return passenger
