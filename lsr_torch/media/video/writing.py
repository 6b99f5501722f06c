"""Writing a clip, whole or not at all."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import av
from av.container import OutputContainer

from lsr_torch.errors import MediaError
from lsr_torch.media.video import matroska
from lsr_torch.media.video.clip import Clip, Frame
from lsr_torch.media.video.containers import Container
from lsr_torch.media.video.decoding import Decoder
from lsr_torch.media.video.encoding import Encoding
from lsr_torch.media.video.ffmpeg import local_url
from lsr_torch.media.video.passthrough import CopiedStream, pass_through
from lsr_torch.media.video.pieces import Pieces, work_folder
from lsr_torch.media.video.reading import Reader
from lsr_torch.media.video.track import Track, add_video_stream

# Tags that describe the old encoding or the old file. Matroska adds a language to some: BPS-eng.
_STALE_TAGS = (
    *("encoder", "software", "major_brand", "minor_version", "compatible_brands", "alpha_mode"),
    *("duration", "bps", "number_of_", "_stat"),
)


def _fresh(tags: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in tags.items() if not key.lower().startswith(_STALE_TAGS)}


def _copy_from_source(
    source: Decoder, output: OutputContainer, video: av.VideoStream, container: Container, target: Path
) -> dict[int, CopiedStream]:
    """Give the output the tags, the chapters and the other streams of a source, which are returned by their index."""
    chapters = source.container.chapters()
    output.set_chapters(chapters)
    output.metadata.update(_fresh(source.container.metadata))
    video.metadata.update(_fresh(source.stream.metadata))
    video.disposition = source.stream.disposition
    other_streams = {}
    for stream in source.container.streams:
        is_index = stream.type == "data" and (
            stream.name == "dvd_nav_packet" or (chapters and stream.name == "bin_data")
        )
        if stream is not source.stream and not is_index and (copied := pass_through(stream, output, container, target)):
            other_streams[stream.index] = copied
    return other_streams


class Writer:
    """An open output, from `create_clip`. The first `frames_done` frames are only counted, and need no pixels."""

    def __init__(
        self,
        output: OutputContainer,
        track: Track,
        other_streams: dict[int, CopiedStream],
        like: Path | None,
        done: int,
    ) -> None:
        self._output, self._track, self._other_streams, self._source = output, track, other_streams, like
        self.frames_done = done

    def write(self, item: Frame | av.Packet) -> None:
        if isinstance(item, Frame):
            self._track.write(item)
        elif copied := self._other_streams.get(item.stream.index):
            name = f"{self._source}: {item.stream.type} stream {item.stream.index}"
            try:
                packets = copied.process(item)
            except av.InvalidDataError as error:
                raise MediaError(f"{name} is damaged") from error
            except ValueError as error:  # PyAV's resampler cannot follow a change of channels or rate.
                raise MediaError(f"{name} cannot be converted ({error}); write an .mkv, which copies it") from error
            self._output.mux(packets)

    def finish(self) -> None:
        self._track.finish()
        for copied in self._other_streams.values():
            self._output.mux(copied.finish())


def _muxer_options(clip: Clip, encoding: Encoding) -> dict[str, str]:
    if encoding.container.is_matroska:
        # Audio that starts before zero would otherwise push every frame later.
        return {"avoid_negative_ts": "disabled"}
    # The index goes first so that playing can start at once. The movie's clock times a late first frame.
    return {"movflags": "+faststart", "movie_timescale": str(max(clip.time_base.denominator, 1000))}


@contextmanager
def create_clip(
    target: Path, clip: Clip, encoding: Encoding, like: Reader | None = None, job: str | None = None
) -> Iterator[Writer]:
    """Write a clip that appears at `target` only if the block ends well. It carries over the rest of `like`.

    `job` is a fingerprint of all that the frames depend on. An interrupted run with the same one is resumed.
    """
    aspect = clip.pixel_aspect if encoding.container.is_matroska and clip.pixel_aspect != 1 else None
    options = _muxer_options(clip, encoding) | (matroska.PLACEHOLDER_OPTIONS if aspect else {})
    with work_folder(target, can_resume=job is not None) as partial:
        output = av.open(local_url(partial), "w", format=encoding.container.muxer, container_options=options)
        try:
            stream = add_video_stream(output, clip, encoding)
            other_streams = _copy_from_source(like.decoder, output, stream, encoding.container, target) if like else {}
            # A real stereo tag must be kept, and it occupies the element that the aspect would use.
            if aspect and not stream.metadata.keys() & matroska.PLACEHOLDER_TAGS:
                stream.metadata.update(matroska.PLACEHOLDER_TAGS)
            else:
                aspect = None
            output.start_encoding()
            settings = job or uuid.uuid4(), clip, encoding, av.library_versions, stream.codec_context.extradata
            pieces = Pieces(partial.parent, repr(settings).encode())
            with ExitStack() as open_piece:
                track = Track(stream, clip, encoding, pieces, open_piece)
                writer = Writer(output, track, other_streams, like.decoder.path if like else None, pieces.frames)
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
