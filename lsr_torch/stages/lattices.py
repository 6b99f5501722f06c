"""The lattices on which a stage may visit cells.

A lattice repeats every two cells, counted from the image's top left cell. It is therefore a set of the four cells of a
2x2 square, which is stored as four bits.
"""

import torch
from torch import Tensor

PERIOD = 2
_TOP_LEFT, _TOP_RIGHT, _BOTTOM_LEFT, _BOTTOM_RIGHT = 1, 2, 4, 8

ALL = "all"
LATTICES = {
    ALL: _TOP_LEFT | _TOP_RIGHT | _BOTTOM_LEFT | _BOTTOM_RIGHT,
    "even": _TOP_LEFT | _BOTTOM_RIGHT,  # The two colours of a chequerboard.
    "odd": _TOP_RIGHT | _BOTTOM_LEFT,
    "top_left": _TOP_LEFT,
    "top_right": _TOP_RIGHT,
    "bottom_left": _BOTTOM_LEFT,
    "bottom_right": _BOTTOM_RIGHT,
}
# A round is a run of stages that together visit every cell once. When two consecutive quarters lie on the same rows,
# the second spreads a change no further up or down. This order therefore minimises the rows that neighbouring threads
# must both compute.
ROUNDS = {"chequerboard": ("even", "odd"), "quarters": ("top_left", "bottom_right", "bottom_left", "top_right")}


def holds(lattice: str, y: int, x: int) -> bool:
    """Say whether the cell in row `y` and column `x` is on the lattice."""
    return bool(LATTICES[lattice] >> (y % PERIOD * PERIOD + x % PERIOD) & 1)


def holds_row(lattice: str, y: int) -> bool:
    return holds(lattice, y, 0) or holds(lattice, y, 1)


def density(lattice: str) -> float:
    """The share of all cells that are on the lattice."""
    return LATTICES[lattice].bit_count() / PERIOD**2


def lattice_mask(lattice: str, rows: int, columns: int, device: torch.device) -> Tensor:
    """Return (rows, columns): whether each cell is on the lattice. Index 0 is the ring of cells around the image."""
    odd_rows, odd_columns = (torch.arange(size, device=device) % PERIOD == 0 for size in (rows, columns))
    mask = torch.zeros(rows, columns, dtype=torch.bool, device=device)
    for y, in_row in enumerate((~odd_rows, odd_rows)):
        for x, in_column in enumerate((~odd_columns, odd_columns)):
            if holds(lattice, y, x):
                mask = mask | (in_row[:, None] & in_column)
    return mask
