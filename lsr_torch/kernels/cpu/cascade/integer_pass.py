"""The forward pass in 16-bit integers, as `features.fixed_point` defines it."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from lsr_torch.features.fixed_point import DARKEST, LIGHTEST, PLANE_BITS
from lsr_torch.imaging.poses import POSES
from lsr_torch.kernels.cpu.cascade import planes
from lsr_torch.kernels.cpu.cascade.forward import Pass
from lsr_torch.kernels.cpu.cascade.grid import PIXELS_FROM, PIXELS_TO, SLACK, Grid, Windows
from lsr_torch.kernels.cpu.cascade.integer_simd import to_shorts
from lsr_torch.kernels.cpu.cascade.integer_stage import predictor, spreader
from lsr_torch.kernels.cpu.cascade.integer_tables import integer_tables
from lsr_torch.kernels.cpu.jit import inline, kernel
from lsr_torch.kernels.cpu.simd import convert, get, load, put, splat, where_less
from lsr_torch.kernels.tables import StageTables

Array = np.ndarray

_STEPS = 2**PLANE_BITS


@inline
def _all(value: float) -> Any:
    return splat(np.float32(value), 16)


@inline
def _round(pixels: Any, floats: Array, at: int, shorts: Array, to: int) -> None:
    whole = to_shorts(pixels * _all(_STEPS))
    put(shorts, to, whole)
    put(floats, at, convert(whole, np.float32) * _all(1 / _STEPS))


@kernel
def _round_lr(lr: Array, floats: Array, shorts: Array) -> None:
    darkest, lightest = _all(DARKEST), _all(LIGHTEST)
    for at in range(0, lr.size - 15, 16):
        pixels = load(lr, at, 16)
        pixels = where_less(pixels, lightest, where_less(pixels, darkest, darkest, pixels), lightest)
        _round(pixels, floats, at, shorts, at)


@kernel
def _round_estimate(first: int, last: int, bands: Array, width: int, phases: Any, state: Any) -> None:
    (source, source_rows, source_columns, _), (target, rows, columns, pitch) = phases, state
    scale, line = len(columns), np.empty(width + SLACK, np.int16)
    for y in range(bands[first, PIXELS_FROM] * scale, bands[last - 1, PIXELS_TO] * scale):
        for phase in range(scale):
            at, to = source_rows[y] + source_columns[phase], rows[y] + columns[phase]
            for x in range(0, width, 16):
                _round(load(source, at + x, 16), source, at + x, line, x)
            for x in range(width):
                put(target, to + x * pitch, get(line, x))


@kernel
def _write(
    first: int, last: int, bands: Array, width: int, phases: Any, state: Any, smooth: Array, output: Array
) -> None:
    """Add what the stages changed in the state to the `smooth` first estimate."""
    (source, source_rows, source_columns, _), (held, rows, columns, pitch) = phases, state
    scale, line = len(columns), np.zeros(width + SLACK, np.int16)
    sums = np.empty((scale, width + SLACK), np.float32)
    for y in range(bands[first, PIXELS_FROM] * scale, bands[last - 1, PIXELS_TO] * scale):
        for phase in range(scale):
            at, start = source_rows[y] + source_columns[phase], rows[y] + columns[phase]
            for x in range(width):
                put(line, x, get(held, start + x * pitch))
            for x in range(0, width, 16):
                change = convert(load(line, x, 16), np.float32) * _all(1 / _STEPS) - load(source, at + x, 16)
                put(sums, phase * (width + SLACK) + x, load(smooth, at + x, 16) + change)
        if scale == 2:  # As a constant, the usual scale interleaves in vectors.
            _interleave(sums, 2, width, output, y * width * 2)
        else:
            _interleave(sums, scale, width, output, y * width * scale)


@inline
def _interleave(lines: Array, scale: int, width: int, output: Array, at: int) -> None:
    for x in range(width):
        for phase in range(scale):
            put(output, at + x * scale + phase, get(lines, phase * (width + SLACK) + x))


class Pairs(NamedTuple):
    """A grid's windows as pairs of neighbouring values, which are the same in every pose."""

    lr: Array
    state: Array
    without_carry: int  # How many of the state's pairs come before those of the carry planes.
    read_at: Array  # (poses, pairs, 2): the row of the basis for each value, or -1.
    written_at: Array  # (poses, rows of blocks * runs, 16): the decoder's column.


