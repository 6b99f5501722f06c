"""Reading a clip as whole frames of planar YCbCr."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path

import av
from av.video.reformatter import VideoReformatter

from lsr_torch.errors import MediaError
from lsr_torch.media.reading import MAX_PIXELS
from lsr_torch.media.video.clip import Clip, Fields, Frame
from lsr_torch.media.video.colour_tags import is_rgb
from lsr_torch.media.video.decoding import Decoder, open_decoder
from lsr_torch.media.video.ffmpeg import plane_views
from lsr_torch.media.video.hdr import has_dynamic_hdr
from lsr_torch.media.video.interlacing import Deinterlacer, progressive, undoes_telecine
from lsr_torch.media.video.probing import describe

log = logging.getLogger(__name__)

_AS_TAGGED = Fields()


class Reader:
    """An open clip. `open_clip` makes one."""

    def __init__(self, decoder: Decoder) -> None:
        self.decoder = decoder
        self._scaler = VideoReformatter()

    def expected_frames(self, rate: Fraction) -> int | None:
        """The count at `rate` that the header gives or implies."""
        decoder = self.decoder
        seconds = (decoder.container.duration or 0) / av.time_base
        return round(decoder.stream.frames * rate / decoder.rate) or round(seconds * rate) or None

    def _notices(self, first: av.VideoFrame, clip: Clip, fields: Fields) -> Iterator[str]:
        if has_dynamic_hdr(first):
            yield "its scene-by-scene HDR metadata (HDR10+ or Dolby Vision) is left out"
        if undoes_telecine(clip, fields):
            if first.format.components[0].bits > 8 or clip.layout.alpha:
                yield "undoing telecine keeps 8 bits and no alpha"
        elif fields.detelecine:
            yield f"at {float(clip.rate):.4g} frames a second it has no telecine to undo"

    def _whole(self, clip: Clip, fields: Fields) -> Iterator[tuple[av.VideoFrame, Fraction] | av.Packet]:
        deinterlacer, is_first = Deinterlacer(clip, fields, self.decoder.field_order), True
        try:
            for item in self.decoder.decoded():
                if isinstance(item, av.Packet):
                    yield item
                    continue
                for notice in self._notices(item, clip, fields) if is_first else ():
                    log.warning("%s: %s", self.decoder.path, notice)
                is_first = False
                yield from deinterlacer.push(self._in_layout(item, clip))  # The filters would convert RGB their way.
            yield from deinterlacer.finish()
        except av.FFmpegError as error:
            raise MediaError(f"{self.decoder.path}: the clip cannot be deinterlaced: {error.strerror}") from error

    def _in_layout(self, picture: av.VideoFrame, clip: Clip) -> av.VideoFrame:
        """The decoder's own picture, unless it is RGB, packed, or of another depth."""
        pixels, colour_range = clip.layout.pixel_format, clip.colour.color_range
        if picture.format.name.replace("yuvj", "yuv") == pixels:
            return picture
        source = {"dst_colorspace": "ITU709"} if is_rgb(picture) else {"src_color_range": colour_range}
        try:
            return self._scaler.reformat(picture, format=pixels, dst_color_range=colour_range, threads=1, **source)  # type: ignore[arg-type]
        except av.FFmpegError as error:
            raise MediaError(f"{self.decoder.path}: its pixel format {picture.format.name} is unsupported") from error

    def read(self, clip: Clip, fields: Fields = _AS_TAGGED) -> Iterator[Frame | av.Packet]:
        """Yield frames in the layout of `clip`, and between them the packets of the other streams.

        The frames' times always increase, and are in the time base of `progressive(clip, fields)`.
        """
        time_base, last_pts = progressive(clip, fields).time_base, None
        for item in self._whole(clip, fields):
            if isinstance(item, av.Packet):
                yield item
                continue
            picture, seconds = item
            pts = round(seconds / time_base)
            pts = last_pts = pts if last_pts is None else max(pts, last_pts + 1)
            duration = max(round(picture.duration * (picture.time_base or 0) / time_base), 1)
            planes = plane_views(self._in_layout(picture, clip), clip.layout.dtype)
            yield Frame(planes[:3], pts, duration, planes[3] if clip.layout.alpha else None)


@contextmanager
def open_clip(path: Path, max_pixels: int = MAX_PIXELS) -> Iterator[Reader]:
    with open_decoder(path, max_pixels) as decoder:
        yield Reader(decoder)


def probe(path: Path, max_pixels: int = MAX_PIXELS) -> Clip:
    """Describe a clip. Headers leave much unsaid, so this decodes the first picture."""
    with open_decoder(path, max_pixels) as decoder:
        for item in decoder.decoded():
            if isinstance(item, av.VideoFrame):
                return describe(decoder.stream, item, decoder.rate, decoder.field_order is not None)
    raise MediaError(f"{path}: the clip holds no frame that can be decoded")
