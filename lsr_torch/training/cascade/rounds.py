"""Fitting a round of sparse stages as one dense stage, which each of them then starts from.

Tuning then makes the copies differ. The result is as good as with a greedy fit of each stage, which takes four times as
long.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch.nn import functional

from lsr_torch.features.quantiser import NEVER
from lsr_torch.models.cascade import Cascade, Stage
from lsr_torch.stages.lattices import ALL, ROUNDS
from lsr_torch.stages.spec import STAGE_KEYS, CascadeSpec, StageSpec
from lsr_torch.stages.storing import to_arguments


def _round_length(stages: Sequence[StageSpec]) -> int:
    """How many of the first stages make a round, and differ in nothing but their lattice. It is 1 if they make none."""
    for lattices in ROUNDS.values():
        if list(stages[: len(lattices)]) == [replace(stages[0], lattice=lattice) for lattice in lattices]:
            return len(lattices)
    return 1


def _rounds(stages: Sequence[StageSpec]) -> list[Sequence[StageSpec]]:
    rounds = []
    while stages:
        length = _round_length(stages)
        rounds.append(stages[:length])
        stages = stages[length:]
    return rounds


def merged_stages(spec: CascadeSpec, most_depth: int | None = None) -> list[dict[str, Any]]:
    """Return a `stages` argument with one dense stage per round of `spec`, and trees no deeper than `most_depth`."""
    merged = (replace(first, lattice=ALL) if others else first for first, *others in _rounds(spec.stages))
    shallow = (replace(stage, depth=min(stage.depth, most_depth or stage.depth)) for stage in merged)
    return [{key: getattr(stage, key) for key in STAGE_KEYS} for stage in shallow]


def _copy(original: Stage, stage: Stage) -> None:
    """Copy `original` into `stage`, whose trees may be deeper. The added levels send every cell left."""
    state, levels = original.state_dict(), stage.forest.depth - original.forest.depth
    added = 2**stage.forest.depth - 2**original.forest.depth
    state["forest.features"] = functional.pad(state["forest.features"], (0, added))
    state["forest.thresholds"] = functional.pad(state["forest.thresholds"], (0, added), value=NEVER)
    state["forest.leaves"] = state["forest.leaves"].repeat_interleave(2**levels, dim=2)
    stage.load_state_dict(state)


def split_into_rounds(merged: Cascade, spec: CascadeSpec) -> Cascade:
    """Undo `merged_stages`, with a copy of the dense stage for each stage of a round."""
    network = Cascade(**to_arguments(spec) | {"carry": merged.spec.carry, "int16": merged.spec.int16})
    network.start.load_state_dict(merged.start.state_dict())
    fitted = [stage for stage, its_round in zip(merged.stages, _rounds(spec.stages), strict=True) for _ in its_round]
    for stage, original in zip(network.stages, fitted, strict=True):
        _copy(original, stage)
    return network.to(merged.settings.device)
