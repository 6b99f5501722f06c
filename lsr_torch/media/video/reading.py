"""Decoding a local clip, and refusing a damaged one."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import av
import av.logging
from av.container import InputContainer
from av.stream import Disposition

from lsr_torch.errors import MediaError
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.media.video.containers import checked_demuxer
from lsr_torch.media.video.ffmpeg import captured_log, local_url, plane_views
from lsr_torch.media.video.probing import describe, is_rgb, losses

log = logging.getLogger(__name__)


class Reader:
    """An open clip. `open_clip` makes one."""

    def __init__(self, path: Path, container: InputContainer) -> None:
        self.path, self.container = path, container
        streams = [stream for stream in container.streams.video if not stream.disposition & Disposition.attached_pic]
        if not streams:
            raise MediaError(f"{path}: the file holds no video")
        self.stream = streams[0]
        if self.stream.codec_context is None:
            raise MediaError(f"{path}: FFmpeg has no decoder for its video")
        # Only the calling thread's log can be captured, and decoding costs far less than enlarging.
        self.stream.codec_context.thread_count = 1
        self._seconds_read = 0.0

    @property
    def expected_frames(self) -> int | None:
        """The count that the header gives or implies."""
        seconds = (self.container.duration or 0) / av.time_base
        return self.stream.frames or round(seconds * (self.stream.average_rate or 0)) or None

    def _damaged(self, cause: str) -> MediaError:
        return MediaError(f"{self.path}: the clip is damaged near {self._seconds_read:.2f} s: {cause}")

    def _next(self, packets: Iterator[av.Packet]) -> tuple[av.Packet | None, list[av.VideoFrame]]:
        """Read one packet, and decode it if it is video."""
        with captured_log(av.logging.ERROR) as errors:
            try:
                packet = next(packets, None)
                is_video = packet is not None and packet.stream is self.stream
                pictures = self.stream.decode(packet) if is_video else []
            except av.FFmpegError as error:
                raise self._damaged(str(error.strerror)) from error
        # FFmpeg only logs that it skipped a broken stretch of Matroska, or a slice that fails its checksum.
        # Decoders log other errors on sound clips too, so those do not count.
        for _, component, message in errors:
            if component.startswith("matroska") or "CRC mismatch" in message:
                raise self._damaged(message.strip())
        if (packet is not None and packet.is_corrupt) or any(picture.is_corrupt for picture in pictures):
            raise self._damaged("part of a frame is missing or wrong")
        return packet, pictures

    def decoded(self) -> Iterator[av.VideoFrame | av.Packet]:
        """Yield the pictures, and between them the packets of the other streams."""
        packets = self.container.demux()
        while True:
            packet, pictures = self._next(packets)
            if packet is None:
                return
            if packet.stream is not self.stream and packet.size:
                yield packet
            for picture in pictures:
                picture.time_base = self.stream.time_base
                self._seconds_read = picture.time or self._seconds_read
                yield picture

    def read(self, clip: Clip) -> Iterator[Frame | av.Packet]:
        """Like `decoded`, with each picture as planes in the layout of `clip`, and times that always increase."""
        usual_duration = max(round(1 / (clip.rate * clip.time_base)), 1)
        last: Frame | None = None
        interlaced = False
        for item in self.decoded():
            if isinstance(item, av.Packet):
                yield item
                continue
            if last is None:
                for loss in losses(item):
                    log.warning("%s: %s", self.path, loss)
            if item.interlaced_frame and not interlaced:
                interlaced = True
                log.warning("%s: the clip is interlaced, but is enlarged as whole frames; deinterlace it", self.path)
            pts = item.pts
            if pts is None:
                pts = last.pts + last.duration if last else 0
            elif last:
                pts = max(pts, last.pts + 1)
            planes = plane_views(_in_layout(item, clip), clip.layout.dtype)
            last = Frame(planes, pts, item.duration or usual_duration)
            yield last


def _in_layout(picture: av.VideoFrame, clip: Clip) -> av.VideoFrame:
    """The decoder's own picture, unless it is RGB, packed, or of another depth."""
    if picture.format.name.replace("yuvj", "yuv") == clip.layout.pixel_format:
        return picture
    colour_range = clip.colour.color_range
    if is_rgb(picture):
        return picture.reformat(format=clip.layout.pixel_format, dst_colorspace="ITU709", dst_color_range=colour_range)
    return picture.reformat(format=clip.layout.pixel_format, src_color_range=colour_range, dst_color_range=colour_range)


@contextmanager
def open_clip(path: Path) -> Iterator[Reader]:
    # Naming the demuxer keeps FFmpeg from following a playlist that is dressed as a clip.
    demuxer = checked_demuxer(path)
    try:
        container = av.open(
            local_url(path), format=demuxer, options={"protocol_whitelist": "file"}, metadata_errors="replace"
        )
    except av.FFmpegError as error:
        raise MediaError(f"{path}: the clip is damaged and cannot be opened: {error.strerror}") from error
    with container:
        yield Reader(path, container)


def probe(path: Path) -> Clip:
    """Describe a clip. Headers leave much unsaid, so this decodes the first picture."""
    with open_clip(path) as reader:
        for item in reader.decoded():
            if isinstance(item, av.VideoFrame):
                return describe(reader.stream, item)
    raise MediaError(f"{path}: the clip holds no frame that can be decoded")
