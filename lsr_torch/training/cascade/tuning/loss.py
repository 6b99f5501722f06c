"""What tuning minimises: a weighted squared error on crops, and a penalty on patterns that come out distorted.

`gpu/loss.py` has the same gradient as Triton kernels, which are tested against this.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.training.cascade.tuning.consistency import add_consistency_gradient
from lsr_torch.training.cascade.weighting import block_means, cell_weights, local_means
from lsr_torch.training.config.tuning import Tuning

# A crop's outer cells give no loss, since what lay beyond them in the image is not what mirroring puts there.
RIM = 2
# The penalty on a pattern reaches its full strength at this many levels more drift than is allowed.
FULL_EXCESS = 8
DRIFT_WEIGHT = 3
LARGEST_SWING = 1.25  # How far from mid-grey a pattern's pixel may go for free, where white is 0.5 away.
# How far a pixel may be from its mirror image in a symmetric pattern for free, and how much further its penalty
# reaches full strength, in 8-bit levels.
FREE_ASYMMETRY, FULL_ASYMMETRY = 8, 16
SYMMETRY_REACH = 2  # A pattern is symmetric at a pixel if it is so this far around it.


class Batch(NamedTuple):
    """The crops of one step, as (crops, 1, H, W) luma. `lr` holds the inputs of `hr`, and then those of `patterns`."""

    lr: Tensor
    hr: Tensor
    patterns: Tensor  # As they were before any codec.
    allowed: Tensor  # The drift around each pixel of `patterns` that costs nothing, in 8-bit levels.

    def halves(self, group: int = 1) -> list["Batch"]:
        """Two batches, of which the second has all the patterns, or itself if it is too small for that.

        No run of `group` crops is divided.
        """
        cut, none = min(-(-len(self.lr) // (2 * group)) * group, len(self.hr)), self.patterns[:0]
        if cut == len(self.lr):
            return [self]
        return [Batch(self.lr[:cut], self.hr[:cut], none, none), self._replace(lr=self.lr[cut:], hr=self.hr[cut:])]


def drift(output: Tensor, patterns: Tensor) -> Tensor:
    """The enlargement of patterns, shrunk back by box, less the patterns, in 8-bit levels.

    It is not clamped first. A black-and-white pattern would then reward any gain, however large.
    """
    return (block_means(output, output.shape[-1] // patterns.shape[-1]) - patterns) * WHITE


def _without_rim(image: Tensor, pixels_per_cell: int = 1) -> Tensor:
    rim = RIM * pixels_per_cell
    return functional.pad(image[..., rim:-rim, rim:-rim], [rim] * 4)


def _for_each_pixel(cells: Tensor, scale: int) -> Tensor:
    """`repeat_interleave` on both axes, which is slower."""
    return torch.stack([torch.stack([cells] * scale, dim=-1).flatten(-2)] * scale, dim=-2).flatten(-3, -2)


def _error_gradient(error: Tensor, scale: int, tuning: Tuning) -> Tensor:
    """The gradient of half the weighted sum of squared errors, in 8-bit levels, with the weights held fixed."""
    weights = cell_weights(error, scale, tuning.weighting, tuning.error_floor)
    return error * _for_each_pixel(_without_rim(weights) * WHITE, scale)


def _symmetry_gradient(output: Tensor, patterns: Tensor, scale: int) -> Tensor:
    """A pull toward cells that are symmetric from left to right, wherever the pattern is.

    Drift does not show a chequer that has turned into diagonal stripes, because its cells keep their means.
    """
    side = 2 * SYMMETRY_REACH + 1
    rows = pad_symmetric(patterns, SYMMETRY_REACH).unfold(-1, side, 1)
    is_symmetric = (rows == rows.flip(-1)).all(-1).unfold(-2, side, 1).all(-1)
    cells = output.unflatten(-1, (-1, scale))
    asymmetry = (cells - cells.flip(-1)).flatten(-2) * WHITE
    excess = functional.softshrink(asymmetry, FREE_ASYMMETRY) / FULL_ASYMMETRY
    return excess.clamp(-1, 1) * _for_each_pixel(is_symmetric, scale)


def _pattern_gradient(output: Tensor, batch: Batch, scale: int) -> Tensor:
    """A pull toward the input, only where it has drifted too far. A constant one would cost photos 0.15 dB."""
    found = drift(output, batch.patterns)
    size = local_means(found.abs())
    strength = ((size - batch.allowed) / FULL_EXCESS).clamp(0, 1) * DRIFT_WEIGHT
    # Swings within a cell cancel in the drift, so they are bounded on their own.
    swing = (output - 0.5) / LARGEST_SWING
    gradient = _for_each_pixel(found * strength / (size + 1), scale)
    gradient += (swing - swing.clamp(-1, 1)).tanh() * DRIFT_WEIGHT
    gradient += _symmetry_gradient(output, batch.patterns, scale)
    gradient += _symmetry_gradient(output.mT, batch.patterns.mT, scale).mT
    # The weights' gradients grow with the swings, and those of one runaway crop would drown all the others.
    damping = swing.abs().amax((-2, -1), keepdim=True).clamp(min=1).square()
    return _without_rim(gradient / damping, scale)


def loss_gradient(output: Tensor, batch: Batch, tuning: Tuning) -> Tensor:
    """The gradient of the loss for `output`, which is the enlargement of `batch.lr`."""
    count, scale = len(batch.hr), output.shape[-1] // batch.lr.shape[-1]
    gradient = _error_gradient(output[:count] - batch.hr, scale, tuning)
    add_consistency_gradient(gradient, scale, tuning.consistency)
    return torch.cat([gradient, _pattern_gradient(output[count:], batch, scale)]) if len(batch.patterns) else gradient
