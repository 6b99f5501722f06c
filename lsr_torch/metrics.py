"""PSNR and SSIM as the super-resolution papers report them: on 8-bit luma, less a border, averaged over images."""

from abc import abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.functional.image import peak_signal_noise_ratio
from torchmetrics.utilities import dim_zero_cat

from lsr_torch.errors import UsageError
from lsr_torch.imaging.colour import round_to_8_bits, to_luma

__all__ = ["PSNR", "SSIM"]


class _Window(NamedTuple):
    taps: list[float]
    variance_factor: float


_WINDOWS = {
    "gaussian": _Window((-0.5 * (torch.arange(-5, 6, dtype=torch.float64) / 1.5) ** 2).softmax(0).tolist(), 1.0),
    # scikit-image's default, which takes the sample variance.
    "uniform": _Window([1 / 7] * 7, 49 / 48),
}
_MEAN_FLOOR, _VARIANCE_FLOOR = 0.01**2, 0.03**2  # SSIM's C1 and C2
_STRIP_PIXELS = 1 << 16  # A strip's moments then stay in a CPU's cache.


class _MeanOverImages(Metric):
    """Keeps one score per image, so that sizes may differ from one update to the next."""

    higher_is_better = True
    is_differentiable = False
    full_state_update = False

    def __init__(
        self, name: str, span: int, border: int, data_range: float, quantise: bool, rgb: bool, **options: Any
    ) -> None:
        super().__init__(**options)
        if not isinstance(border, int) or border < 0 or not data_range > 0:
            raise UsageError(f"border must be a whole number from 0 and data_range positive: {border}, {data_range}")
        self.border, self.data_range, self.quantise, self.rgb = border, data_range, quantise, rgb
        self.least_side = 2 * border + span
        # A MetricCollection permanently merges metrics whose states have equal names and first values, so the name is
        # unique to these settings.
        self._state_name = f"{name}_{border}_{data_range:g}_{quantise}{'_rgb' * rgb}".replace(".", "_")
        self.add_state(self._state_name, default=[], dist_reduce_fx="cat")

    @abstractmethod
    def _score(self, sr: Tensor, hr: Tensor) -> Tensor:
        """Score (N, C, H, W) in [0, 1], giving (N,)."""

    def update(self, preds: Tensor, target: Tensor) -> None:
        """Add a batch of enlarged images and their originals, each float (N, 1 or 3, H, W) in [0, data_range]."""
        self._check(preds, target)
        getattr(self, self._state_name).append(self._score(self._scored(preds), self._scored(target)).float())

    def compute(self) -> Tensor:
        """The mean over all images so far, or NaN if there are none."""
        scores = getattr(self, self._state_name)
        return dim_zero_cat(scores).mean() if len(scores) else torch.tensor(torch.nan, device=self.device)

    def _scored(self, image: Tensor) -> Tensor:
        height, width = image.shape[-2:]
        image = image.detach()[..., self.border : height - self.border, self.border : width - self.border]
        image = image.to(torch.promote_types(image.dtype, torch.float32)) / self.data_range
        image = image.clamp(0, 1) if self.quantise else image
        image = image if self.rgb else to_luma(image)
        return round_to_8_bits(image) if self.quantise else image

    def _check(self, sr: Tensor, hr: Tensor) -> None:
        if not all(isinstance(image, Tensor) and image.is_floating_point() for image in (sr, hr)):
            kinds = " and ".join(str(getattr(image, "dtype", type(image).__name__)) for image in (sr, hr))
            raise UsageError(f"expected two float torch tensors, not {kinds}")
        if sr.shape != hr.shape or hr.ndim != 4 or hr.shape[1] not in (1, 3) or not len(hr):
            raise UsageError(f"expected two equal shapes (N, 1 or 3, H, W), not {tuple(sr.shape)}, {tuple(hr.shape)}")
        if min(hr.shape[-2:]) < self.least_side:
            raise UsageError(
                f"{type(self).__name__} with border {self.border} needs {self.least_side} pixels a side, "
                f"not {hr.shape[-1]}x{hr.shape[-2]}"
            )
        # Clamping would turn a forgotten range into a perfect score.
        if self.quantise and (peak := float(hr.detach().max())) > 2 * self.data_range:
            raise UsageError(f"the target reaches {peak:g} but data_range is {self.data_range:g}: set data_range")


