"""A clip's colour tags, completed with what a player assumes where there are none.

Players guess missing tags from the frame's size. An untagged enlargement would get another guess, and its colours would
shift.
"""

import av

from lsr_torch.media.picture import Size
from lsr_torch.media.video.clip import FULL_RANGE, LIMITED_RANGE, ColourTags

# The codes of ITU-T H.273, which FFmpeg uses. The first three name a matrix, primaries and a transfer alike.
_BT709, _BT601_625_LINES, _BT601_525_LINES, _BT2020, _BT2020_CONSTANT, _SRGB = 1, 5, 6, 9, 10, 13
_UNSPECIFIED = (0, 2, 3)  # Matrix 0 is RGB, which YCbCr cannot be.
_HD_WIDTH, _MAX_SD_HEIGHT = 1280, 576
_PRIMARIES_BY_HEIGHT = {576: _BT601_625_LINES, 480: _BT601_525_LINES, 486: _BT601_525_LINES}


def is_rgb(picture: av.VideoFrame) -> bool:
    return picture.format.is_rgb or picture.format.has_palette


def _range(picture: av.VideoFrame) -> int:
    if picture.format.name.startswith("yuvj"):
        return FULL_RANGE
    # Untagged grey is full range to FFmpeg.
    return picture.color_range or (FULL_RANGE if picture.format.name.startswith(("gray", "ya")) else LIMITED_RANGE)


def _assumed_matrix(picture: av.VideoFrame, is_hd: bool) -> int:
    if picture.color_primaries == _BT2020:
        return _BT2020
    return _BT709 if is_hd else _PRIMARIES_BY_HEIGHT.get(picture.height, _BT601_525_LINES)


def _assumed_primaries(picture: av.VideoFrame, is_hd: bool, matrix: int) -> int:
    if matrix in (_BT2020, _BT2020_CONSTANT):
        return _BT2020
    return _BT709 if is_hd or matrix == _BT709 else _PRIMARIES_BY_HEIGHT.get(picture.height, _BT709)


def colour_tags(picture: av.VideoFrame) -> ColourTags:
    """The tags of a picture once it is YCbCr."""
    is_hd = picture.width >= _HD_WIDTH or picture.height > _MAX_SD_HEIGHT
    matrix, primaries, transfer = int(picture.colorspace), int(picture.color_primaries), int(picture.color_trc)
    if is_rgb(picture):
        matrix = _BT709
    elif matrix in _UNSPECIFIED:
        matrix = _assumed_matrix(picture, is_hd)
    if primaries in _UNSPECIFIED:
        primaries = _assumed_primaries(picture, is_hd, matrix)
    if transfer in _UNSPECIFIED:  # BT.601's curve is BT.709's, under another code.
        transfer = _SRGB if is_rgb(picture) else _BT601_525_LINES if primaries == _BT601_525_LINES else _BT709
    return ColourTags(LIMITED_RANGE if is_rgb(picture) else int(_range(picture)), matrix, primaries, transfer)


def would_be_guessed(colour: ColourTags, size: Size) -> bool:
    """Whether players would show a clip of this size in the right colours if it had no tags."""
    guess = colour_tags(av.VideoFrame(size[1], size[0]))
    matrices = {guess.colorspace, colour.colorspace}
    return (
        (len(matrices) == 1 or matrices == {_BT601_625_LINES, _BT601_525_LINES})  # Those two matrices are the same.
        and guess.color_primaries == colour.color_primaries
        and colour.color_trc in (_BT709, _BT601_525_LINES, _SRGB)
    )
