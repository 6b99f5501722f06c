"""Gathering the evidence from a picture or a clip."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lsr_torch.extras import require_extra
from lsr_torch.media.levels import working_levels
from lsr_torch.media.memory_file import ImageFile
from lsr_torch.media.picture import Frame
from lsr_torch.media.reading import MAX_PIXELS
from lsr_torch.media.video.clip import FULL_RANGE, Clip
from lsr_torch.upscaling.choosing.jpeg_traces import stated_quality
from lsr_torch.upscaling.choosing.patches import Patches, take_patches
from lsr_torch.upscaling.choosing.rules import Choice, Finding, Kind, examine

_MAX_FRAMES = 3
_LEVELS_STRIDE = 4
# Delivery codecs use under 1 bit per pixel, and those for editing and mastering use 3 or more.
_MASTERING_BITS = 2
_LIMITED_LEVELS = 16, 235  # black and white, in 8 bits


def _sampled_indices(count: int) -> list[int]:
    """Return the indices of evenly spaced frames to examine. They avoid the very first, which is often blank."""
    looks = min(count, _MAX_FRAMES)
    return [count * (2 * look + 1) // (2 * looks) for look in range(looks)]


def _joined(parts: Iterable[Patches | None]) -> Patches | None:
    found = [part for part in parts if part]
    return Patches(*map(np.concatenate, zip(*found, strict=True))) if found else None


def _frame_patches(frame: Frame) -> Patches | None:
    sparse = replace(frame, pixels=frame.pixels[::_LEVELS_STRIDE, ::_LEVELS_STRIDE])
    return take_patches(frame.colour[..., :3], *working_levels(sparse.colour, sparse))


def choose_for_picture(frames: Sequence[Frame], path: ImageFile) -> Choice:
    """Choose once for all the frames or pages that were read from `path`."""
    is_lossy = frames[0].metadata.lossy
    patches = _joined(_frame_patches(frames[index]) for index in _sampled_indices(len(frames)))
    return examine(patches, is_lossy, stated_quality(path) if is_lossy else None).choice(is_clip=False)


def choose_for_clip(path: Path, max_pixels: int = MAX_PIXELS) -> Choice:
    """Choose once for a whole clip. Frames are decoded only if its codec and bit rate leave room for doubt."""
    require_extra("video", f"{path}: video")
    from lsr_torch.media.video.reading import open_clip
    from lsr_torch.media.video.sampling import coding, sample_frames

    with open_clip(path, max_pixels) as reader:
        codec, is_lossy, bits = coding(reader)
        if is_lossy and (bits or 0) < _MASTERING_BITS:
            rate = f" to {bits:.2g} bits a pixel" if bits else ""
            finding = Finding(Kind.COMPRESSED, f"it is compressed with {codec}{rate}")
        else:
            finding = examine(_joined(map(take_patches, sample_frames(reader, _MAX_FRAMES))))
    return finding.choice(is_clip=True)


def choose_for_stream(first_luma: np.ndarray, clip: Clip) -> Choice:
    """Choose from the first frame alone, since a stream names no codec, and looking further would hold it up."""
    black, white = (level << (clip.layout.bits - 8) for level in _LIMITED_LEVELS)
    if clip.colour.color_range == FULL_RANGE:
        black, white = 0, clip.layout.peak
    return examine(take_patches(first_luma[..., None], black, white)).choice(is_clip=True)
