"""Encoding a clip, whole or not at all."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import av
import torch
from av.container import OutputContainer

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import MediaError
from lsr_torch.media.video import matroska
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.media.video.encoding import Encoding
from lsr_torch.media.video.ffmpeg import local_url, to_picture
from lsr_torch.media.video.passengers import Passenger, board
from lsr_torch.media.video.reading import Reader

# Tags that describe the old encoding or the old file. Matroska adds a language to some: BPS-eng.
_STALE_TAGS = ("encoder", "major_brand", "minor_version", "compatible_brands", "duration", "bps", "number_of_", "_stat")


def _fresh(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not key.lower().startswith(_STALE_TAGS)}


class Writer:
    """An open output. `create_clip` makes one."""

    def __init__(self, output: OutputContainer, clip: Clip, encoding: Encoding) -> None:
        self._output, self._clip, self._container = output, clip, encoding.container
        self._passengers: dict[int, Passenger] = {}
        self._source: Path | None = None
        self._durations: dict[int | None, int] = {}
        height, width = clip.size
        stream = output.add_stream(
            encoding.encoder, clip.rate, encoding.options, width=width, height=height, time_base=clip.time_base
        )
        assert isinstance(stream, av.VideoStream)
        self.stream, encoder = stream, stream.codec_context
        encoder.pix_fmt = clip.layout.pixel_format
        encoder.thread_type, encoder.thread_count = "AUTO", torch.get_num_threads()
        for name, code in clip.colour._asdict().items():
            setattr(encoder, name, code)
        if clip.pixel_aspect:
            encoder.sample_aspect_ratio = clip.pixel_aspect
        if encoder.codec.canonical_name == "hevc" and not encoding.container.is_matroska:
            encoder.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default.
        stream.set_display_matrix(clip.display_matrix)

    def take_over(self, reader: Reader, target: Path) -> None:
        """Give the output the tags, the chapters and the other streams of a source."""
        self._source = reader.path
        chapters = reader.container.chapters()
        self._output.set_chapters(chapters)
        self._output.metadata.update(_fresh(reader.container.metadata))
        self.stream.metadata.update(_fresh(reader.stream.metadata))
        self.stream.disposition = reader.stream.disposition
        for source in reader.container.streams:
            holds_chapters = chapters and source.type == "data" and source.name == "bin_data"
            if source is reader.stream or holds_chapters:
                continue
            if passenger := board(source, self._output, self._container, target):
                self._passengers[source.index] = passenger

    def write(self, item: Frame | av.Packet) -> None:
        if isinstance(item, Frame):
            self._durations[item.pts] = item.duration
            self._mux_video(self.stream.encode(to_picture(item, self._clip)))
        elif passenger := self._passengers.get(item.stream.index):
            try:
                packets = passenger.carry(item)
            except av.InvalidDataError as error:
                raise MediaError(f"{self._source}: {item.stream.type} stream {item.stream.index} is damaged") from error
            self._output.mux(packets)

    def finish(self) -> None:
        self._mux_video(self.stream.encode(None))
        for passenger in self._passengers.values():
            self._output.mux(passenger.finish())

    def _mux_video(self, packets: Iterable[av.Packet]) -> None:
        for packet in packets:
            # Most encoders forget durations, and the last frame's sets the clip's length.
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            self._output.mux(packet)


def _muxer_options(clip: Clip, encoding: Encoding) -> dict[str, str]:
    if encoding.container.is_matroska:
        # Audio that starts before zero would otherwise push every frame later.
        return {"avoid_negative_ts": "disabled"}
    # The index goes first so that playing can start at once. The movie's clock times a late first frame.
    return {"movflags": "+faststart", "movie_timescale": str(max(clip.time_base.denominator, 1000))}


@contextmanager
def create_clip(target: Path, clip: Clip, encoding: Encoding, like: Reader | None = None) -> Iterator[Writer]:
    """Write a clip that appears at `target` only if the block ends well. It carries over the rest of `like`."""
    aspect = clip.pixel_aspect if encoding.container.is_matroska and clip.pixel_aspect != 1 else None
    options = _muxer_options(clip, encoding) | (matroska.PLACEHOLDER_OPTIONS if aspect else {})
    with atomic_path(target) as partial:
        output = av.open(local_url(partial), "w", format=encoding.container.muxer, container_options=options)
        try:
            writer = Writer(output, clip, encoding)
            if like:
                writer.take_over(like, target)
            # Real stereo must stay marked, and it takes the place that the aspect would.
            if aspect and not writer.stream.metadata.keys() & matroska.PLACEHOLDER_TAGS:
                writer.stream.metadata.update(matroska.PLACEHOLDER_TAGS)
            else:
                aspect = None
            output.start_encoding()
            yield writer
            writer.finish()
            output.close()
        except av.FFmpegError as error:
            height, width = clip.size
            what = f"{width}x{height} {encoding.encoder}"
            raise MediaError(f"{target}: the clip cannot be written as {what}: {error.strerror}") from error
        finally:
            with suppress(av.FFmpegError):  # An earlier error is the one to report.
                output.close()
        if aspect and not matroska.set_pixel_aspect(partial, clip.size, aspect):
            raise MediaError(f"{target}: the pixel aspect cannot be written to {encoding.container.name}; use .mp4")
