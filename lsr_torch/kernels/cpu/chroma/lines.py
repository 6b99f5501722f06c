"""`models.chroma`, a row at a time.

Each pass writes to a ring, (rows, planes, stride), that keeps only the rows that later passes still need, so all stays
in the cache. A row has MARGIN copies of its end pixels on each side, and rows outside the image are its first or last.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsr_torch.features.activity import ACTIVITIES, ACTIVITY_REACH, BINOMIAL, POOLING, RADIUS
from lsr_torch.imaging.chroma import GATES, SHADE_MARGIN
from lsr_torch.kernels.cpu.chroma.enlarging import (
    LINE,
)
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, every, least, padded
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, magnitude, put
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.kernels.tables import ChromaTables

# At least the widest spacing.
MARGIN = 16
# The planes of the source ring.
LUMA, CB, CR, SOFT = range(4)


@inline
def row_start(ring: Array, y: int, height: int) -> int:
    """Where row `y` of the ring's first plane starts."""
    return min(max(y, 0), height - 1) % ring.shape[0] * ring.shape[1] * ring.shape[2] + MARGIN


@inline
def rows_around(ring: Array, y: int, spacing: int, height: int) -> tuple[int, int, int]:
    return row_start(ring, y - spacing, height), row_start(ring, y, height), row_start(ring, y + spacing, height)


@inner
def _fill_margins(ring: Array, start: int, planes: int, width: int) -> None:
    for at in range(start, start + planes * ring.shape[2], ring.shape[2]):
        first, last = every(get(ring, at)), every(get(ring, at + width - 1))
        for x in range(0, MARGIN, LANES):
            put(ring, at - MARGIN + x, first)
            put(ring, at + width + x, last)


@inline
def load_five(source: Array, a: int, b: int, c: int, d: int, e: int) -> Any:
    centre = load(source, c, LANES)
    return load(source, a, LANES), load(source, b, LANES), centre, load(source, d, LANES), load(source, e, LANES)


@inline
def _binomial(five: Any) -> Any:
    a, b, c, d, e = five
    return fma(a + e, every(BINOMIAL[0]), fma(b + d, every(BINOMIAL[1]), c * every(BINOMIAL[2])))


@inline
def _measures(five: Any) -> Any:
    a, b, c, d, e = five
    third = least(magnitude(fma(every(3), b - c, d - a)), magnitude(fma(every(3), c - d, e - b)))
    return third, magnitude(fma(every(-2), c, b + d)), magnitude(e - a)


@inline
def _both_ways(source: Array, rows: Any, x: int) -> Any:
    at = rows[2] + x
    across = _measures(load_five(source, at - 2, at - 1, at, at + 1, at + 2))
    down = _measures(load_five(source, rows[0] + x, rows[1] + x, at, rows[3] + x, rows[4] + x))
    return across[0] + down[0], across[1] + down[1], across[2] + down[2]


@inner
def measure(source: Array, y: int, size: tuple[int, int], spare: Array, out: Array) -> None:
    """Write the measures of row `y`, and its blurred luma."""
    (height, width), stride = size, source.shape[2]
    near, far, to = rows_around(source, y, 1, height), rows_around(source, y, 2, height), row_start(out, y, height)
    rows = (far[0], near[0], near[1], near[2], far[2])
    for x in range(0, width, LANES):
        luma = _both_ways(source, rows, x)
        cb, cr = _both_ways(source, rows, x + CB * stride), _both_ways(source, rows, x + CR * stride)
        for index in range(3):
            put(out, to + index * stride + x, luma[index])
            put(out, to + (3 + index) * stride + x, cb[index] + cr[index])
    _fill_margins(out, to, ACTIVITIES, width)
    for x in range(-LANES, width + RADIUS, LANES):
        put(
            spare,
            MARGIN + x,
            _binomial(load_five(source, far[0] + x, near[0] + x, near[1] + x, near[2] + x, far[2] + x)),
        )
    to = near[1] + SOFT * stride
    for x in range(MARGIN, MARGIN + width, LANES):
        put(source, to + x - MARGIN, _binomial(load_five(spare, x - 2, x - 1, x, x + 1, x + 2)))
    _fill_margins(source, to, 1, width)


@inline
def _sum_of_three(ring: Array, a: int, b: int, c: int) -> Any:
    return load(ring, a, LANES) + load(ring, b, LANES) + load(ring, c, LANES)


@inner
def pool(ring: Array, y: int, spacing: int, size: tuple[int, int], spare: Array, out: Array) -> None:
    (height, width), stride = size, ring.shape[2]
    (above, here, below), to = rows_around(ring, y, spacing, height), row_start(out, y, height)
    for plane in range(0, ACTIVITIES * stride, stride):
        for x in range(plane - MARGIN, plane + width + spacing, LANES):
            put(spare, MARGIN + x - plane, _sum_of_three(ring, above + x, here + x, below + x))
        for x in range(MARGIN, MARGIN + width, LANES):
            put(out, to + plane + x - MARGIN, _sum_of_three(spare, x - spacing, x, x + spacing))
    _fill_margins(out, to, ACTIVITIES, width)


