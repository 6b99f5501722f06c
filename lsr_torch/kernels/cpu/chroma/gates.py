"""The passes from the source ring to the gates, each for one row. `imaging.activity` defines the activities."""

from typing import NamedTuple

import numpy as np

from lsr_torch.imaging.activity import ACTIVITIES, BINOMIAL, POOLING, RADIUS
from lsr_torch.imaging.chroma import GATES
from lsr_torch.kernels.cpu.chroma.rings import CB, CR, MARGIN, SOFT, Size, fill_margins, row_start, rows_around
from lsr_torch.kernels.cpu.chroma.vectors import DOUBLE, LANES, Array, Vector, every, least
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import fma, get, load, magnitude, put, splat

# Where five rows start, or where five neighbours in a row are.
Five = tuple[int, int, int, int, int]
# Vertical pooling keeps HISTORY rows of sums, and its output lags POOLING_DELAY rows behind its input.
HISTORY, POOLING_DELAY = 2 * sum(POOLING), sum(POOLING)


class HistoryRows(NamedTuple):
    """The offsets in the history of the earlier input rows of one level of vertical pooling."""

    oldest: int  # The new row overwrites this one, which has just been read and so is in the cache.
    middle: int
    repeated: int  # Below the image, the row that is repeated in place of a new one. Within the image it is -1.


class Measures(NamedTuple):
    finest: Vector
    fine: Vector
    coarse: Vector


@inline
def five_rows(ring: Array, y: int, height: int) -> Five:
    above, here, below = rows_around(ring, y, 1, height)
    return row_start(ring, y - 2, height), above, here, below, row_start(ring, y + 2, height)


@inline
def five_across(at: int) -> Five:
    return at - 2, at - 1, at, at + 1, at + 2


@inline
def load_five(source: Array, five: Five, x: int) -> tuple[Vector, ...]:
    a, b, c = load(source, five[0] + x, LANES), load(source, five[1] + x, LANES), load(source, five[2] + x, LANES)
    return a, b, c, load(source, five[3] + x, LANES), load(source, five[4] + x, LANES)


@inline
def _binomial(source: Array, five: Five, x: int) -> Vector:
    a, b, c, d, e = load_five(source, five, x)
    return fma(a + e, every(BINOMIAL[0]), fma(b + d, every(BINOMIAL[1]), c * every(BINOMIAL[2])))


@inner
def blur(source: Array, y: int, size: Size, spare: Array) -> None:
    """Write the blurred luma of row `y`."""
    rows = five_rows(source, y, size.height)
    for x in range(-LANES, size.width + RADIUS, LANES):
        put(spare, MARGIN + x, _binomial(source, rows, x))
    to = rows[2] + SOFT * source.shape[2]
    for x in range(0, size.width, LANES):
        put(source, to + x, _binomial(spare, five_across(MARGIN), x))
    fill_margins(source, to, 1, size.width)


@inline
def _measures(source: Array, five: Five, x: int) -> Measures:
    a, b, c, d, e = load_five(source, five, x)
    third = least(magnitude(fma(every(3), b - c, d - a)), magnitude(fma(every(3), c - d, e - b)))
    return Measures(third, magnitude(fma(every(-2), c, b + d)), magnitude(e - a))


@inline
def _added(a: Measures, b: Measures) -> Measures:
    return Measures(a.finest + b.finest, a.fine + b.fine, a.coarse + b.coarse)


@inline
def _both_ways(source: Array, rows: Five, x: int) -> Measures:
    return _added(_measures(source, five_across(rows[2]), x), _measures(source, rows, x))


@inline
def _history_rows(history: Array, first: int, spacing: int, y: int, height: int) -> HistoryRows:
    """Locate the history for row `y` of a level that keeps 2 * `spacing` rows, starting at history row `first`."""
    count, size = np.uint32(2 * spacing), history.shape[1]
    oldest, middle = np.uint32(max(y, 0)) % count, np.uint32(max(y, 0) + spacing) % count
    repeated = (first + np.intp(np.uint32(y - 1) % count)) * size if y >= height else -1
    return HistoryRows((first + np.intp(oldest)) * size, (first + np.intp(middle)) * size, repeated)


@inline
def _with_earlier(history: Array, earlier: HistoryRows, at: int, value: Vector) -> Vector:
    total = load(history, earlier.oldest + at, LANES) + load(history, earlier.middle + at, LANES)
    put(history, earlier.oldest + at, value)
    return total + value


@inline
def _pool_level(history: Array, earlier: HistoryRows, at: int, new: Measures) -> Measures:
    return Measures(
        _with_earlier(history, earlier, at, new.finest),
        _with_earlier(history, earlier, at + LANES, new.fine),
        _with_earlier(history, earlier, at + 2 * LANES, new.coarse),
    )


