"""Enlarging tile by tile, so that working memory does not grow with the image."""

from collections.abc import Callable
from itertools import pairwise, product

from torch import Tensor

# The side of a tile for each family's reference, in HR pixels. It is small, since all of a tile's features are in
# memory.
REFERENCE_TILE = {"paper": 192, "cascade": 512}


def _spans(size: int, most: int) -> list[tuple[int, int]]:
    """Cut `size` into equal spans of at most `most`."""
    count = -(-size // most)
    return list(pairwise(size * index // count for index in range(count + 1)))


def context_start(first: int, reach: int, period: int) -> int:
    """Where to cut an image so that the pixels from `first` on enlarge as they do in the whole."""
    return max(first - reach, 0) // period * period


def in_tiles(
    enlarge: Callable[[Tensor], Tensor],
    images: Tensor,
    scale: int,
    tile: int,
    reach: int,
    together: bool = False,
    period: int = 1,
) -> Tensor:
    """Apply `enlarge` to tiles of at most `tile` LR pixels a side, each with `reach` more pixels around it.

    With `together`, a batch that has no more pixels than a tile goes in one call. Each call's first row and column
    are multiples of `period`.
    """
    count, channels, height, width = images.shape
    if count == 0:  # Reshaping the input keeps the empty result in the autograd graph.
        return images.reshape(0, channels, height * scale, width * scale)
    if max(height, width) <= tile and (count == 1 or (together and count * height * width <= tile**2)):
        return enlarge(images)
    result = images.new_empty(count, channels, height * scale, width * scale)
    for index, (top, bottom), (left, right) in product(range(count), _spans(height, tile), _spans(width, tile)):
        y, x = context_start(top, reach, period), context_start(left, reach, period)
        enlarged = enlarge(images[index : index + 1, :, y : bottom + reach, x : right + reach])
        middle = enlarged[0, :, (top - y) * scale : (bottom - y) * scale, (left - x) * scale : (right - x) * scale]
        result[index, :, top * scale : bottom * scale, left * scale : right * scale] = middle
    return result
