"""The cascade's kernels as a PyTorch operator with a gradient, which `torch.compile` and `torch.export` keep whole.

CPU tensors go to Numba, and CUDA tensors to Triton, as do CPU tensors with `interpreted`; either is imported on first
use. The low-level `torch.library` calls are used because `custom_op` imports the compiler, which would add over a
second to every run.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.flop_counter import register_flop_formula

from lsr_torch.devices import full_precision
from lsr_torch.features.windows import is_concrete
from lsr_torch.kernels.choice import INTERPRETED, Kernels, cascade_support
from lsr_torch.kernels.self_check import CheckedKernels, gradients_agree
from lsr_torch.models.cascade import reference
from lsr_torch.models.tiling import REFERENCE_TILE, in_tiles
from lsr_torch.stages import storing
from lsr_torch.stages.spec import LR_WINDOW, STAGE_KEYS, CascadeSpec
from lsr_torch.stages.tables import StageTables, split_stages
from lsr_torch.torch_internals import in_dispatch_mode, in_forward_ad, in_func_transform

# The tables of a stage that can take a gradient.
_LEARNED = ("basis", "leaves", "decoder")

# These arguments describe the cascade as `storing` does. New ones must come last and have defaults, so that programs
# that were exported earlier still load.
_SETTINGS = (
    "int scale, float flat, bool interpreted=False, "
    f"int carry=0, int lr_window={LR_WINDOW}, bool shared_structure=False, bool int16=False, float[]? records=None"
)
torch.library.define("lsr_torch::cascade", f"(Tensor lr, Tensor start, Tensor[] tables, {_SETTINGS}) -> Tensor")
torch.library.define(
    "lsr_torch::cascade_backward",
    f"(Tensor gradient, bool to_tables, Tensor lr, Tensor start, Tensor[] tables, {_SETTINGS}) -> Tensor[]",
)
cascade = torch.ops.lsr_torch.cascade


def enlarge(lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, kernels: Kernels) -> Tensor:
    """`reference.enlarge`, by the kernels if they are asked for, support it, and can give what autograd needs."""
    tables = [table for stage in stages for table in stage]
    if not kernels or cascade_support(kernels, lr.device).problem(spec):
        return reference.enlarge(lr, start, stages, spec)
    transformed = in_func_transform() or in_forward_ad()
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (lr, start, *tables)):
        # The backward kernels give no gradient for the start filter, and do not work under `torch.func`.
        if start.requires_grad or transformed:
            return reference.enlarge(lr, start, stages, spec)
    elif is_concrete(lr) and not transformed and not in_dispatch_mode():
        # No tracer or dispatch mode needs to see the operator, so skip the dispatcher, which takes as long as a small
        # stage.
        return _run(lr, start, list(map(_for_kernels, stages)), spec, kernels == INTERPRETED)
    scale, flat, *others = storing.Settings.of(spec)
    records = [number for record in storing.to_records(spec) for number in record]
    return cascade(lr, start, tables, scale, flat, kernels == INTERPRETED, *others, records)


def _described(
    start: Tensor, tables: list[Tensor], scale: int, flat: float, interpreted: bool = False, *others: Any
) -> tuple[CascadeSpec, bool]:
    """The cascade that the operator's arguments describe, and whether Triton's interpreter is to run it."""
    settings, records = storing.Settings(scale, flat, *others[:4]), others[4] if others[4:] else None
    if records is not None:
        return _from_records(settings, int(start.shape[-1]), tuple(records)), interpreted
    shapes = ((stage.basis.shape, stage.leaves.shape, stage.decoder.shape) for stage in split_stages(tables))
    entries = [storing.entry_from_shapes(settings, *three) for three in shapes]
    return storing.from_stored(settings, int(start.shape[-1]), entries), interpreted


@lru_cache(maxsize=64)
def _from_records(settings: storing.Settings, start_window: int, numbers: tuple[float, ...]) -> CascadeSpec:
    size = len(STAGE_KEYS)
    entries = [storing.entry_from_record(numbers[first : first + size]) for first in range(0, len(numbers), size)]
    return storing.from_stored(settings, start_window, entries)


def _for_kernels(tables: StageTables) -> StageTables:
    """Kernels take int8 leaves, and no tensor that asks for a gradient."""
    if tables.leaves.dtype == torch.int8 and not (tables.basis.requires_grad or tables.decoder.requires_grad):
        return tables
    return StageTables(*map(Tensor.detach, tables))._replace(leaves=tables.leaves.detach().to(torch.int8))


def tiled_reference(lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec) -> Tensor:
    """Compute what the operator does with the reference, a tile at a time."""
    whole = partial(reference.enlarge, start=start, stages=stages, spec=spec)
    return in_tiles(whole, lr, spec.scale, REFERENCE_TILE["cascade"] // spec.scale, spec.reach, period=spec.period)


@torch.library.impl("lsr_torch::cascade", ("cpu", "cuda"))
def _forward(lr: Tensor, start: Tensor, tables: list[Tensor], *settings: Any) -> Tensor:
    return _run(lr, start, list(map(_for_kernels, split_stages(tables))), *_described(start, tables, *settings))


def _run(lr: Tensor, start: Tensor, stages: list[StageTables], spec: CascadeSpec, interpreted: bool) -> Tensor:
    if lr.is_cpu and not interpreted:
        from lsr_torch.kernels.cpu.cascade.passes import run_cascade

        return run_cascade(lr.detach(), start.detach(), stages, spec)

    def on_triton(image: Tensor) -> Tensor:
        from lsr_torch.kernels.triton.cascade import run_cascade

        return run_cascade(image, start, stages, spec)

    plain = partial(tiled_reference, start=start, stages=stages, spec=spec)
    without_trees = partial(plain, stages=[], spec=spec.first(0)) if stages else None
    sizes = replace(spec, stages=tuple(replace(stage, flat=0) for stage in spec.stages))
    return CheckedKernels(sizes, on_triton, plain, without_trees, white=1.0)(lr)


@torch.library.register_fake("lsr_torch::cascade")
def _output_shape(lr: Tensor, start: Tensor, tables: list[Tensor], scale: int, *settings: object) -> Tensor:
    return lr.new_empty(lr.shape[0], 1, lr.shape[2] * scale, lr.shape[3] * scale)


def _learned(stages: Sequence[StageTables], to_tables: bool) -> list[Tensor]:
    return [getattr(stage, name) for stage in stages for name in _LEARNED] if to_tables else []


def _by_reference(
    gradient: Tensor, lr: Tensor, start: Tensor, stages: Sequence[StageTables], spec: CascadeSpec, to_tables: bool
) -> list[Tensor]:
    def run(image: Tensor, *learned: Tensor) -> Tensor:
        given = iter(learned)
        changed = [stage._replace(**{name: next(given) for name in _LEARNED if learned}) for stage in stages]
        return tiled_reference(image, start, changed, spec)

    with full_precision(lr.device):
        backward = torch.func.vjp(run, lr, *(table.float() for table in _learned(stages, to_tables)))[1]
        return [part.contiguous() for part in backward(gradient)]


def _by_triton(gradient: Tensor, *others: Any) -> list[Tensor]:
    from lsr_torch.kernels.triton.gradient.passes import run_backward

    with full_precision(gradient.device):
        return run_backward(gradient, *others)


def _on_probe(
    backward: Callable[..., list[Tensor]],
    start: Tensor,
    to_tables: bool,
    probe: Tensor,
    stages: Sequence[StageTables],
    spec: CascadeSpec,
) -> list[Tensor]:
    """Run a backward pass on the probe.

    Its output gradient is fine noise, which the start filter mostly removes. The result therefore depends mainly on the
    trees.
    """
    phases = torch.arange(spec.scale**2, device=probe.device)[:, None, None]
    gradient = functional.pixel_shuffle((probe * 1000 + phases * 2).sin(), spec.scale)
    return backward(gradient, probe, start, stages, spec, to_tables)


def _reference_backward(
    gradient: Tensor, to_tables: bool, lr: Tensor, start: Tensor, tables: list[Tensor], *settings: Any
) -> list[Tensor]:
    return _by_reference(gradient, lr, start, split_stages(tables), _described(start, tables, *settings)[0], to_tables)


@torch.library.impl("lsr_torch::cascade_backward", ("cpu", "cuda"))
def _cascade_backward(
    gradient: Tensor, to_tables: bool, lr: Tensor, start: Tensor, tables: list[Tensor], *settings: Any
) -> list[Tensor]:
    """Return the gradient of `lr` and, with `to_tables`, those of each stage's basis, leaves and decoder."""
    spec, interpreted = _described(start, tables, *settings)
    start, stages = start.detach(), list(map(_for_kernels, split_stages(tables)))
    arguments = gradient.detach(), lr.detach(), start, stages, spec, to_tables
    if lr.is_cpu and not interpreted:
        from lsr_torch.kernels.cpu.cascade.passes import run_backward

        return run_backward(*arguments)
    kernels, plain = (partial(_on_probe, backward, start, to_tables) for backward in (_by_triton, _by_reference))
    agree = gradients_agree(("layer", to_tables), kernels, plain, stages, spec, lr.device)
    return (_by_triton if agree else _by_reference)(*arguments)


