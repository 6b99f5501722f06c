"""The cells that `stages.cells.visit_mask` selects, as a list of places."""

import numpy as np

from lsr_torch.kernels.cpu.jit import inline
from lsr_torch.kernels.cpu.simd import get, put
from lsr_torch.stages.lattices import PERIOD
from lsr_torch.stages.spec import PADDING

Array = np.ndarray

# What `columns_on` gives. Columns are counted from the image's first.
EVEN_COLUMNS, ODD_COLUMNS, ALL_COLUMNS = 1, 2, 3


@inline
def columns_on(lattice: int, y: int) -> int:
    """Which columns of the image's row `y` are on the lattice with these bits. It is 0 if none are."""
    return lattice >> y % PERIOD * PERIOD & ALL_COLUMNS


@inline
def list_row(contrasts: Array, row: int, width: int, columns: int, least: np.float32, places: Array, count: int) -> int:
    """Append a row's places whose contrast is above `least`, and return the new count.

    One more entry may be written.
    """
    start = row * contrasts.shape[1] + PADDING
    place, step = start - (columns != EVEN_COLUMNS), 1 if columns == ALL_COLUMNS else PERIOD
    while place <= start + width:  # There is no branch on the contrast, since it would often be mispredicted.
        put(places, count, place)
        count += abs(get(contrasts, place)) > least
        place += step
    return count
