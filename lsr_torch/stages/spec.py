"""The description of a stage and of a cascade, with their limits and all that follows from their sizes."""

import math
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from lsr_torch.errors import require
from lsr_torch.imaging.colour import WHITE
from lsr_torch.stages.lattices import ALL, LATTICES, PERIOD, density, holds_row
from lsr_torch.stages.structure import ENERGY_FLOOR, STRUCTURE_REACH, TERMS
from lsr_torch.trees.forest import MAX_DEPTH

# At any scale, a carry plane has 2x2 pixels per cell, and a stage reads and writes one more on each side.
CARRY_CELL, CARRY_WINDOW = 2, 4
# The windows of the cells just outside an image overlap it, so one ring of such cells is computed too.
PADDING = STRUCTURE_REACH + 1
# The default sides of the start filter and of the LR window.
START_WINDOW, LR_WINDOW = 7, 5

# These sizes fill whole vectors in the kernels. The kernels sum int8 leaves in int16, which limits the number of trees.
COEFFICIENT_COUNTS = (16, 32, 48)
COMPONENT_COUNTS = (8, 16, 24, 32)
MAX_TREES = 256
MAX_CARRY = 7
LR_WINDOWS = (1, 3, 5, 7)
START_WINDOWS = (3, 5, 7)


class Operations(NamedTuple):
    """The arithmetic of one visit to a cell. A multiply-add is two operations, and a comparison is one."""

    projection: int
    walk: int
    leaves: int
    decoding: int


