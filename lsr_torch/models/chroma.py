"""Chroma that follows the enlarged luma: at each LR pixel, a line that gives Cb and Cr from luma."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn import functional

from lsr_torch.frozen import Frozen
from lsr_torch.imaging.activity import ACTIVITIES, ACTIVITY_REACH, POOLING, activities, blurred, ring_differences
from lsr_torch.imaging.chroma import GATES, SHADE_MARGIN, TERMS
from lsr_torch.imaging.colour import WHITE
from lsr_torch.kernels.autograd import with_backward
from lsr_torch.kernels.tables import ChromaTables
from lsr_torch.models.network import StateDict, require
from lsr_torch.torch_internals import in_func_transform

if TYPE_CHECKING:
    from lsr_torch.kernels.cpu.chroma.lines import Model

MAX_SPACINGS = 12
MAX_SPACING = 12
# The reach, in LR pixels, of the bicubic filter that enlarges the lines.
_INTERPOLATION_REACH = 2
# The weights are stored relative to these typical values, which makes them all about 1. The first are a photo's
# activities, in 8-bit levels. The second are the squares of a luma edge, a chroma edge and the noise in a regression.
_USUAL_ACTIVITIES = (12.0, 12.0, 22.0, 2.7, 2.7, 6.0)
_USUAL_SQUARES = (200.0, 100.0, 100.0)
# A cache of each chroma model's tables for the CPU kernels, with the bytes of the weights that they were made from.
_kernel_models: "WeakKeyDictionary[Chroma, tuple[bytes, Model]]" = WeakKeyDictionary()


class Chroma(Frozen):
    """Turns (N, 3, H, W) YCbCr into (N, 4, H, W) lines: the offsets of Cb and Cr, then their slopes against luma.

    There is one step for each of `spacings`. It repairs the chroma from the 8 neighbours at that distance, by averaging
    those of a similar colour and by a regression on the blurred luma. A last step uses the nearest neighbours and the
    sharp luma, and also gives the slopes. Each weight of a step is a linear function of the gates, which are ratios of
    activities. Every term is proportional to some chroma, so grey stays grey, and to some difference between pixels, so
    a flat colour stays flat.

    If `clips`, a colour that RGB cannot hold is clamped when it joins the luma, and otherwise it fades toward grey.
    """

    clips = False  # The default for models that were pickled by an earlier release.
    spacings: Tensor
    activity_units: Tensor
    usual_squares: Tensor

    def __init__(self, spacings: Sequence[int], clips: bool = False) -> None:
        super().__init__()
        self.arguments = [int(spacing) for spacing in spacings]
        fits = len(spacings) <= MAX_SPACINGS and all(1 <= spacing <= MAX_SPACING for spacing in spacings)
        require(fits, f"chroma takes up to {MAX_SPACINGS} spacings, each from 1 to {MAX_SPACING}, not {list(spacings)}")
        self.register_buffer("spacings", torch.tensor(self.arguments, dtype=torch.int32))
        self.clips = bool(clips)
        if clips:  # Only this buffer's presence matters. Files from earlier releases lack it, so their colours fade.
            self.register_buffer("clipping", torch.tensor(True))
        self.numerators = nn.Parameter(torch.zeros(GATES, ACTIVITIES + 1), requires_grad=False)
        self.log_denominators = nn.Parameter(torch.zeros(GATES, ACTIVITIES + 1), requires_grad=False)
        self.log_squares = nn.Parameter(torch.zeros(len(spacings) + 1, len(_USUAL_SQUARES)), requires_grad=False)
        self.weights = nn.Parameter(torch.zeros(len(spacings) + 1, TERMS, GATES + 1), requires_grad=False)
        self._place_constants()
        self.register_load_state_dict_post_hook(_check_loaded)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._place_constants()  # A model that was pickled by an earlier release lacks these buffers.

    @torch.inference_mode(False)
    def _place_constants(self) -> None:
        """Register the constants as buffers, since a CUDA graph cannot capture a copy from the host in `forward`."""
        per_level = WHITE / 9 ** len(POOLING)
        units = [*(per_level / usual for usual in _USUAL_ACTIVITIES), 1.0]
        self.register_buffer("activity_units", self.weights.new_tensor(units), persistent=False)
        self.register_buffer("usual_squares", self.weights.new_tensor(_USUAL_SQUARES), persistent=False)

    @staticmethod
    def arguments_from(state: StateDict) -> dict[str, Any]:
        """Read a layer's arguments for its chroma from its state dict. It has none if its chroma is interpolated."""
        if not any(name.startswith("chroma.") for name in state):
            return {}
        clips = {"chroma_clips": True} if "chroma.clipping" in state else {}
        return {"chroma": state["chroma.spacings"].tolist(), **clips}

    @property
    def reach(self) -> int:
        """How many LR pixels away the input still affects an output pixel's chroma."""
        return ACTIVITY_REACH + sum([*self.arguments, 1][1:]) + _INTERPOLATION_REACH

    def tables(self) -> ChromaTables:
        """Return the weights, converted from their stored units to those of the planes."""
        units, squares = self.activity_units, self.log_squares.exp() * self.usual_squares / WHITE**2
        return ChromaTables(self.numerators * units, self.log_denominators.exp() * units, squares, self.weights)

    def forward(self, planes: Tensor, activity: Tensor | None = None) -> Tensor:
        """`activity` is that of `planes`, for a caller who has it already or has measured it on a larger image."""
        tables = ChromaTables(*(table.to(planes.dtype) for table in self.tables()))
        activity = activities(planes) if activity is None else activity
        numerators = _affine(tables.numerators, activity)
        gates = numerators / (numerators.abs() + _affine(tables.denominators, activity))
        luma, given = planes[:, :1], planes[:, 1:]
        chroma, soft = given, blurred(luma)
        for index, spacing in enumerate([*self.arguments, 1]):
            guide = soft if index < len(self.arguments) else luma
            weights = _affine(tables.weights[index], gates)
            chroma, slopes = _step(luma, guide, chroma, given, spacing, tables.squares[index], weights)
            chroma = chroma + slopes * (luma - guide)
        return torch.cat([chroma - slopes * luma, slopes], dim=1)

    def on_numba(self, planes: Tensor) -> Tensor:
        """`forward` by the CPU kernel, wherever the weights are."""
        from lsr_torch.kernels.cpu.chroma.lines import fit_lines
        from lsr_torch.kernels.cpu.chroma.lines_gradient import lines_backward

        if in_func_transform():  # The tables would then have no storage for a kernel to read.
            return self(planes)
        model = self._for_kernels()
        return with_backward(
            partial(fit_lines, model=model), partial(lines_backward, model=model), self.forward, planes
        )

    def add_colour(self, luma: Tensor, image: Tensor, scale: int, pixel_range: float) -> Tensor:
        """Give enlarged luma the colour of the RGB `image`, in one pass of the CPU kernels and with no gradient."""
        from lsr_torch.kernels.cpu.chroma.lines import add_colour

        return add_colour(luma, image, self._for_kernels(), scale, pixel_range, self.clips)

    def _for_kernels(self) -> "Model":
        """Return the kernels' tables, which are cached until the weights change.

        There are few weights, so comparing their bytes is quick, and it detects every kind of change.
        """
        from lsr_torch.kernels.cpu.chroma.lines import model_of

        weights = self.numerators, self.log_denominators, self.log_squares, self.weights
        values, known = b"".join(part.numpy(force=True).tobytes() for part in weights), _kernel_models.get(self)
        if known is None or known[0] != values:
            known = _kernel_models[self] = values, model_of([*self.arguments, 1], self.tables())
        return known[1]


