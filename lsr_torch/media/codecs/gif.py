"""GIF, still and animated."""

from collections.abc import Iterator
from dataclasses import replace
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.GifImagePlugin import GifImageFile, getdata, getheader

from lsr_torch.media.codecs import pillow
from lsr_torch.media.metadata import xmp
from lsr_torch.media.picture import Contents, Frame, Picture, Space

_CLEAR = 255  # the palette index
_KEEP, _RESTORE_BACKGROUND = 1, 2  # The disposal methods, which say what happens to a frame before the next.
_TICK = 10  # milliseconds
_TRAILER = b";"
# XMP is stored without being cut into sub-blocks. A reader that parses it as sub-blocks lands somewhere in this ramp of
# bytes, each of which skips to the end.
_XMP_END = bytes([1, *range(255, -1, -1), 0])
_XMP, _ICC = b"!\xff\x0bXMP DataXMP", b"!\xff\x0bICCRGBG1012"


def read(file: BinaryIO) -> Contents:
    data = file.read()
    file.seek(0)
    image = GifImageFile(file)
    # Pillow passes over XMP and the profile.
    packet = data.partition(_XMP)[2].partition(_XMP_END[:3])[0]
    metadata = replace(pillow.read_metadata(image, unread=("the ICC profile",) * (_ICC in data)), xmp=packet)
    # A GIF counts the repeats after the first run, and has no count if there are none.
    repeats = image.info.get("loop")
    contents = pillow.to_contents(image, metadata, 1 if repeats is None else repeats and repeats + 1)

    def alike_frames() -> Iterator[Frame]:
        """Pillow picks a mode for each frame, but other formats need one for all."""
        frames = list(contents.frames)
        if any(frame.size != contents.sizes[0] for frame in frames):
            raise ValueError("a frame lies outside the canvas")
        mode = "L" if all(frame.space is Space.GREY for frame in frames) else "RGB"
        mode += "A" * any(frame.alpha is not None and not frame.alpha.all() for frame in frames)
        for frame in frames:
            yield Frame.from_array(np.asarray(pillow.to_image(frame).convert(mode)), frame.metadata, frame.duration)

    return contents._replace(frames=alike_frames())


def _to_palette(frame: Frame) -> Image.Image:
    """Choose colours for the visible pixels alone. There is no dither, which would crawl in an animation."""
    if frame.space is Space.GREY and frame.alpha is None:
        return pillow.to_image(frame).convert("P")
    visible = np.ones(frame.size, bool) if frame.alpha is None else frame.alpha[..., 0] >= 128
    indices, palette = np.full(frame.size, _CLEAR, np.uint8), []
    if visible.any():
        colours = np.broadcast_to(frame.colour, (*frame.size, 3))[visible]
        reduced = Image.fromarray(colours[None]).quantize(256 - frame.has_alpha)
        indices[visible], palette = np.asarray(reduced)[0], reduced.getpalette() or []
    image = Image.fromarray(indices)
    image.putpalette(bytes(palette).ljust(3 * 256, b"\0"))
    return image


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    """Write frame by frame, because Pillow's `save` merges frames that are alike."""
    first = picture.frames[0]
    clearing = {"transparency": _CLEAR, "disposal": _RESTORE_BACKGROUND} if first.has_alpha else {"disposal": _KEEP}
    header = {"comment": first.metadata.comment, "background": _CLEAR if first.has_alpha else 0}
    if picture.plays not in (None, 1):
        header["loop"] = picture.plays and min(picture.plays - 1, 0xFFFF)
    durations = pillow.whole_durations(picture.frames, _TICK)
    for index, (frame, duration) in enumerate(zip(picture.frames, durations, strict=True)):
        image = _to_palette(frame)
        if index == 0:
            image.info["version"] = b"89a"
            file.writelines(getheader(image, info=header)[0])
        duration = min(duration, 0xFFFF * _TICK)
        file.writelines(getdata(image, (0, 0), duration=duration, include_color_table=index > 0, **clearing))
    if packet := xmp.to_text(first.metadata.xmp).replace("\0", ""):
        file.writelines([_XMP, packet.encode(), _XMP_END])
    file.write(_TRAILER)