def _pairs(windows: Windows, first_pixel: int) -> tuple[Array, Array]:
    offsets, starts = windows.offsets[:, : windows.pixels], [-(2**31)]
    for offset in np.unique(offsets).tolist():
        if offset > starts[-1] + 1:
            starts.append(offset)
    pair = np.searchsorted(starts[1:], offsets, side="right") - 1
    pixel_at = np.full((POSES, len(starts) - 1, 2), -1, np.int32)
    pixel_at[np.arange(POSES)[:, None], pair, offsets - np.array(starts[1:])[pair]] = first_pixel + np.arange(
        windows.pixels
    )
    return np.array(starts[1:], np.int64), pixel_at


@lru_cache(maxsize=16)
def pairs_for(grid: Grid, carry_pixels: int) -> Pairs:
    (lr, lr_at), (state, state_at) = _pairs(grid.lr_windows, 0), _pairs(grid.read_windows, grid.lr_windows.pixels)
    first_carried = grid.lr_windows.pixels + grid.read_windows.pixels - carry_pixels
    only_carry = ~((state_at[0] >= 0) & (state_at[0] < first_carried)).any(1)
    order, written = np.argsort(only_carry, kind="stable"), grid.written_windows.pixel_at
    written = np.pad(written, ((0, 0), (0, 0), (0, -written.shape[2] % 16)), constant_values=-1)
    read_at = np.ascontiguousarray(np.concatenate([lr_at, state_at[:, order]], axis=1))
    return Pairs(lr, state[order], int((~only_carry).sum()), read_at, written.reshape(POSES, -1, 16))


class IntegerPass(Pass):
    """A `Pass` for stages of one shape that share their structure. It can keep its decisions, but not everything."""

    def write(self, output: Array) -> None:
        smooth = self._filtered("smooth phases", self._given)
        self.over_bands(_write, self.grid.width, *self._both_layouts(), smooth, output.reshape(-1))

    def _both_layouts(self) -> tuple[Any, Any]:
        return (self.phases.reshape(-1), *self.grid.in_phases), (self.state.reshape(-1), *self.grid.in_state)

    def _load_lr(self, images: Array) -> Array:
        self._given = super()._load_lr(images)
        rounded = self.memory.array("rounded lr", *self._given.shape)
        self._lr = self.memory.array("integer lr", *rounded.shape, dtype=np.int16)
        _round_lr(self._given, rounded, self._lr)
        return rounded

    def _load_state(self) -> None:
        grid = self.grid
        self.state = self.memory.array("integer state", grid.rows, grid.stride, grid.channels, dtype=np.int16)
        self.over_bands(planes.clear, self.state)
        self.over_bands(_round_estimate, grid.width, *self._both_layouts())

    def _run_stages(self, stages: Sequence[StageTables]) -> None:
        grid, cells = self.grid, self._list_cells(0, stages[0])
        pairs, rows = pairs_for(grid, self.wiring.carry_pixels), grid.written_windows.pixel_at.shape[1]
        # All at once, since after a kernel the interpreter has to fill the caches again.
        records = [self._record(index, stage, cells) for index, stage in enumerate(stages)]
        layout = pairs.read_at, pairs.written_at
        prepared = [integer_tables(each.basis, each.trees, np.asarray(each.stage.decoder), *layout) for each in records]
        _, trees, _, size, count = stages[0].leaves.shape
        predict, spread = predictor(size, count, trees), spreader(count, rows, pairs.written_at.shape[1] // rows)
        components = self.memory.array("integer components", grid.slots, count, dtype=np.int16)
        lr, read = (self._lr.reshape(-1), pairs.lr, 1), pairs.state[: pairs.without_carry]
        for record, tables in zip(records, prepared, strict=True):
            planes.mirror_margin(self.state, grid.count, grid.state_margin)
            sources, read = (lr, (self.state.reshape(-1), read, grid.channels)), pairs.state
            self.over_bands(predict, sources, cells, tables, record.reached, components)
            self.over_bands(spread, cells, components, tables.decoder, self.state)
