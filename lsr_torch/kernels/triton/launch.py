"""Declaring kernels, and sharing the work among programs."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor

from lsr_torch.errors import UsageError
from lsr_torch.kernels.self_check import max_programs

# The interpreter's cost is per operation rather than per element, so it gets far wider blocks.
WIDENING = 16 if triton.knobs.runtime.interpret else 1
PIXELS = 256 * WIDENING
_PROGRAMS_PER_PROCESSOR = 8
# Positions in a plane are int32, and the last block runs past the end.
_MAX_PIXELS = 2**31 - 2**24


def kernel(function: Callable[..., None]) -> Any:
    """Like `triton.jit`, but with one binary for all image sizes, so that the self-check covers what runs."""
    sizes = [name for name, kind in inspect.get_annotations(function).items() if kind is int]
    return triton.jit(function, do_not_specialize=sizes)


def over_pixels(count: int, block: int = PIXELS) -> tuple[int]:
    """The grid that gives each program a block of a plane."""
    if count > _MAX_PIXELS:
        raise UsageError(f"the Triton kernels cannot hold {count:,} pixels at once: enlarge the image in tiles")
    return (triton.cdiv(count, block),)


def resident_programs(blocks: int, device: torch.device) -> int:
    """Return how many programs loop over `blocks`. Each reuses its own scratch memory, which so stays in the cache."""
    processors = torch.cuda.get_device_properties(device).multi_processor_count if device.type == "cuda" else 1
    return min(max_programs(blocks), processors * _PROGRAMS_PER_PROCESSOR)


def contiguous_copy(image: Tensor) -> Tensor:
    """Return a contiguous copy. Triton would compile a second binary for a slice that is not aligned."""
    return image.clone(memory_format=torch.contiguous_format)
