"""Decoding a local clip, and refusing a damaged one."""

import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import av.logging
from av.container import Flags, InputContainer
from av.stream import Disposition

from lsr_torch.errors import MediaError
from lsr_torch.media.video.ffmpeg import captured_log, local_url
from lsr_torch.media.video.probing import frame_rate
from lsr_torch.media.video.sources import Clock, checked_source
from lsr_torch.media.video.timeline import Timeline

# FFmpeg's own decoders of these codecs ignore their alpha.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
# AVFieldOrder. Two of its codes name the field that is stored first, but FFmpeg takes them all as the one shown first.
_FIELD_ORDERS = {2: "tff", 3: "bff", 4: "tff", 5: "bff"}
# A broadcast or a disc lists no streams, so they are looked for this far in.
_DEEP_PROBE = {"probesize": str(50 << 20), "analyzeduration": str(60 * av.time_base)}
_REFUSED_SIZE = re.compile(r"Picture size (\d+)x(\d+)")
# FFmpeg only logs that it skipped a broken stretch. It logs other errors on sound clips too, so those do not count.
_SKIPPED = re.compile(r"CRC mismatch|ff asf (bad header|skip 0)|edit unit sync lost|parsing, tag (\[0\]){4}")
_NEAR_A_JOIN = 2.0  # seconds
_INCOMPLETE = "part of a frame is missing or wrong"

Log = list[tuple[int, str, str]]


def check_frame_size(path: object, width: int, height: int, max_pixels: int) -> None:
    if width * height > max_pixels:
        raise MediaError(
            f"{path}: frames of {width}x{height} are over the limit of {max_pixels:,} pixels "
            "(lsr upscale --max-pixels raises it)"
        )


def _check_logged_sizes(path: Path, errors: Log, max_pixels: int) -> None:
    for _, _, message in errors:
        if found := _REFUSED_SIZE.match(message):
            check_frame_size(path, int(found[1]), int(found[2]), max_pixels)


def _ffmpeg_limit(max_pixels: int) -> dict[str, str]:
    """Keep FFmpeg from allocating far more than the limit. It counts the padding of rows, and so gets room."""
    return {"max_pixels": str(min(2 * max_pixels + (1 << 20), (1 << 31) - 1))}


