"""Trying again with smaller tiles when a GPU runs out of memory."""

import logging
from collections.abc import Callable, Collection
from typing import TypeVar

import torch

from lsr_torch.errors import MediaError
from lsr_torch.media.memory_file import ImageFile
from lsr_torch.models.layer import LSR

log = logging.getLogger(__name__)

_TILES = (256, 128, 64, 32)  # sides, in input pixels

_Result = TypeVar("_Result")


def shrinking_tiles(source: ImageFile, models: Collection[LSR], work: Callable[[], _Result]) -> _Result:
    """Return `work()`, retrying with smaller tiles if the GPU runs out of memory.

    The models' tiles are then restored.
    """
    own = {model: model.tile for model in models}
    smaller = [tile for tile in _TILES if any(given is None or tile < given for given in own.values())]
    try:
        while True:
            try:
                return work()
            except torch.OutOfMemoryError:
                pass  # Retry outside this block, because its traceback keeps the tensors alive.
            torch.cuda.empty_cache()
            if not smaller:
                raise MediaError(f"{source}: the GPU ran out of memory, even with small tiles; try --device cpu")
            tile = smaller.pop(0)
            log.warning("%s: the GPU ran out of memory; trying again with tiles of %d pixels", source, tile)
            for model, given in own.items():
                model.tile = min(tile, given or tile)
    finally:
        for model, given in own.items():
            model.tile = given
