"""An output's video stream, encoded piece by piece."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import islice

import av
import torch
from av.codec.context import Flags
from av.container import OutputContainer

from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.media.video.encoding import Encoding
from lsr_torch.media.video.ffmpeg import to_picture
from lsr_torch.media.video.pieces import Pieces, piece_length

_FEWEST_REORDERED = 3  # frames


def _set_up(encoder: av.VideoCodecContext, clip: Clip, encoding: Encoding) -> None:
    encoder.height, encoder.width = clip.size
    encoder.pix_fmt, encoder.time_base, encoder.framerate = clip.layout.pixel_format, clip.time_base, clip.rate
    encoder.options, encoder.bit_rate = dict(encoding.options), 0
    encoder.thread_type, encoder.thread_count = "AUTO", torch.get_num_threads()  # type: ignore[assignment]
    encoder.flags |= Flags.global_header
    for name, code in clip.colour._asdict().items():
        setattr(encoder, name, code)
    if clip.pixel_aspect:
        encoder.sample_aspect_ratio = clip.pixel_aspect
    if encoder.codec.canonical_name == "hevc" and not encoding.container.is_matroska:
        encoder.codec_tag = "hvc1"  # Apple's players refuse FFmpeg's default.


def add_video_stream(output: OutputContainer, clip: Clip, encoding: Encoding) -> av.VideoStream:
    stream = output.add_stream(encoding.encoder, clip.rate, time_base=clip.time_base)
    assert isinstance(stream, av.VideoStream)
    _set_up(stream.codec_context, clip, encoding)
    stream.set_display_matrix(clip.display_matrix)
    return stream


class Track:
    """Encodes each frame in turn, or reuses its packet if `pieces` has it already. `stack` owns the open piece."""

    def __init__(
        self, stream: av.VideoStream, clip: Clip, encoding: Encoding, pieces: Pieces, stack: ExitStack
    ) -> None:
        self._stream, self._clip, self._encoding, self._pieces, self._stack = stream, clip, encoding, pieces, stack
        self._count = self._piece_start = self._piece_end = 0
        self._kept: Iterator[av.Packet] = iter(())
        self._encoder: av.VideoCodecContext | None = None
        self._save: Callable[[av.Packet], None]
        self._durations: dict[int | None, int] = {}
        self._last_dts: int | None = None

    def write(self, frame: Frame) -> None:
        if self._count == self._piece_end:
            self._begin_piece()
        if self._encoder is None:
            self._mux(islice(self._kept, 1))
        else:
            self._durations[frame.pts] = frame.duration
            self._encode(to_picture(frame, self._clip))
        self._count += 1
        if self._count == self._piece_end:
            self._flush()
            self._stack.close()

    def finish(self) -> None:
        self._flush()

    def _begin_piece(self) -> None:
        start = self._piece_start = self._count
        self._piece_end += piece_length(start)
        if start < self._pieces.frames:
            self._kept = self._pieces.load(start)
            return
        self._save = self._stack.enter_context(self._pieces.saving(start))
        # The stream's own encoder made the header. Later ones have its settings, and so fit that header too.
        self._encoder = self._stream.codec_context
        if start:
            encoder = av.CodecContext.create(self._encoding.encoder, "w")
            assert isinstance(encoder, av.VideoCodecContext)
            _set_up(encoder, self._clip, self._encoding)
            self._encoder = encoder

    def _flush(self) -> None:
        self._mux(self._kept)
        if self._encoder is not None:
            self._encode(None)
            self._encoder = None

    def _encode(self, picture: av.VideoFrame | None) -> None:
        assert self._encoder is not None
        for packet in self._encoder.encode(picture):
            # Most encoders forget durations, and the last frame's sets the clip's length.
            packet.duration = self._durations.pop(packet.pts, packet.duration)
            if picture is None and self._count - self._piece_start < _FEWEST_REORDERED:
                packet.dts = packet.pts  # x265 leaves it unset.
            self._save(packet)
            self._mux([packet])

    def _mux(self, packets: Iterable[av.Packet]) -> None:
        for packet in packets:
            assert packet.dts is not None
            # An encoder that reorders frames starts its decoding times early, maybe before the last piece's end.
            if self._last_dts is not None:
                packet.dts = max(packet.dts, self._last_dts + 1)
            self._last_dts = packet.dts
            packet.stream, packet.time_base = self._stream, self._clip.time_base
            self._stream.container.mux(packet)  # type: ignore[attr-defined]