# Not named tuples, whose properties the compiler of PyTorch 2.9 cannot read.
@dataclass(frozen=True)
class StageSpec:
    """One stage. A cell is an LR pixel with its `scale` x `scale` HR pixels.

    A stage reads a window of the LR image, one of the estimate and one of each carry plane, in that order. It adds to a
    window of the estimate and to one of each carry plane. `scale` and `carry` are the same in every stage of a cascade.
    """

    scale: int
    carry: int  # The number of carry planes, in which stages pass information to later stages.
    lr_window: int  # The side of the window that it reads from the LR image.
    context: int  # The HR pixels of the estimate that it reads on each side of a cell.
    overlap: int  # The HR pixels that it corrects on each side of a cell.
    coefficients: int  # The number of values to which the basis reduces the windows.
    components: int  # The number of values that a leaf outputs, and that the decoder turns into corrections.
    trees: int
    depth: int
    lattice: str  # The stage visits only cells on this lattice, which is a key of LATTICES.
    flat: float  # The stage skips cells whose gradient is at most this, in 8-bit levels per LR pixel.

    def check(self) -> None:
        """Raise an error that names the key if a value is out of range, since kernels do not check their indices."""
        scale = self.scale
        spans = {"carry": (0, MAX_CARRY), "context": (0, 3 * scale), "overlap": (0, scale)}
        for key, (least, most) in (spans | {"trees": (1, MAX_TREES), "depth": (1, MAX_DEPTH)}).items():
            value, where = getattr(self, key), f" at scale {scale}" * (key in ("context", "overlap"))
            require(_is_number(value) and value == value // 1, f"{key} must be a whole number, not {value!r}")
            require(value >= least, f"{key} must be at least {least}, not {value}")
            require(value <= most, f"{key} can be at most {most}{where}, not {value}")
        choices: dict[str, tuple[Any, ...]] = {"lr_window": LR_WINDOWS, "lattice": tuple(LATTICES)}
        for key, allowed in (choices | {"coefficients": COEFFICIENT_COUNTS, "components": COMPONENT_COUNTS}).items():
            value = getattr(self, key)
            require(value in allowed, f"{key} must be one of {', '.join(map(str, allowed))}, not {value!r}")
        require(_is_number(self.flat) and self.flat >= 0, f"flat must be a number from 0 up, not {self.flat!r}")

    @property
    def input_side(self) -> int:
        """The side of the window of the estimate that the stage reads."""
        return self.scale + 2 * self.context

    @property
    def output_side(self) -> int:
        """The side of the window of the estimate that the stage corrects."""
        return self.scale + 2 * self.overlap

    @property
    def carry_pixels(self) -> int:
        """How many of the pixels that the stage reads, and of those that it writes, are in carry planes."""
        return self.carry * CARRY_WINDOW**2

    @property
    def pixels_read(self) -> int:
        return self.lr_window**2 + self.input_side**2 + self.carry_pixels

    @property
    def pixels_written(self) -> int:
        return self.output_side**2 + self.carry_pixels

    @property
    def state_values(self) -> int:
        """The values per cell of the state, which is the estimate and the carry planes."""
        return self.scale**2 + self.carry * CARRY_CELL**2

    @property
    def features(self) -> int:
        """How many values the trees can split on."""
        return self.coefficients + TERMS

    @property
    def leaf_size(self) -> int:
        return self.coefficients * self.components

    @property
    def forest_size(self) -> int:
        """The weights in all of the stage's leaves."""
        return self.trees * 2**self.depth * self.leaf_size

    @property
    def density(self) -> float:
        """The share of the cells that the stage would visit if none were flat."""
        return density(self.lattice)

    @property
    def least_contrast(self) -> float:
        """The contrast at or below which a cell is flat."""
        return ((self.flat / WHITE) ** 2 + ENERGY_FLOOR) ** 0.5

    @property
    def operations(self) -> Operations:
        """Count one visit's operations. The trees' leaves are summed first, so there is only one product with them."""
        return Operations(
            projection=2 * self.pixels_read * self.coefficients,
            walk=self.trees * self.depth,
            leaves=(self.trees + 1) * self.leaf_size,
            decoding=2 * self.components * self.pixels_written,
        )


# The fields that can differ from stage to stage.
STAGE_KEYS = tuple(field.name for field in fields(StageSpec)[2:])


@dataclass(frozen=True)
class CascadeSpec:
    """A cascade: a start filter of `start_window` LR pixels a side, then the stages.

    With `shared_structure`, all stages take their cells' poses, contrast and terms from the first estimate. With
    `int16` they work in `fixed_point`.
    """

    scale: int
    carry: int
    start_window: int
    shared_structure: bool
    int16: bool
    stages: tuple[StageSpec, ...]

    def check(self) -> None:
        require(self.stages, "stages must hold at least one stage")
        sides = ", ".join(map(str, START_WINDOWS))
        require(self.start_window in START_WINDOWS, f"start_window must be one of {sides}, not {self.start_window!r}")
        require(self.shared_structure or not self.int16, "int16 needs shared_structure")
        for stage in self.stages:
            stage.check()

    def first(self, count: int) -> "CascadeSpec":
        """The cascade of only the first `count` stages."""
        return self if count >= len(self.stages) else self._with(self.int16, self.stages[:count])

    def in_floats(self) -> "CascadeSpec":
        return self._with(False, self.stages)

    def _with(self, int16: bool, stages: tuple[StageSpec, ...]) -> "CascadeSpec":
        return CascadeSpec(self.scale, self.carry, self.start_window, self.shared_structure, int16, stages)

    @property
    def varying(self) -> list[str]:
        """The keys in which some stages differ."""
        columns = [(key, [getattr(stage, key) for stage in self.stages]) for key in STAGE_KEYS]
        return [key for key, values in columns if values[1:] != values[:-1]]

    @property
    def visits_alike(self) -> bool:
        """Whether all the stages visit the same cells, in the same poses."""
        return self.shared_structure and not {"lattice", "flat"} & set(self.varying)

    @property
    def period(self) -> int:
        """The period of the lattices: shifting the input by a multiple of it only shifts the output."""
        return 1 if all(stage.lattice == ALL for stage in self.stages) else PERIOD

    @property
    def stage_reaches(self) -> list[int]:
        """For each stage, how many cells away an earlier stage's visit can change what it reads."""
        if not self.shared_structure:
            return [PADDING] * len(self.stages)
        overlap = max([0, *(stage.overlap for stage in self.stages)])
        return [max(math.ceil((stage.context + overlap) / self.scale), 1) for stage in self.stages]

    @property
    def reach(self) -> int:
        """How many LR pixels away the input still affects an output pixel."""
        return self.start_window // 2 + PADDING * self.shared_structure + sum(self.stage_reaches)

    def rows_visited(self, first: int, last: int, height: int) -> list[range]:
        """For each stage, the rows of cells that can affect the output of the rows from `first` to before `last`.

        An image's cells run from row -1 to row `height`, and those two rows read the mirror images of their neighbours.
        """
        top, bottom, rows = first - 1, last, []
        for stage, reach in zip(self.stages[::-1], self.stage_reaches[::-1], strict=True):
            highest, lowest = max(top, -1), min(bottom, height)
            highest += not holds_row(stage.lattice, highest)
            lowest -= not holds_row(stage.lattice, lowest)
            rows.append(range(highest, lowest + 1))
            top, bottom = min(top, min(highest, height - 1) - reach), max(bottom, max(lowest, 0) + reach)
        return rows[::-1]


def _is_number(value: Any) -> bool:
    try:
        return not isinstance(value, bool) and math.isfinite(value)
    except (TypeError, OverflowError):
        return False
