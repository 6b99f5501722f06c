"""Enlarging tile by tile, so that working memory does not grow with the image."""

from collections.abc import Callable
from itertools import pairwise, product

from torch import Tensor

# The side of a tile, in HR pixels, for each family's reference, which holds every feature of it.
REFERENCE_TILE = {"paper": 192, "cascade": 512}


def _spans(size: int, most: int) -> list[tuple[int, int]]:
    """Cut `size` into equal spans of at most `most`."""
    count = -(-size // most)
    return list(pairwise(size * index // count for index in range(count + 1)))


def in_tiles(
    enlarge: Callable[[Tensor], Tensor], images: Tensor, scale: int, tile: int, reach: int, together: bool = False
) -> Tensor:
    """Apply `enlarge` to tiles of at most `tile` LR pixels a side, each with `reach` more pixels around it.

    With `together`, a batch that has no more pixels than a tile goes in one call.
    """
    count, channels, height, width = images.shape
    if count == 0:  # A reshape, so that the result stays in the autograd graph.
        return images.reshape(0, channels, height * scale, width * scale)
    if max(height, width) <= tile and (count == 1 or (together and count * height * width <= tile**2)):
        return enlarge(images)
    result = images.new_empty(count, channels, height * scale, width * scale)
    for index, (top, bottom), (left, right) in product(range(count), _spans(height, tile), _spans(width, tile)):
        y, x = max(top - reach, 0), max(left - reach, 0)
        enlarged = enlarge(images[index : index + 1, :, y : bottom + reach, x : right + reach])
        middle = enlarged[0, :, (top - y) * scale : (bottom - y) * scale, (left - x) * scale : (right - x) * scale]
        result[index, :, top * scale : bottom * scale, left * scale : right * scale] = middle
    return result