def _affine(matrix: Tensor, planes: Tensor) -> Tensor:
    """Mix the channels. The last column of `matrix` is a constant."""
    # This avoids `einsum`, whose export crashes ONNX Runtime 1.24 on an empty batch.
    return functional.conv2d(planes, matrix[:, :-1, None, None], matrix[:, -1])


def _step(
    luma: Tensor, guide: Tensor, chroma: Tensor, given: Tensor, spacing: int, squares: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the repaired chroma, and its slopes against the luma detail that `guide` lacks."""
    d_luma, d_guide, d_chroma = (ring_differences(planes, spacing) for planes in (luma, guide, chroma))
    distance = d_luma * d_luma * (1 / squares[0]) + (d_chroma * d_chroma).sum(2, keepdim=True) * (1 / squares[1])
    likeness = (1 + distance).reciprocal()
    like_guide, like_luma = likeness * d_guide, (likeness * d_luma).sum(0)
    regression = (like_guide * d_chroma).sum(0) / ((like_guide * d_guide).sum(0) + squares[2])

    like, plain, back, fit_like, fit_plain, fit_detail, dark, light, shade_detail = weights.split(1, dim=1)
    # This models a shaded surface, whose colour fades toward black or white as the light changes.
    shading = chroma * (dark / (guide + SHADE_MARGIN) - light / (1 + SHADE_MARGIN - guide))
    change = like * (likeness * d_chroma).sum(0) + plain * d_chroma.sum(0) + back * (given - chroma)
    change = change + regression * (fit_like * like_luma + fit_plain * d_luma.sum(0)) + shading * like_luma
    return chroma + change, regression * fit_detail + shading * shade_detail


def _check_loaded(chroma: Chroma, incompatible: Any) -> None:
    chroma._place_constants()  # If the model was built on the meta device, these buffers have no values yet.
    if chroma.spacings.is_meta:
        return
    stored = chroma.spacings.tolist()
    require(stored == chroma.arguments, f"the weights are for chroma={stored}, not {chroma.arguments}")
    tables = chroma.tables()
    require(all(table.isfinite().all() for table in tables), "the chroma weights hold NaN or infinity")
    require((tables.squares > 0).all() and (tables.denominators > 0).all(), "the chroma weights divide by zero")
