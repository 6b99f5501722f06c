"""Numbering the cells on a lattice, so that a stage has work and memory only for those.

A cell's slot is the number of the lattice's cells that come before it, row by row. Rows and columns are counted from
the ring of cells around the image. Kernels get a lattice as its bits of LATTICES, so one binary serves them all.
"""

from itertools import product

import triton
import triton.language as tl

from lsr_torch.stages.lattices import PERIOD, holds


def count_slots(lattice: str, height: int, width: int) -> int:
    """How many of the cells in and around an image are on the lattice."""
    firsts = ((y, x) for y, x in product((-1, 0), repeat=2) if holds(lattice, y, x))
    return sum(len(range(y, height + 1, PERIOD)) * len(range(x, width + 1, PERIOD)) for y, x in firsts)


@triton.jit
def _columns_held(lattice: tl.tensor, y: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return 1 or 0 for whether row `y` holds its even columns, and the same for its odd ones."""
    # Counting from the ring shifts every index by one, so the image's even rows and columns are odd here.
    bits = lattice >> (2 - y % 2 * 2)
    return (bits >> 1) & 1, bits & 1


@triton.jit
def _row_lengths(lattice: tl.tensor, width: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the slots in an even row, and those in a pair of rows."""
    even, odd = (width + 3) // 2, (width + 2) // 2
    upper_even, upper_odd = _columns_held(lattice, 0)
    lower_even, lower_odd = _columns_held(lattice, 1)
    upper = upper_even * even + upper_odd * odd
    return upper, upper + lower_even * even + lower_odd * odd


@triton.jit
def cell_in(slot: tl.tensor, lattice: tl.tensor, width: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the row and the column of each slot's cell."""
    upper, pair = _row_lengths(lattice, width)
    lower = (slot % pair >= upper).to(tl.int32)
    rank = slot % pair - lower * upper
    even, odd = _columns_held(lattice, lower)
    return slot // pair * 2 + lower, tl.where(even == odd, rank, 2 * rank + odd)


@triton.jit
def slot_of(y: tl.tensor, x: tl.tensor, lattice: tl.tensor, width: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return each cell's slot, and whether it is on the lattice and so has one."""
    upper, pair = _row_lengths(lattice, width)
    even, odd = _columns_held(lattice, y)
    slot = y // 2 * pair + y % 2 * upper + (x + 1) // 2 * even + x // 2 * odd
    return slot, tl.where(x % 2 == 0, even, odd) == 1