@inline
def gate_ratio(pooled: Array, at: int, index: int, numerators: Array, denominators: Array) -> Any:
    start = index * (ACTIVITIES + 1)
    above, below = every(get(numerators, start + ACTIVITIES)), every(get(denominators, start + ACTIVITIES))
    for plane in range(ACTIVITIES):
        activity = load(pooled, at + plane * pooled.shape[2], LANES)
        above = fma(every(get(numerators, start + plane)), activity, above)
        below = fma(every(get(denominators, start + plane)), activity, below)
    return above, below


@inner
def gate(pooled: Array, y: int, size: tuple[int, int], numerators: Array, denominators: Array, out: Array) -> None:
    (height, width), stride = size, pooled.shape[2]
    start, to = row_start(pooled, y, height), row_start(out, y, height)
    for x in range(0, width, LANES):
        for index in range(GATES):
            above, below = gate_ratio(pooled, start + x, index, numerators, denominators)
            put(out, to + index * stride + x, above / (magnitude(above) + below))


@inline
def _weight(weights: Array, term: int, gates: Any) -> Any:
    at = term * (GATES + 1)
    total = fma(every(get(weights, at)), gates[0], every(get(weights, at + GATES)))
    return fma(every(get(weights, at + 2)), gates[2], fma(every(get(weights, at + 1)), gates[1], total))


@inline
def _three_weights(weights: Array, first: int, gates: Any) -> Any:
    return _weight(weights, first, gates), _weight(weights, first + 1, gates), _weight(weights, first + 2, gates)


@inline
def step_weights(weights: Array, gating: Array, at: int) -> Any:
    """The weight of each term, in the order of the reference."""
    stride = gating.shape[2]
    gates = load(gating, at, LANES), load(gating, at + stride, LANES), load(gating, at + 2 * stride, LANES)
    return _three_weights(weights, 0, gates) + _three_weights(weights, 3, gates) + _three_weights(weights, 6, gates)


@inline
def _pixel(window: Any, row: int, column: int) -> Any:
    """Luma, guide, Cb and Cr at one of the window's 3x3 places."""
    source, rows, x, guide, chroma, chroma_rows, chroma_x, spacing = window
    at, to = rows[row] + x + (column - 1) * spacing, chroma_rows[row] + chroma_x + (column - 1) * spacing
    cb, cr = load(chroma, to, LANES), load(chroma, to + chroma.shape[2], LANES)
    return load(source, at, LANES), load(source, at + guide, LANES), cb, cr


@inline
def differences(window: Any, row: int, column: int, pixel: Any) -> Any:
    other = _pixel(window, row, column)
    return other[0] - pixel[0], other[1] - pixel[1], other[2] - pixel[2], other[3] - pixel[3]


@inline
def likeness_of(difference: Any, edges: Any) -> Any:
    luma, _, cb, cr = difference
    return every(1) / fma(fma(cb, cb, cr * cr), edges[1], fma(luma * luma, edges[0], every(1)))


@inline
def _add_neighbour(sums: Any, difference: Any, edges: Any) -> Any:
    (plain, like, moments), (luma, guide, cb, cr), likeness = sums, difference, likeness_of(difference, edges)
    like_guide = likeness * guide
    return (
        (plain[0] + luma, plain[1] + cb, plain[2] + cr),
        (fma(likeness, luma, like[0]), fma(likeness, cb, like[1]), fma(likeness, cr, like[2])),
        (fma(like_guide, guide, moments[0]), fma(like_guide, cb, moments[1]), fma(like_guide, cr, moments[2])),
    )


@inline
def _add_sides(sums: Any, window: Any, row: int, pixel: Any, edges: Any) -> Any:
    sums = _add_neighbour(sums, differences(window, row, 0, pixel), edges)
    return _add_neighbour(sums, differences(window, row, 2, pixel), edges)


@inline
def neighbour_sums(window: Any, edges: Any, noise: float) -> Any:
    """The pixel, and three sums of its neighbours' differences: plain, by likeness, and by likeness and guide."""
    pixel, zero = _pixel(window, 1, 1), every(0)
    sums = (zero, zero, zero), (zero, zero, zero), (every(noise), zero, zero)
    sums = _add_neighbour(_add_sides(sums, window, 0, pixel, edges), differences(window, 0, 1, pixel), edges)
    sums = _add_neighbour(_add_sides(sums, window, 2, pixel, edges), differences(window, 2, 1, pixel), edges)
    return pixel, _add_sides(sums, window, 1, pixel, edges)


@inline
def factors(w: Any, pixel: Any, plain: Any, like: Any, moments: Any) -> Any:
    """What Cb and Cr share: 1 over the variance, the shading for a unit of chroma, and the covariance's factor."""
    precision = every(1) / moments[0]
    shading = w[6] / (pixel[1] + every(SHADE_MARGIN)) - w[7] / (every(1 + SHADE_MARGIN) - pixel[1])
    return precision, shading, fma(w[3], like[0], w[4] * plain[0]) * precision


