"""Weighting each cell's squared error down where the error around it is large.

Otherwise the loss would be dominated by texture that no filter can restore, rather than by the edges that one can.
"""

from torch import Tensor

from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.training.config.tuning import ERROR_FLOOR

CELLS_AROUND = 3
TYPICAL_ERROR = 60  # The mean squared error, in 8-bit levels, of cells that get a weight of 1.


def _box_mean(image: Tensor, size: int, stride: int) -> Tensor:
    """`avg_pool2d` as sums of slices, which a CPU does several times faster on one channel."""
    for _ in range(2):
        end = image.shape[-2] - size + 1
        image = sum((image[..., at : end + at : stride, :] for at in range(1, size)), image[..., :end:stride, :]).mT
    return image / size**2


def block_means(image: Tensor, scale: int) -> Tensor:
    """The mean of each cell's pixels."""
    return _box_mean(image, scale, scale)


def local_means(cells: Tensor) -> Tensor:
    """The mean of the cells around each."""
    return _box_mean(pad_symmetric(cells, CELLS_AROUND), 2 * CELLS_AROUND + 1, 1)


def cell_weights(error: Tensor, scale: int, power: float, floor: float = ERROR_FLOOR) -> Tensor:
    """Return (N, 1, H, W) weights for an (N, 1, sH, sW) error: its local mean square to the power of `-power`."""
    return ((local_means(block_means(error.square(), scale)) * WHITE**2 + floor) / TYPICAL_ERROR) ** -power