@torch.library.register_fake("lsr_torch::cascade_backward")
def _gradient_shapes(
    gradient: Tensor, to_tables: bool, lr: Tensor, start: Tensor, tables: list[Tensor], *settings: object
) -> list[Tensor]:
    return [lr.new_empty(tensor.shape) for tensor in (lr, *_learned(split_stages(tables), to_tables))]


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    lr, start, tables, *ctx.settings = inputs
    ctx.to_tables = any(table.requires_grad for table in tables)
    ctx.save_for_backward(lr, start, *tables)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
    lr, start, *tables = ctx.saved_tensors
    # The reference's gradient can be differentiated again, as `create_graph` asks.
    backward = _reference_backward if torch.is_grad_enabled() else torch.ops.lsr_torch.cascade_backward
    to_lr, *learned = backward(gradient, ctx.to_tables, lr, start, tables, *ctx.settings)
    given = iter(learned)
    names = StageTables._fields * (len(tables) // len(StageTables._fields))
    to_tables = [next(given, None) if name in _LEARNED else None for name in names]
    return (to_lr, None, to_tables, *[None] * len(ctx.settings))[: len(ctx.needs_input_grad)]


torch.library.register_autograd("lsr_torch::cascade", _backward, setup_context=_setup_context)


@register_flop_formula(cascade, get_raw=True)
def _operations(lr: Tensor, start: Tensor, tables: list[Tensor], *settings: Any, **result: object) -> int:
    """Count the operations of the products and the tree walks, assuming that no cell is flat."""
    spec = _described(start, tables, *settings)[0]
    per_cell = round(sum(stage.density * sum(stage.operations) for stage in spec.stages))
    count, _, height, width = lr.shape
    # The stages also visit a ring of cells around the image.
    return count * (height * width * 2 * start.numel() + (height + 2) * (width + 2) * per_cell)


@register_flop_formula(torch.ops.lsr_torch.cascade_backward, get_raw=True)
def _backward_operations(gradient: Tensor, to_tables: bool, *forward: Any, **result: object) -> int:
    """The backward pass repeats the forward one. The input's and the tables' gradients each cost as much again."""
    return (2 + to_tables) * _operations(*forward)
