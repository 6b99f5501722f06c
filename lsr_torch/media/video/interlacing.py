"""Making whole frames of interlaced and telecined ones, with FFmpeg's filters."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import av
import av.filter

from lsr_torch.media.video.clip import Clip, Fields

FILM_SHARE = Fraction(4, 5)  # Telecine spreads four frames of film over five.
TELECINE_RATES = (27, 33)
# A longer step between frames, as a multiple of the usual one, is a gap or a field that the player is told to repeat.
LONGEST_STEP = Fraction(23, 20)
_MIN_SIDE = 16  # The filters refuse a chroma plane of under four rows.

Chain = tuple[tuple[str, str], ...]


def undoes_telecine(clip: Clip, fields: Fields) -> bool:
    return fields.detelecine and TELECINE_RATES[0] < clip.rate < TELECINE_RATES[1]


def _is_deinterlaced(clip: Clip, fields: Fields) -> bool:
    return fields.deinterlace == "on" or (fields.deinterlace == "auto" and clip.interlaced)


def progressive(clip: Clip, fields: Fields) -> Clip:
    """The clip that `Deinterlacer` makes, with a clock fine enough for its frames."""
    if undoes_telecine(clip, fields):
        return replace(clip, rate=clip.rate * FILM_SHARE, time_base=clip.time_base / FILM_SHARE.numerator)
    if fields.field_rate:
        return replace(clip, rate=clip.rate * (1 + _is_deinterlaced(clip, fields)), time_base=clip.time_base / 2)
    return clip


class _Run:
    """Consecutive pictures of one shape, on their way through one chain of filters."""

    def __init__(self, chain: Chain, first: av.VideoFrame, rate: Fraction) -> None:
        self._graph = graph = av.filter.Graph()
        graph.threads = 1
        source = graph.add(
            "buffer",
            video_size=f"{first.width}x{first.height}",
            pix_fmt=first.format.name,
            time_base=str(first.time_base),
            frame_rate=str(rate),
            colorspace=str(int(first.colorspace)),
            range=str(int(first.color_range)),
        )
        filters = [graph.add(name, options or None) for name, options in chain]
        graph.link_nodes(source, *filters, graph.add("buffersink")).configure()
        # decimate counts its frames from a multiple of their length, which would move them against the sound.
        self._start = _seconds(first) if chain[-1][0] == "decimate" else None
        self._count = 0

    def push(self, picture: av.VideoFrame | None) -> Iterator[tuple[av.VideoFrame, Fraction]]:
        """Yield the pictures that are ready, each with its time. None ends the run."""
        self._graph.vpush(picture)
        while True:
            try:
                ready = self._graph.vpull()
            except (av.BlockingIOError, av.EOFError):
                return
            assert ready.time_base is not None
            yield ready, _seconds(ready) if self._start is None else self._start + self._count * ready.time_base
            self._count += 1


def _seconds(picture: av.VideoFrame) -> Fraction:
    assert picture.pts is not None and picture.time_base is not None
    return picture.pts * picture.time_base


class Deinterlacer:
    """Takes the pictures of `clip` in turn. `tagged_order` is the container's, which counts if they have none."""

    def __init__(self, clip: Clip, fields: Fields, tagged_order: str | None) -> None:
        self._clip, self._fields, self._tagged_order = clip, fields, tagged_order
        self._run: _Run | None = None
        self._key: object = None
        self._first_is_flagged: bool | None = None
        self._has_met_fields = _is_deinterlaced(clip, fields)
        self._last_time: Fraction | None = None
        self._even_steps = 2

    def _order(self) -> Chain:
        """Filters that flag each picture with its field order, where its own flag is missing or overruled."""
        fields = self._fields
        if self._first_is_flagged or not (self._tagged_order or fields.deinterlace == "on" or fields.detelecine):
            return ()
        return (("setfield", self._tagged_order),) if self._tagged_order else (("idet", ""),)

    def _chain(self, picture: av.VideoFrame) -> Chain:
        fields = self._fields
        if min(picture.height, picture.width) < _MIN_SIDE:
            return ()
        order = self._order() if fields.field_order == "auto" or self._tagged_order else ()
        # Soft telecine, where the player repeats fields, already has whole frames. Its frame times alternate long and
        # short.
        if undoes_telecine(self._clip, fields) and self._even_steps >= 2:
            matching = ("fieldmatch", f"order={fields.field_order}:combmatch=full")
            leftovers = () if fields.deinterlace == "off" else (("bwdif", "mode=send_frame:deint=interlaced"),)
            return (*order, matching, *leftovers, ("decimate", ""))
        if fields.deinterlace == "off" or not self._has_met_fields:
            return ()
        mode = "send_field" if fields.field_rate else "send_frame"
        which = "all" if fields.deinterlace == "on" else "interlaced"
        return (*order, ("bwdif", f"mode={mode}:parity={fields.field_order}:deint={which}"))

    def _observe(self, picture: av.VideoFrame) -> None:
        if self._first_is_flagged is None:
            self._first_is_flagged = picture.interlaced_frame
        self._has_met_fields |= picture.interlaced_frame
        time, time_base = _seconds(picture), picture.time_base
        assert time_base is not None
        step = picture.duration * time_base if self._last_time is None else time - self._last_time
        self._even_steps = 0 if step * self._clip.rate > LONGEST_STEP else self._even_steps + 1
        self._last_time = time

    def push(self, picture: av.VideoFrame) -> Iterator[tuple[av.VideoFrame, Fraction]]:
        """Yield the whole frames that are ready, each with its time in seconds."""
        self._observe(picture)
        chain = self._chain(picture)
        if (key := (chain, picture.height, picture.width, picture.format.name)) != self._key:
            yield from self.finish()
            self._run, self._key = _Run(chain, picture, self._clip.rate) if chain else None, key
        yield from self._run.push(picture) if self._run else [(picture, _seconds(picture))]

    def finish(self) -> Iterator[tuple[av.VideoFrame, Fraction]]:
        if self._run:
            yield from self._run.push(None)
