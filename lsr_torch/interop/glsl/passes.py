"""How a cascade is divided into passes, and each pass into tiles that fit a work group's shared memory."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from math import prod
from typing import NamedTuple

from lsr_torch.stages.lattices import PERIOD, holds
from lsr_torch.stages.layout import reads_own_writes
from lsr_torch.stages.spec import CARRY_CELL, CARRY_WINDOW, CascadeSpec, StageSpec

SCALE = 2
# What Vulkan guarantees: the threads and the 32-bit words of shared memory in a work group, and a texture's side.
THREADS, SHARED_WORDS, TEXTURE_SIDE = 128, 4096, 4096
# In passes with no shared memory, threads form a grid of size GROUP. Each takes START_SHARE blocks of the first
# estimate, or STRUCTURE_SHARE cells.
GROUP, START_SHARE, STRUCTURE_SHARE = (16, 8), (2, 2), (2, 16)
# Each further stage in a pass saves a trip through memory, but widens the margin that neighbouring tiles both work on.
MAX_STAGES = 4
# The candidate sides, in blocks, of the part of a tile that is saved. The smallest holds all the pixels that a border
# mirrors.
_SIDES = range(4, 41, PERIOD)
CARRY_MARGIN = (CARRY_WINDOW - CARRY_CELL) // 2


def words_of(carry: int) -> int:
    """Return the 32-bit words per pixel. At this scale every plane has the same size, and two planes share a word."""
    return carry // 2 + 1


def read_margin(stage: StageSpec) -> int:
    return max(stage.context, CARRY_MARGIN if stage.carry else 0)


def _written_margin(stage: StageSpec) -> int:
    return max(stage.overlap, CARRY_MARGIN if stage.carry else 0)


def works_in_place(stage: StageSpec) -> bool:
    """Whether no two of the stage's cells touch the same word, and each reads all the words that it writes."""
    return not reads_own_writes(stage) and stage.overlap <= read_margin(stage) <= CARRY_MARGIN


class Span(NamedTuple):
    """A tile along one axis. Block b holds pixels 2b - 1 and 2b, and cell c holds pixels 2c and 2c + 1."""

    first: int  # The first block that the picture's first tile saves.
    saved: int
    margin: int  # The blocks that are loaded before those that are saved.
    loaded: int
    cells: tuple[range, ...]  # What each stage visits in the first tile.


def _span(stages: Sequence[StageSpec], axis: int, first: int, saved: int) -> Span:
    """Work back from the pixels that are saved to all that they depend on."""
    low, high = 2 * first - 1, 2 * (first + saved - 1)
    visited = []
    for stage in reversed(stages):
        phases = {(x, y)[axis] for x, y in product(range(PERIOD), repeat=2) if holds(stage.lattice, y, x)}
        written, margin = _written_margin(stage), max(read_margin(stage), _written_margin(stage))
        cells = [cell for cell in range((low - written) // 2, (high + written) // 2 + 1) if cell % PERIOD in phases]
        visited.append(range(cells[0], cells[-1] + 1, PERIOD // len(phases)))
        low, high = min(low, 2 * cells[0] - margin), max(high, 2 * cells[-1] + 1 + margin)
    first_loaded, last_loaded = (low + 1) // 2, (high + 1) // 2
    return Span(first, saved, first - first_loaded, last_loaded + 1 - first_loaded, tuple(visited[::-1]))


class Tile(NamedTuple):
    across: Span
    down: Span

    @property
    def saved(self) -> int:
        return self.across.saved * self.down.saved

    @property
    def loaded(self) -> int:
        return self.across.loaded * self.down.loaded

    @property
    def candidates(self) -> list[int]:
        """For each stage, the cells that it considers."""
        return [prod(map(len, cells)) for cells in zip(self.across.cells, self.down.cells, strict=True)]


def _shared_words(tile: Tile, stages: Sequence[StageSpec]) -> int:
    blocks = tile.loaded + (0 if works_in_place(stages[0]) else tile.saved)
    return blocks * SCALE**2 * words_of(stages[0].carry) + max(tile.candidates) + len(stages)


@lru_cache(maxsize=64)
def _best_tile(stages: tuple[StageSpec, ...]) -> Tile:
    """Of the tiles that fit, the one that repeats the least of its neighbours' work."""
    spans = ([_span(stages, axis, first, side) for first in (0, -1) for side in _SIDES] for axis in (0, 1))
    fitting = (tile for tile in map(Tile._make, product(*spans)) if _shared_words(tile, stages) <= SHARED_WORDS)
    return min(fitting, key=lambda tile: sum(tile.candidates) / tile.saved)


class StructurePass(NamedTuple):
    """Describes the cells, as the estimate shows them before this stage."""

    stage: int


class StagePass(NamedTuple):
    stages: range
    tile: Tile


def passes_of(spec: CascadeSpec) -> list[StructurePass | StagePass]:
    """Stages that work in place and share their structure also share a pass."""
    groups: list[list[int]] = []
    for index, stage in enumerate(spec.stages):
        joins = index > 0 and spec.shared_structure and works_in_place(stage) and works_in_place(spec.stages[index - 1])
        if joins and len(groups[-1]) < MAX_STAGES:
            groups[-1].append(index)
        else:
            groups.append([index])
    passes: list[StructurePass | StagePass] = []
    for group in groups:
        if group[0] == 0 or not spec.shared_structure:
            passes.append(StructurePass(group[0]))
        passes.append(StagePass(range(group[0], group[-1] + 1), _best_tile(tuple(spec.stages[i] for i in group))))
    return passes
