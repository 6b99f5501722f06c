"""`imaging.chroma` for a pass that needs a gradient: the kernels where the planes are large, and PyTorch elsewhere."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from lsr_torch.imaging import chroma as reference
from lsr_torch.imaging.chroma import split, split_planes
from lsr_torch.kernels.cpu import chroma
from lsr_torch.kernels.cpu.chroma_gradient import pull_merge
from lsr_torch.kernels.paired import paired

__all__ = ["merge", "merge_lines", "split", "split_planes"]


def _merged(run: Callable[..., Tensor], definition: Callable[..., Tensor], *inputs: Tensor, **options: float) -> Tensor:
    return paired(partial(run, **options), partial(pull_merge, **options), partial(definition, **options), *inputs)  # type: ignore[arg-type]


def merge(luma: Tensor, rest: Tensor | None, scale: int, pixel_range: float) -> Tensor:
    if rest is None:
        return reference.merge(luma, rest, scale, pixel_range)
    return _merged(chroma.merge, reference.merge, luma, rest, scale=scale, pixel_range=pixel_range)


def merge_lines(luma: Tensor, lines: Tensor, scale: int, pixel_range: float) -> Tensor:
    return _merged(chroma.merge_lines, reference.merge_lines, luma, lines, scale=scale, pixel_range=pixel_range)
