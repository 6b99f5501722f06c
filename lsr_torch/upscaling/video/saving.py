"""Running an open clip through a model into its output, which is a container, or Y4M. It needs the video extra."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from lsr_torch.errors import UsageError
from lsr_torch.media.streams import StandardOutput
from lsr_torch.media.video.clip import Clip, Fields, Frame, Layout
from lsr_torch.media.video.containers import Y4M_SUFFIX
from lsr_torch.media.video.encoding import choose_encoding
from lsr_torch.media.video.reading import Reader
from lsr_torch.media.video.writing import Writer, create_clip
from lsr_torch.media.video.y4m_reading import Y4mReader
from lsr_torch.media.video.y4m_writing import Y4mWriter, create_y4m
from lsr_torch.models.layer import LSR
from lsr_torch.progress import progress_bar
from lsr_torch.upscaling.video.pipeline import enlarging

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Output:
    target: Path | StandardOutput
    codec: str | None
    crf: int | None
    job: str | None = None  # The fingerprint of the run, if it can be resumed after an interruption.

    @contextmanager
    def opened(self, clip: Clip, like: Reader | Y4mReader) -> Iterator[tuple[Writer | Y4mWriter, Layout]]:
        """Yield a writer for `clip`, and the layout in which it takes the frames."""
        target = self.target
        if isinstance(target, StandardOutput) or target.suffix.lower() == Y4M_SUFFIX:
            if self.codec is not None or self.crf is not None:
                raise UsageError(f"{target}: Y4M is not compressed, so it takes no codec and no crf")
            with create_y4m(target, clip, like) as y4m:
                yield y4m, y4m.layout
            return
        encoding = choose_encoding(target, clip, self.codec, self.crf)
        container = like if isinstance(like, Reader) else None
        with create_clip(target, replace(clip, layout=encoding.layout), encoding, container, self.job) as writer:
            yield writer, encoding.layout


def save_enlarged(
    reader: Reader | Y4mReader,
    clip: Clip,
    result: Clip,
    model: LSR,
    output: Output,
    *,
    fields: Fields,
    smoothing: bool,
    progress_label: str | None,
) -> None:
    """Turn `clip`, which `reader` holds, into `result`. With no `progress_label`, no progress is shown."""
    with output.opened(result, reader) as (writer, layout), ExitStack() as stack:
        result = replace(result, layout=layout)
        clip = replace(clip, layout=replace(clip.layout, bits=layout.bits, alpha=layout.alpha))
        done, total = writer.frames_done, reader.expected_frames(result.rate)
        if done:
            log.info("%s: going on from frame %d, where an earlier run stopped", output.target, done)
        items = stack.enter_context(enlarging(reader.read(clip, fields), clip, result, model, smoothing, done))
        if isinstance(reader, Y4mReader):  # The pipeline waits for its threads, and one may be waiting for input.
            stack.callback(reader.stream.stop_reading)
        with progress_bar(
            desc=progress_label, total=total, initial=done, unit="frame", disable=not progress_label
        ) as bar:
            for item in items:
                writer.write(item)
                if isinstance(item, Frame) and item.planes:
                    bar.update()
            bar.total = bar.n  # The header's count may be an estimate.