@inner
def step(rings: Any, place: Any, size: Any, squares: Array, weights: Array) -> None:
    """Write row `y` of the better chroma, or of the lines. Cb is plane `first_plane` of the chroma that is read."""
    (source, gating, chroma, out), (first_plane, y, spacing, is_last) = rings, place
    (height, width), stride = size, source.shape[2]
    rows, chroma_rows = rows_around(source, y, spacing, height), rows_around(chroma, y, spacing, height)
    gate_row, to, guide = row_start(gating, y, height), row_start(out, y, height), (LUMA if is_last else SOFT) * stride
    edges = every(1 / squares[0]), every(1 / squares[1])
    for x in range(0, width, LANES):
        window = source, rows, x, guide, chroma, chroma_rows, first_plane * stride + x, spacing
        pixel, (plain, like, moments) = neighbour_sums(window, edges, get(squares, 2))
        w = step_weights(weights, gating, gate_row + x)
        precision, shading, fit = factors(w, pixel, plain, like, moments)
        detail = every(0) - pixel[0] if is_last else pixel[0] - pixel[1]
        for plane in range(2):
            value, moment = pixel[2 + plane], moments[1 + plane]
            back = load(source, rows[1] + (CB + plane) * stride + x, LANES) - value
            change = fma(w[0], like[1 + plane], fma(w[1], plain[1 + plane], w[2] * back))
            better = value + fma(moment, fit, fma(value, shading * like[0], change))
            slope = fma(moment, w[5] * precision, value * (shading * w[8]))
            put(out, to + plane * stride + x, fma(slope, detail, better))
            if is_last:
                put(out, to + (2 + plane) * stride + x, slope)
    _fill_margins(out, to, 2, width)


@inner
def read_row(planes: Array, y: int, source: Array) -> None:
    _, height, width = planes.shape
    to = row_start(source, y, height)
    for plane in range(3):
        for x in range(width):
            put(source, to + plane * source.shape[2] + x, get(planes, (plane * height + y) * width + x))
    _fill_margins(source, to, 3, width)


@inline
def stride_for(width: int) -> int:
    """With room for the vectors that start inside the margin."""
    return padded(width + 2 * MARGIN + LANES)


@kernel
def _fit_band(top: int, bottom: int, planes: Array, spacings: Array, tables: tuple[Array, ...], lines: Array) -> None:
    numerators, denominators, squares, weights = tables
    _, height, width = planes.shape
    size, steps = (height, width), len(spacings)
    stride = stride_for(width)
    # How many rows the last step lies behind the gates, and behind the source.
    delay = spacings[1:].sum()
    lead = ACTIVITY_REACH + delay
    source = np.zeros((lead + spacings.max() + 1, 4, stride), np.float32)
    pools = [np.zeros((2 * spacing + 1, ACTIVITIES, stride), np.float32) for spacing in (*POOLING, 0)]
    gates, spare = np.zeros((delay + 1, GATES, stride), np.float32), np.zeros(stride, np.float32)
    results = [np.zeros((2 * spacing + 1, 2, stride), np.float32) for spacing in spacings[1:]]
    results.append(np.zeros((1, LINE, stride), np.float32))

    # Each pass is `ahead` rows before the output, which is also how far above the band it must start.
    for y in range(top - 2 * lead, bottom):
        ahead = lead
        if max(top - ahead, 0) <= y + ahead < height:
            read_row(planes, y + ahead, source)
        ahead -= RADIUS
        if max(top - ahead, 0) <= y + ahead < height:
            measure(source, y + ahead, size, spare, pools[0])
        for index in range(len(POOLING)):
            ahead -= POOLING[index]
            if max(top - ahead, 0) <= y + ahead < height:
                pool(pools[index], y + ahead, POOLING[index], size, spare, pools[index + 1])
        if max(top - ahead, 0) <= y + ahead < height:
            gate(pools[-1], y + ahead, size, numerators, denominators, gates)
        for index in range(steps):
            ahead -= spacings[index] if index else 0
            if max(top - ahead, 0) <= y + ahead < height:
                rings = (source, gates, results[index - 1] if index else source, results[index])
                place = (0 if index else CB, y + ahead, spacings[index], index == steps - 1)
                step(rings, place, size, squares[index], weights[index])
        if y >= top:
            last = results[-1]
            for x in range(width):
                for part in range(LINE):
                    put(lines, (y * width + x) * LINE + part, get(last, part * stride + MARGIN + x))


def fit_lines(planes: Tensor, spacings: Sequence[int], tables: ChromaTables) -> Tensor:
    """The result is channels-last in memory, as `merge_lines` reads it. `spacings` includes the last step's."""
    images, (count, _, height, width) = planes.detach().contiguous().numpy(), planes.shape
    lines = np.empty((count, height, width, LINE), np.float32)
    arrays = tuple(table.contiguous().numpy() for table in tables)
    for image, result in zip(images, lines, strict=True):
        for_bands(_fit_band, height, height, image, np.array(spacings, np.int64), arrays, result)
    return torch.from_numpy(lines).movedim(-1, 1)
