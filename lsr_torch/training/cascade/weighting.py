"""Weighting each cell's squared error down where the error around it is large.

Texture that no filter can restore would otherwise drown the clean edges that one can.
"""

from torch import Tensor
from torch.nn import functional

from lsr_torch.features.windows import box_mean
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.training.config.tuning import ERROR_FLOOR

_CELLS_AROUND = 3
_TYPICAL_ERROR = 60  # The mean squared error, in 8-bit levels, of cells that get a weight of 1.


def cell_weights(error: Tensor, scale: int, power: float, floor: float = ERROR_FLOOR) -> Tensor:
    """Return (N, 1, H, W) weights for an (N, 1, sH, sW) error: its local mean square to the power of `-power`."""
    squares = pad_symmetric(functional.avg_pool2d(error.square(), scale), _CELLS_AROUND)
    return ((box_mean(squares, 2 * _CELLS_AROUND + 1) * WHITE**2 + floor) / _TYPICAL_ERROR) ** -power
