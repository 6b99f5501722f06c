"""Telling from a picture's patches how it was made. `lsr_torch.training.chooser` fits the weights.

The evidence is the spectrum of small windows. The shrinking kernel sets how it falls toward the highest frequency, and
aliasing adds a second ridge beside that of a slanted edge. Noise sets its floor, and compression removes parts of it.
"""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from lsr_torch.upscaling.choosing.patches import Patches

WEIGHTS = Path(__file__).with_name("classifier.safetensors")
HISTORIES = ("bicubic", "lanczos", "aliased", "soft", "noisy", "lossy")

_WINDOW, _STRIDE = 8, 4
_FREQUENCIES = _WINDOW * (_WINDOW // 2 + 1)
_POWER_FLOOR = 0.02  # A little under that of rounding to 8 bits.
_HIDDEN, _POOLED = 64, 48
_DRAWN_LOGIT = -1  # Midway between the validation photographs and screenshots.


class Verdict(NamedTuple):
    chances: dict[str, float]  # of each of HISTORIES
    is_drawn: bool  # a screenshot, text or a drawing, and no photograph


@cache
def _fourier_basis() -> Tensor:
    """From a window's pixels to the real and then the imaginary parts of its tapered spectrum, without its mean."""
    taper = np.sin(np.pi * (np.arange(_WINDOW) + 0.5) / _WINDOW) ** 1.5
    pixels = (np.eye(_WINDOW**2) - _WINDOW**-2).reshape(-1, _WINDOW, _WINDOW)
    spectrum = np.fft.rfft2(pixels * taper * taper[:, None], norm="ortho").reshape(-1, _FREQUENCIES)
    return torch.from_numpy(np.hstack([spectrum.real, spectrum.imag]).astype(np.float32))


def spectra(patches: np.ndarray) -> Tensor:
    """Turn (N, SIDE, SIDE) into (N, windows, features): the shape of each window's log power, and its level."""
    # This uses PyTorch, since the threads of NumPy's matrix product would spin and compete with those of the
    # enlargement.
    windows = torch.from_numpy(patches).unfold(1, _WINDOW, _STRIDE).unfold(2, _WINDOW, _STRIDE)
    real, imaginary = (windows.reshape(-1, _WINDOW**2) @ _fourier_basis()).square_().chunk(2, 1)
    power = (real + imaginary).add_(_POWER_FLOOR).log_()
    level = power.mean(1, keepdim=True)
    return torch.cat([power - level, level], 1).mul_(0.5).view(len(patches), -1, _FREQUENCIES + 1)


class Classifier(nn.Module):
    """Describes each window, averages over the busy and over the quiet patches, and judges from the two means."""

    def __init__(self) -> None:
        super().__init__()
        self.describe = nn.Sequential(
            nn.Linear(_FREQUENCIES + 1, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, _POOLED), nn.ReLU()
        )
        self.judge = nn.Sequential(nn.Linear(2 * _POOLED, _HIDDEN), nn.ReLU(), nn.Linear(_HIDDEN, len(HISTORIES) + 1))

    def forward(self, busy: Tensor, quiet: Tensor) -> tuple[Tensor, Tensor]:
        """Take spectra (..., N, windows, features). Return the logits of HISTORIES, and that of being drawn."""
        logits = self.judge(torch.cat([self.describe(each).mean((-3, -2)) for each in (busy, quiet)], -1))
        return logits[..., :-1], logits[..., -1]

    @torch.no_grad()
    def verdict(self, patches: Patches) -> Verdict:
        with torch.autocast("cpu", enabled=False):
            histories, drawn = self(*spectra(np.concatenate(patches)).tensor_split([len(patches.busy)]))
        return Verdict(dict(zip(HISTORIES, histories.softmax(0).tolist(), strict=True)), bool(drawn > _DRAWN_LOGIT))


@cache
def shipped_classifier() -> Classifier:
    with torch.device("meta"):  # Building on the meta device uses none of the caller's random numbers.
        classifier = Classifier()
    classifier.load_state_dict(safetensors.torch.load_file(WEIGHTS), assign=True)
    return classifier