@inline
def _pool_levels(history: Array, levels: tuple[HistoryRows, ...], at: int, new: Measures, out: Array, to: int) -> None:
    sums = _pool_level(history, levels[1], at, _pool_level(history, levels[0], at, new))
    sums = _pool_level(history, levels[2], at, sums)
    put(out, to, sums.finest)
    put(out, to + out.shape[2], sums.fine)
    put(out, to + 2 * out.shape[2], sums.coarse)


@inner
def _pool_below_image(history: Array, levels: tuple[HistoryRows, ...], width: int, out: Array) -> None:
    stride = out.shape[2]
    for plane in range(ACTIVITIES):
        for x in range(0, width, LANES):
            at, total = 3 * (plane // 3 * stride + x) + plane % 3 * LANES, every(0)
            for earlier in levels:
                new = load(history, earlier.repeated + at, LANES) if earlier.repeated >= 0 else total
                total = _with_earlier(history, earlier, at, new)
            put(out, MARGIN + plane * stride + x, total)


@inner
def measure_and_pool_down(source: Array, y: int, size: Size, history: Array, out: Array) -> None:
    """Measure row `y`, and write to `out` the vertical sums around the row POOLING_DELAY above it.

    Call this for each row in order, until POOLING_DELAY rows below the image. Pooling is limited by memory and
    measuring by arithmetic, so doing both in one loop overlaps them. A row of `history` interleaves vectors of luma's
    three measures, and then does the same for chroma's.
    """
    (height, width), stride, (near, middle, far) = size, source.shape[2], POOLING
    levels = (
        _history_rows(history, 0, near, y, height),
        _history_rows(history, 2 * near, middle, y - near, height),
        _history_rows(history, 2 * (near + middle), far, y - near - middle, height),
    )
    if y >= height:
        _pool_below_image(history, levels, width, out)
    else:
        rows = five_rows(source, y, height)
        for x in range(0, width, LANES):
            _pool_levels(history, levels, 3 * x, _both_ways(source, rows, x), out, MARGIN + x)
        for x in range(0, width, LANES):
            cb, cr = _both_ways(source, rows, x + CB * stride), _both_ways(source, rows, x + CR * stride)
            _pool_levels(history, levels, 3 * (stride + x), _added(cb, cr), out, MARGIN + 3 * stride + x)
    # Each level's first row is repeated for the rows above the image.
    above = 0
    for spacing in POOLING:
        if y == above:
            for at in range(2 * above * history.shape[1], (2 * (above + spacing) - 1) * history.shape[1], LANES):
                put(history, at + history.shape[1], load(history, at, LANES))
        above += spacing


@inline
def _pool_level_across(row: Array, spacing: int, width: int, out: Array, to: int) -> None:
    fill_margins(row, MARGIN, ACTIVITIES, width)
    for x in range(0, width, DOUBLE):
        for plane in range(ACTIVITIES):
            at = plane * row.shape[2] + x
            before, after = load(row, MARGIN + at - spacing, DOUBLE), load(row, MARGIN + at + spacing, DOUBLE)
            put(out, to + at, before + load(row, MARGIN + at, DOUBLE) + after)


@inner
def pool_across(row: Array, y: int, size: Size, spare: Array, out: Array) -> None:
    """Pool the vertical sums of row `y` horizontally, into its activities.

    This overwrites `row`. `spare` may be `out`.
    """
    _pool_level_across(row, POOLING[0], size.width, spare, MARGIN)
    _pool_level_across(spare, POOLING[1], size.width, row, MARGIN)
    _pool_level_across(row, POOLING[2], size.width, out, row_start(out, y, size.height))


@inline
def gate_ratio(pooled: Array, at: int, index: int, numerators: Array, denominators: Array) -> tuple[Vector, Vector]:
    """The numerator and the denominator of one gate, in DOUBLE lanes."""
    start = index * (ACTIVITIES + 1)
    above = splat(get(numerators, start + ACTIVITIES), DOUBLE)
    below = splat(get(denominators, start + ACTIVITIES), DOUBLE)
    for plane in range(ACTIVITIES):
        activity = load(pooled, at + plane * pooled.shape[2], DOUBLE)
        above = fma(splat(get(numerators, start + plane), DOUBLE), activity, above)
        below = fma(splat(get(denominators, start + plane), DOUBLE), activity, below)
    return above, below


@inline
def _gate(pooled: Array, at: int, index: int, numerators: Array, denominators: Array) -> Vector:
    above, below = gate_ratio(pooled, at, index, numerators, denominators)
    return above / (magnitude(above) + below)


@inner
def gate(pooled: Array, y: int, size: Size, numerators: Array, denominators: Array, out: Array) -> None:
    start, to, stride = row_start(pooled, y, size.height), row_start(out, y, size.height), pooled.shape[2]
    for x in range(0, size.width, DOUBLE):
        gates = (
            _gate(pooled, start + x, 0, numerators, denominators),
            _gate(pooled, start + x, 1, numerators, denominators),
            _gate(pooled, start + x, 2, numerators, denominators),
        )
        for index in range(GATES):
            put(out, to + index * stride + x, gates[index])