class PSNR(_MeanOverImages):
    """The mean of each image's peak signal-to-noise ratio in dB, as a torchmetrics metric.

    It is infinite for an exact match.

    Args:
        border: The pixels that are dropped on each side. Papers drop as many as the scale.
        data_range: The value of white.
        quantise: Whether to clamp both images and round them to 8 bits, as papers do.
        rgb: Whether to score all three channels of RGB. Otherwise its luma is scored, as BT.601 limited-range Y.
        **options: Passed to `torchmetrics.Metric`.

    Shape:
        - Input: the enlarged images and the originals, each float (N, C, H, W) in [0, data_range], where C is 1 or 3.
          Sizes may differ from one update to the next.
        - Output: a scalar.

    Raises:
        UsageError: If an argument is wrong. An update raises it if the tensors differ in shape, are not floats or are
            too small, and with `quantise` if the originals reach more than twice `data_range`.

    Examples:
        >>> import torch
        >>> from lsr_torch.metrics import PSNR
        >>> hr = torch.zeros(1, 1, 16, 16)
        >>> round(float(PSNR(border=2)(hr + 1 / 255, hr)), 2)
        48.13
    """

    def __init__(
        self, border: int = 0, *, data_range: float = 1.0, quantise: bool = True, rgb: bool = False, **options: Any
    ) -> None:
        super().__init__("psnr", 1, border, data_range, quantise, rgb, **options)

    def _score(self, sr: Tensor, hr: Tensor) -> Tensor:
        return peak_signal_noise_ratio(sr, hr, data_range=1.0, reduction="none", dim=(1, 2, 3)).reshape(-1)


class SSIM(_MeanOverImages):
    """The mean of each image's structural similarity, as a torchmetrics metric.

    Only the windows that lie wholly inside an image count.

    Args:
        border: The pixels that are dropped on each side. Papers drop as many as the scale.
        window: "gaussian" is the standard 11x11 window with sigma 1.5, and "uniform" is scikit-image's default 7x7.
        data_range: The value of white.
        quantise: Whether to clamp both images and round them to 8 bits, as papers do.
        rgb: Whether to score all three channels of RGB. Otherwise its luma is scored, as BT.601 limited-range Y.
        **options: Passed to `torchmetrics.Metric`.

    Shape:
        - Input: the enlarged images and the originals, each float (N, C, H, W) in [0, data_range], where C is 1 or 3.
          Sizes may differ from one update to the next.
        - Output: a scalar.

    Raises:
        UsageError: In the same cases as `PSNR`. An image must hold a whole window inside its border.

    Examples:
        >>> import torch
        >>> from lsr_torch.metrics import SSIM
        >>> hr = torch.rand(1, 3, 16, 16)
        >>> round(float(SSIM(border=2)(hr, hr)), 4)
        1.0
    """

    def __init__(
        self,
        border: int = 0,
        *,
        window: str = "gaussian",
        data_range: float = 1.0,
        quantise: bool = True,
        rgb: bool = False,
        **options: Any,
    ) -> None:
        if window not in _WINDOWS:
            raise UsageError(f"unknown SSIM window {window!r}: use {' or '.join(_WINDOWS)}")
        super().__init__(f"ssim_{window}", len(_WINDOWS[window].taps), border, data_range, quantise, rgb, **options)
        self.window = window

    def _score(self, sr: Tensor, hr: Tensor) -> Tensor:
        window = _WINDOWS[self.window]
        margin = len(window.taps) - 1
        rows, columns = hr.shape[-2] - margin, hr.shape[-1] - margin
        step = max(_STRIP_PIXELS // (len(hr) * hr.shape[1] * columns), 2 * margin) if hr.is_cpu else rows
        strips = [slice(top, top + step + margin) for top in range(0, rows, step)]
        sums = [_similarity(sr[:, :, strip], hr[:, :, strip], window).sum((1, 2, 3)) for strip in strips]
        return torch.stack(sums).sum(0) / (hr.shape[1] * rows * columns)


def _window_means(maps: Tensor, taps: list[float]) -> Tensor:
    # Two passes of shifted sums take a fifth of the work of torchmetrics' 2-D convolution, and are not affected by TF32
    # or autocast.
    for axis in (-2, -1):
        size = maps.shape[axis] - len(taps) + 1
        total = maps.narrow(axis, 0, size) * taps[0]
        for shift, tap in enumerate(taps[1:], start=1):
            total.add_(maps.narrow(axis, shift, size), alpha=tap)
        maps = total
    return maps


def _similarity(sr: Tensor, hr: Tensor, window: _Window) -> Tensor:
    """The SSIM map, written in terms of sr - hr so that float32 keeps the small differences that matter."""
    error = sr - hr
    mean_sr, mean_hr, product, squared_error = _window_means(torch.stack([sr, hr, sr * hr, error**2]), window.taps)
    means_product, squared_bias = mean_sr * mean_hr, (mean_sr - mean_hr) ** 2
    luminance = 2 * means_product + _MEAN_FLOOR
    structure = 2 * (product - means_product) + _VARIANCE_FLOOR / window.variance_factor
    return luminance / (luminance + squared_bias) * structure / (structure + squared_error - squared_bias)
