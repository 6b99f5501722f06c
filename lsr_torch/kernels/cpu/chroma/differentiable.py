"""The functions of `colour`, made differentiable. Grey images are left to PyTorch, since they need little work."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from lsr_torch.imaging import chroma as reference
from lsr_torch.kernels.autograd import with_backward
from lsr_torch.kernels.cpu.chroma import colour
from lsr_torch.kernels.cpu.chroma.colour_gradient import merge_backward, split_backward


def _call(name: str, backward: Callable[..., Any], *inputs: Tensor, **options: float) -> Any:
    functions = getattr(colour, name), backward, getattr(reference, name)
    run, backward, definition = (partial(function, **options) for function in functions)
    return with_backward(run, backward, definition, *inputs)


def split(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor | None]:
    if image.shape[1] == 1:
        return reference.split(image, pixel_range)
    return _call("split", partial(split_backward, follows=False), image, pixel_range=pixel_range)


def split_planes(image: Tensor, pixel_range: float) -> tuple[Tensor, Tensor]:
    return _call("split_planes", partial(split_backward, follows=True), image, pixel_range=pixel_range)


def merge(luma: Tensor, rest: Tensor | None, scale: int, pixel_range: float) -> Tensor:
    if rest is None:
        return reference.merge(luma, rest, scale, pixel_range)
    return _call("merge", merge_backward, luma, rest, scale=scale, pixel_range=pixel_range)


def merge_lines(luma: Tensor, lines: Tensor, scale: int, pixel_range: float, clips: bool = False) -> Tensor:
    return _call("merge_lines", merge_backward, luma, lines, scale=scale, pixel_range=pixel_range, clips=clips)