class Decoder:
    """An open clip. `open_decoder` makes one."""

    def __init__(self, path: Path, container: InputContainer, clock: Clock, max_pixels: int) -> None:
        self.path, self.container, self._clock, self._max_pixels = path, container, clock, max_pixels
        streams = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
        if not streams:
            raise MediaError(f"{path}: the file holds no video")
        # A broadcast may list channels that were not recorded.
        self.stream = next((stream for stream in streams if stream.codec_context and stream.width), streams[0])
        if (codec := self.stream.codec_context) is None:
            raise MediaError(f"{path}: FFmpeg has no decoder for its video")
        check_frame_size(path, codec.width, codec.height, max_pixels)
        self.rate = frame_rate(self.stream, clock)
        # In these cases the stream's field order is copied from one picture, so each picture's own flag is used.
        is_sampled = clock in (Clock.BROADCAST, Clock.NONE) or codec.name == "mpeg2video"
        self.field_order = None if is_sampled else _FIELD_ORDERS.get(codec.field_order)
        self._codec = self._with_alpha(codec)
        # Only the calling thread's log can be captured, and decoding costs far less than enlarging.
        self._codec.thread_count, self._codec.options = 1, _ffmpeg_limit(max_pixels)
        self._timeline = Timeline(container, self.stream, clock)
        self._decoding_times: deque[int | None] = deque()
        self._next_pts: int | None = None
        self._last_pts: int | None = None
        self._seconds_read = 0.0
        self._lost_at: float | None = None  # The time of a broadcast's packet loss, until a join explains it.
        self._joined_at = -_NEAR_A_JOIN

    def _with_alpha(self, codec: av.VideoCodecContext) -> av.VideoCodecContext:
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        name = _ALPHA_DECODERS.get(codec.name)
        if tags.get("alpha_mode") != "1" or name not in av.codecs_available:
            return codec
        other = av.CodecContext.create(str(name), "r")
        assert isinstance(other, av.VideoCodecContext)
        for tag in ("color_range", "colorspace", "color_primaries", "color_trc"):
            setattr(other, tag, getattr(codec, tag))
        return other

    def _damaged(self, cause: str) -> MediaError:
        return MediaError(f"{self.path}: the clip is damaged near {self._seconds_read:.2f} s: {cause}")

    @contextmanager
    def _watched(self) -> Iterator[None]:
        with captured_log(av.logging.WARNING) as errors:
            try:
                yield
            except av.FFmpegError as error:
                _check_logged_sizes(self.path, errors, self._max_pixels)
                raise self._damaged(str(error.strerror)) from error
        for level, component, message in errors:
            if (component.startswith(("matroska", "nut")) and level <= av.logging.ERROR) or _SKIPPED.search(message):
                raise self._damaged(message.strip())

    def _note_loss(self, packet: av.Packet, joined: bool) -> None:
        """Refuse a packet that the demuxer calls incomplete. It says the same where two broadcasts were joined."""
        if packet.is_corrupt and self._clock is not Clock.BROADCAST:
            raise self._damaged(_INCOMPLETE)
        if joined:
            self._lost_at, self._joined_at = None, self._seconds_read
        elif self._lost_at is not None:
            if self._seconds_read > self._lost_at + _NEAR_A_JOIN:
                self._seconds_read = self._lost_at
                raise self._damaged(_INCOMPLETE)
        elif packet.is_corrupt and self._seconds_read >= self._joined_at + _NEAR_A_JOIN:
            self._lost_at = self._seconds_read

    def _packets(self) -> Iterator[av.Packet]:
        # AVI's demuxer skips a broken stretch silently, so packets are counted against the index, which lists every
        # frame.
        unread = len(self.stream.index_entries) if self.container.format.name == "avi" else 0
        packets = self.container.demux()
        while True:
            with self._watched():
                try:
                    packet = next(packets, None)
                except IndexError:  # PyAV raises this at the end if a stream appeared after the file was opened.
                    packet = None
            if packet is None:
                break
            if packet.size:
                unread -= packet.stream is self.stream
                parts = self._timeline.parts
                placed = self._timeline.place(packet)
                self._note_loss(packet, joined=self._timeline.parts > parts)
                yield from placed
        if self._lost_at is not None or unread > 0:
            raise self._damaged(_INCOMPLETE)
        yield from self._timeline.finish()

    def _pictures(self, packet: av.Packet | None) -> Iterator[av.VideoFrame]:
        # A recording may begin with frames that refer to frames from before its start.
        is_tuning_in = self._clock is Clock.BROADCAST and self._last_pts is None
        with self._watched():
            try:
                pictures = self._codec.decode(packet)
            except av.InvalidDataError:
                if not is_tuning_in:
                    raise
                pictures = []
        if packet is not None and self._clock is Clock.DECODING:
            # The decoder holds back this many, so any earlier packet gave no picture.
            self._decoding_times.append(packet.dts)
            while len(self._decoding_times) > self._codec.reorder_depth + max(len(pictures), 1):
                self._decoding_times.popleft()
        for picture in pictures:
            if picture.is_corrupt and not (is_tuning_in and not picture.key_frame):
                raise self._damaged(_INCOMPLETE)
            check_frame_size(self.path, picture.width, picture.height, self._max_pixels)
            if not picture.is_corrupt:
                yield self._timed(picture)

    def _timed(self, picture: av.VideoFrame) -> av.VideoFrame:
        """Give a picture a duration, and a time later than the last one's."""
        time_base = picture.time_base = self.stream.time_base
        assert time_base is not None
        pts = None if self._clock is Clock.NONE else picture.pts
        if self._clock is Clock.DECODING:
            pts = self._decoding_times.popleft() if self._decoding_times else None
        if pts is None:
            pts = self._next_pts or 0
        picture.pts = self._last_pts = pts if self._last_pts is None else max(pts, self._last_pts + 1)
        picture.duration = picture.duration or max(round(1 / (self.rate * time_base)), 1)
        self._next_pts, self._seconds_read = picture.pts + picture.duration, float(picture.pts * time_base)
        return picture

    def decoded(self) -> Iterator[av.VideoFrame | av.Packet]:
        """Yield the pictures, and between them the packets of the other streams."""
        for packet in self._packets():
            yield from self._pictures(packet) if packet.stream is self.stream else [packet]
        yield from self._pictures(None)


@contextmanager
def open_decoder(path: Path, max_pixels: int) -> Iterator[Decoder]:
    source = checked_source(path)
    options = {"protocol_whitelist": "file"} | _ffmpeg_limit(max_pixels)
    if source.clock is Clock.BROADCAST:
        options |= _DEEP_PROBE
    with captured_log(av.logging.WARNING) as errors:
        try:
            container = av.open(local_url(path), format=source.demuxer, options=options, metadata_errors="replace")
        except av.FFmpegError as error:
            _check_logged_sizes(path, errors, max_pixels)
            raise MediaError(f"{path}: the clip is damaged and cannot be opened: {error.strerror}") from error
    with container:
        _check_logged_sizes(path, errors, max_pixels)
        if skipped := [message for _, _, message in errors if _SKIPPED.search(message)]:
            raise MediaError(f"{path}: the clip is damaged near its start: {skipped[0].strip()}")
        if source.clock is not Clock.EXACT:
            # PyAV turns this on, and it guesses wrongly for reordered frames.
            container.flags &= ~Flags.gen_pts.value  # type: ignore[operator]
        yield Decoder(path, container, source.clock, max_pixels)
