"""A cascade's description as keyword arguments, and as the numbers that a state dict or an operator can hold.

File formats 1 and 2 support only identical stages that visit every cell. Such a cascade is still stored that way: as
its `Settings`, with the other sizes implied by the shapes of its tensors. Any other cascade also stores a record for
each stage.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lsr_torch.errors import UsageError, require
from lsr_torch.stages.lattices import ALL, LATTICES, ROUNDS
from lsr_torch.stages.spec import CARRY_WINDOW, LR_WINDOW, STAGE_KEYS, START_WINDOW, CascadeSpec, StageSpec

Stages = int | Sequence[Mapping[str, Any]]

_SIZE_KEYS = ("context", "overlap", "coefficients", "components", "trees", "depth")


class Settings(NamedTuple):
    """The settings that the tensors' shapes do not imply.

    Format 1 has only the first two, and defaults for the rest.
    """

    scale: int
    flat: float
    carry: int = 0
    lr_window: int = LR_WINDOW
    shared_structure: bool = False
    int16: bool = False

    @classmethod
    def of(cls, spec: CascadeSpec) -> "Settings":
        first = spec.stages[0] if spec.stages else cls(spec.scale, 0.0)
        return cls(spec.scale, first.flat, spec.carry, first.lr_window, spec.shared_structure, spec.int16)

    @classmethod
    def from_numbers(cls, numbers: Sequence[float]) -> "Settings":
        return cls(*(kind(number) for kind, number in zip(cls.__annotations__.values(), numbers, strict=False)))

    def stored(self) -> dict[str, Any]:
        """Return the fields to store, which are only format 1's two if all the others have their defaults."""
        return dict(list(self._asdict().items())[: 2 if self == Settings(self.scale, self.flat) else None])


def from_arguments(
    *,
    scale: int,
    stages: Stages,
    carry: int = 0,
    start_window: int = START_WINDOW,
    shared_structure: bool = False,
    int16: bool = False,
    **shared: Any,
) -> CascadeSpec:
    """Describe a cascade, and check it.

    `stages` is either the number of stages, or a list of each stage's overrides of the `shared` values of STAGE_KEYS.
    An entry whose lattice is one of ROUNDS expands to one stage for each lattice of that round.
    """
    listed = isinstance(stages, Sequence) and not isinstance(stages, str)
    require(listed or hasattr(stages, "__index__"), f"stages must be a number or a list of stages, not {stages!r}")
    entries: Sequence[Any] = stages if listed else [{}] * stages  # type: ignore[assignment,operator]
    specs: list[StageSpec] = []
    for index, entry in enumerate(entries):
        try:
            specs += _stages_of(entry, {"lr_window": LR_WINDOW, "lattice": ALL} | shared, scale, carry)
        except UsageError as error:
            raise UsageError(f"stages.{index}: {error}" if listed else str(error)) from None
    spec = CascadeSpec(scale, carry, start_window, bool(shared_structure), bool(int16), tuple(specs))
    spec.check()
    return spec


def _stages_of(entry: Any, shared: dict[str, Any], scale: int, carry: int) -> list[StageSpec]:
    require(isinstance(entry, Mapping), f"a stage is a mapping, such as {{'lattice': 'quarters'}}, not {entry!r}")
    values = shared | dict(entry)
    for key in (*values, *STAGE_KEYS):
        require(key in STAGE_KEYS, f"unknown key {key}; a stage has {', '.join(STAGE_KEYS)}")
        require(key in values, f"{key} is not given")
    names, lattice = (*LATTICES, *ROUNDS), values["lattice"]
    require(lattice in names, f"lattice must be one of {', '.join(names)}, not {lattice!r}")
    specs = [replace(StageSpec(scale, carry, **values), lattice=one) for one in ROUNDS.get(lattice, [lattice])]
    specs[0].check()
    return [replace(spec, flat=float(spec.flat)) for spec in specs]


def to_arguments(spec: CascadeSpec) -> dict[str, Any]:
    """The shortest arguments that `from_arguments` turns into `spec`, with one entry for each stage."""
    stages: Stages = len(spec.stages)
    if needs_records(spec):
        keys = [key for key in STAGE_KEYS if key in ("lattice", "flat", *spec.varying)]
        rounded = (replace(stage, flat=_as_stored(stage.flat)) for stage in spec.stages)
        stages = [{key: getattr(stage, key) for key in keys} for stage in rounded]
    start = {} if spec.start_window == START_WINDOW else {"start_window": spec.start_window}
    sizes = {key: getattr(spec.stages[0], key) for key in _SIZE_KEYS}
    return Settings.of(spec).stored() | start | {"stages": stages} | sizes


def _as_stored(value: float) -> float:
    """The shortest decimal that gives the same float32, so that arguments are the same before and after saving."""
    return float(str(np.float32(value)))


def needs_records(spec: CascadeSpec) -> bool:
    return spec.period > 1 or bool(spec.varying)


def to_records(spec: CascadeSpec) -> list[list[float]]:
    """Each stage's STAGE_KEYS, with its lattice as the bits of LATTICES."""
    return [
        [float(LATTICES[stage.lattice] if key == "lattice" else getattr(stage, key)) for key in STAGE_KEYS]
        for stage in spec.stages
    ]


def entry_from_record(record: Sequence[float]) -> dict[str, Any]:
    """Return a stage's arguments. Invalid numbers are passed on, so that `from_arguments` can report them."""
    require(len(record) == len(STAGE_KEYS), f"a stage's record has {len(STAGE_KEYS)} numbers, not {len(record)}")
    *sizes, bits, flat = record
    lattice = next((name for name, its_bits in LATTICES.items() if its_bits == bits), bits)
    whole = (int(size) if float(size).is_integer() else size for size in sizes)
    return dict(zip(STAGE_KEYS, (*whole, lattice, flat), strict=True))


def entry_from_shapes(
    settings: Settings, basis: Sequence[int], leaves: Sequence[int], decoder: Sequence[int]
) -> dict[str, Any]:
    """The arguments of a stage that has no record, from the shapes of its tensors."""
    (read, coefficients), (_, trees, leaf_count, _, _), (components, written) = (
        map(int, shape) for shape in (basis, leaves, decoder)
    )
    carried = settings.carry * CARRY_WINDOW**2
    return {
        "lr_window": settings.lr_window,
        "context": (math.isqrt(read - settings.lr_window**2 - carried) - settings.scale) // 2,
        "overlap": (math.isqrt(written - carried) - settings.scale) // 2,
        "coefficients": coefficients,
        "components": components,
        "trees": trees,
        "depth": leaf_count.bit_length() - 1,
        "flat": settings.flat,
    }


def from_stored(settings: Settings, start_window: int, entries: Sequence[Mapping[str, Any]]) -> CascadeSpec:
    scale, _, carry, _, shared_structure, int16 = settings
    stages = (StageSpec(scale, carry, **{"lattice": ALL, **entry}) for entry in entries)
    return CascadeSpec(scale, carry, start_window, shared_structure, int16, tuple(stages))
