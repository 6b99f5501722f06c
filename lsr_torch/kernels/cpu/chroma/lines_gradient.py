"""The gradient of `lines` with respect to its planes.

The forward passes run again, into rings as tall as the image, and are then undone in turn. A gradient has the layout
of its ring, and gathers in the margins what belongs to the end pixels.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsr_torch.features.activity import ACTIVITIES, ACTIVITY_REACH, BINOMIAL, POOLING, RADIUS
from lsr_torch.imaging.chroma import GATES, SHADE_MARGIN, TERMS
from lsr_torch.kernels.cpu.chroma import lines as forward
from lsr_torch.kernels.cpu.chroma.enlarging import (
    LINE,
)
from lsr_torch.kernels.cpu.chroma.lines import CB, LUMA, MARGIN, SOFT, row_start, rows_around
from lsr_torch.kernels.cpu.chroma.sharing import in_strips
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, every
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, magnitude, put, where_less
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.kernels.tables import ChromaTables


@inline
def _add(array: Array, at: int, value: Any) -> None:
    put(array, at, load(array, at, LANES) + value)


@inner
def _add_row(target: Array, to: int, source: Array, at: int, width: int, weight: float) -> None:
    """What lies past `width` in the source must be zero."""
    for x in range(0, width, LANES):
        _add(target, to + x, load(source, at + x, LANES) * every(weight))


@inner
def _fold_margins(ring: Array, start: int, planes: int, width: int) -> None:
    for at in range(start, start + planes * ring.shape[2], ring.shape[2]):
        for x in range(MARGIN):
            put(ring, at, get(ring, at) + get(ring, at - 1 - x))
            put(ring, at + width - 1, get(ring, at + width - 1) + get(ring, at + width + x))
            put(ring, at - 1 - x, 0)
            put(ring, at + width + x, 0)


@inline
def _dot(a: Any, b: Any, c: Any, d: Any) -> Any:
    return fma(a, b, c * d)


@inner
def _pull_step(rings: Any, pulls: Any, place: Any, size: Any, squares: Array, weights: Array, parts: Array) -> None:
    """Undo `forward.step` for a row. `parts` takes the gradients of the 3x3 pixels that each pixel read."""
    (source, gating, chroma), (to_source, to_gating, to_chroma, given) = rings, pulls
    (first_plane, y, spacing, is_last), (height, width), stride = place, size, source.shape[2]
    rows, chroma_rows = rows_around(source, y, spacing, height), rows_around(chroma, y, spacing, height)
    gate_row, given_row = row_start(gating, y, height), row_start(given, y, height)
    guide, zero = (LUMA if is_last else SOFT) * stride, every(0)
    edges = every(1 / squares[0]), every(1 / squares[1])
    _fold_margins(given, given_row, 2, width)
    for x in range(0, width, LANES):
        column = first_plane * stride + x
        window = source, rows, x, guide, chroma, chroma_rows, column, spacing
        pixel, (plain, like, moments) = forward.neighbour_sums(window, edges, squares[2])
        w = forward.step_weights(weights, gating, gate_row + x)
        precision, shading, fit = forward.factors(w, pixel, plain, like, moments)
        fit_detail, shade_detail = w[5] * precision, shading * w[8]

        cb, cr = load(given, given_row + x, LANES), load(given, given_row + stride + x, LANES)
        detail = zero - pixel[0] if is_last else pixel[0] - pixel[1]
        cb_slope, cr_slope = cb * detail, cr * detail
        if is_last:
            cb_slope = cb_slope + load(given, given_row + 2 * stride + x, LANES)
            cr_slope = cr_slope + load(given, given_row + 3 * stride + x, LANES)
        to_fit, to_fit_detail = _dot(cb, moments[1], cr, moments[2]), _dot(cb_slope, moments[1], cr_slope, moments[2])
        to_shade, to_shade_detail = _dot(cb, pixel[2], cr, pixel[3]), _dot(cb_slope, pixel[2], cr_slope, pixel[3])
        to_detail = _dot(to_fit, fit_detail, to_shade, shade_detail)
        to_shading, to_band = _dot(to_shade, like[0], to_shade_detail, w[8]), to_fit * precision
        dark, light = every(1) / (pixel[1] + every(SHADE_MARGIN)), every(1) / (every(1 + SHADE_MARGIN) - pixel[1])
        at = rows[1] + CB * stride + x
        back = _dot(cb, load(source, at, LANES) - pixel[2], cr, load(source, at + stride, LANES) - pixel[3])
        _add(to_source, at, cb * w[2])
        _add(to_source, at + stride, cr * w[2])
        to_weights = (
            _dot(cb, like[1], cr, like[2]),
            _dot(cb, plain[1], cr, plain[2]),
            back,
            to_band * like[0],
            to_band * plain[0],
            to_fit_detail * precision,
            to_shading * dark,
            zero - to_shading * light,
            to_shade_detail * shading,
        )
        for gate in range(GATES):
            total = zero
            for term in range(TERMS):
                total = fma(to_weights[term], every(get(weights, term * (GATES + 1) + gate)), total)
            _add(to_gating, gate_row + gate * stride + x, total)

        to_plain = to_band * w[4], cb * w[1], cr * w[1]
        to_like = _dot(to_band, w[3], to_shade, shading), cb * w[0], cr * w[0]
        to_variance = zero - _dot(to_fit, fit, to_fit_detail, fit_detail) * precision
        to_moments = to_variance, _dot(cb, fit, cb_slope, fit_detail), _dot(cr, fit, cr_slope, fit_detail)
        kept = fma(shading, like[0], every(1) - w[2])
        centre = (
            zero if is_last else to_detail,
            zero - to_detail - to_shading * _dot(w[6] * dark, dark, w[7] * light, light),
            _dot(cb, kept, cb_slope, shade_detail),
            _dot(cr, kept, cr_slope, shade_detail),
        )
        for index in range(9):
            if index != 4:
                differences = forward.differences(window, index // 3, index % 3, pixel)
                pulled = _pull_neighbour(differences, edges, to_plain, to_like, to_moments)
                centre = centre[0] - pulled[0], centre[1] - pulled[1], centre[2] - pulled[2], centre[3] - pulled[3]
                for part in range(4):
                    put(parts, (index * 4 + part) * stride + x, pulled[part])
        for part in range(4):
            put(parts, (4 * 4 + part) * stride + x, centre[part])
    for index in range(9):
        at, move = index * 4 * stride, (index % 3 - 1) * spacing
        _add_row(to_source, rows[index // 3] + move, parts, at, width, 1.0)
        _add_row(to_source, rows[index // 3] + move + guide, parts, at + stride, width, 1.0)
        for plane in range(2):
            to = chroma_rows[index // 3] + move + (first_plane + plane) * stride
            _add_row(to_chroma, to, parts, at + (2 + plane) * stride, width, 1.0)


@inline
def _pull_neighbour(differences: Any, edges: Any, to_plain: Any, to_like: Any, to_moments: Any) -> Any:
    luma, guide, cb, cr = differences
    likeness = forward.likeness_of(differences, edges)
    moment = fma(to_moments[0], guide, _dot(to_moments[1], cb, to_moments[2], cr))
    to_likeness = _dot(to_like[0], luma, to_like[1], cb) + _dot(to_like[2], cr, moment, guide)
    to_distance = to_likeness * likeness * likeness * every(-2)
    return (
        fma(to_distance * edges[0], luma, fma(likeness, to_like[0], to_plain[0])),
        likeness * fma(to_moments[0], guide, moment),
        fma(to_distance * edges[1], cb, fma(likeness, fma(to_moments[1], guide, to_like[1]), to_plain[1])),
        fma(to_distance * edges[1], cr, fma(likeness, fma(to_moments[2], guide, to_like[2]), to_plain[2])),
    )


@inner
def _pull_gates(pooled: Array, y: int, size: Any, numerators: Array, denominators: Array, given: Array) -> None:
    """Replace a row of activities with its gradient."""
    (height, width), stride = size, pooled.shape[2]
    start, given_row = row_start(pooled, y, height), row_start(given, y, height)
    for x in range(0, width, LANES):
        pulls = (
            _pull_gate(pooled, start + x, 0, numerators, denominators, load(given, given_row + x, LANES)),
            _pull_gate(pooled, start + x, 1, numerators, denominators, load(given, given_row + stride + x, LANES)),
            _pull_gate(pooled, start + x, 2, numerators, denominators, load(given, given_row + 2 * stride + x, LANES)),
        )
        for index in range(ACTIVITIES):
            total = every(0)
            for gate in range(GATES):
                at = gate * (ACTIVITIES + 1) + index
                total = total + _dot(
                    pulls[gate][0], every(get(numerators, at)), pulls[gate][1], every(get(denominators, at))
                )
            put(pooled, start + index * stride + x, total)


@inline
def _pull_gate(pooled: Array, at: int, gate: int, numerators: Array, denominators: Array, given: Any) -> Any:
    above, below = forward.gate_ratio(pooled, at, gate, numerators, denominators)
    total = magnitude(above) + below
    scaled = given / (total * total)
    return scaled * below, every(0) - scaled * above


@inner
def _pull_filter(given: Array, at: int, weights: Any, spacing: int, place: Any, spare: Array, out: Array) -> None:
    """Undo, for one row of one plane, a filter that has these weights down and across."""
    plane, y, height, width = place
    radius = len(weights) // 2
    for x in range(len(spare)):
        put(spare, x, 0)
    for tap in range(len(weights)):
        _add_row(spare, MARGIN + (tap - radius) * spacing, given, at, width, weights[tap])
    for tap in range(len(weights)):
        to = row_start(out, y + (tap - radius) * spacing, height) + plane * out.shape[2] - MARGIN
        _add_row(out, to, spare, 0, MARGIN + width + radius * spacing, weights[tap])


@inline
def _signed(value: Any, by: Any) -> Any:
    return where_less(by, every(0), every(0) - value, where_less(every(0), by, value, every(0)))


@inner
def _pull_measures(source: Array, five: Any, given: Array, at: int, width: int, parts: Array, out: Array) -> None:
    """Undo the measures of one row of one plane in one direction. `five` is where their pixels start."""
    stride, zero, three = source.shape[2], every(0), every(3)
    for x in range(0, width, LANES):
        a, b, c, d, e = forward.load_five(source, five[0] + x, five[1] + x, five[2] + x, five[3] + x, five[4] + x)
        early, late = fma(three, b - c, d - a), fma(three, c - d, e - b)
        third = load(given, at + x, LANES)
        to_early = where_less(magnitude(early), magnitude(late), _signed(third, early), zero)
        to_late = where_less(magnitude(early), magnitude(late), zero, _signed(third, late))
        second = _signed(load(given, at + stride + x, LANES), fma(every(-2), c, b + d))
        wide = _signed(load(given, at + 2 * stride + x, LANES), e - a)
        put(parts, x, zero - to_early - wide)
        put(parts, stride + x, fma(three, to_early, second - to_late))
        put(parts, 2 * stride + x, fma(three, to_late - to_early, every(-2) * second))
        put(parts, 3 * stride + x, to_early + second - three * to_late)
        put(parts, 4 * stride + x, to_late + wide)
    for tap in range(2 * RADIUS + 1):
        _add_row(out, five[tap], parts, tap * stride, width, 1.0)


@kernel
def _pull_image(gradient: Array, planes: Array, spacings: Array, tables: tuple[Array, ...], result: Array) -> None:
    numerators, denominators, squares, weights = tables
    _, height, width = planes.shape
    size, steps, stride = (height, width), len(spacings), forward.stride_for(width)
    source, to_source = np.zeros((height, 4, stride), np.float32), np.zeros((height, 4, stride), np.float32)
    pooled = np.zeros((height, ACTIVITIES, stride), np.float32)
    other = np.zeros((height, ACTIVITIES, stride), np.float32)
    gates, to_gates = np.zeros((height, GATES, stride), np.float32), np.zeros((height, GATES, stride), np.float32)
    chromas = [np.zeros((height, 2, stride), np.float32) if index else source for index in range(steps)]
    spare, parts = np.zeros(stride, np.float32), np.zeros(9 * 4 * stride, np.float32)
    given = np.zeros((height, LINE, stride), np.float32)

    for y in range(height):
        forward.read_row(planes, y, source)
        for x in range(width):
            for part in range(LINE):
                given[y, part, MARGIN + x] = gradient[y, x, part]
    for y in range(height):
        forward.measure(source, y, size, spare, pooled)
    for spacing in POOLING:
        for y in range(height):
            forward.pool(pooled, y, spacing, size, spare, other)
        pooled, other = other, pooled
    for y in range(height):
        forward.gate(pooled, y, size, numerators, denominators, gates)
    for index in range(steps - 1):
        for y in range(height):
            place = (0 if index else CB, y, spacings[index], index == steps - 1)
            forward.step(
                (source, gates, chromas[index], chromas[index + 1]), place, size, squares[index], weights[index]
            )

    for index in range(steps - 1, -1, -1):
        to_chroma = np.zeros((height, 2, stride), np.float32) if index else to_source
        for y in range(height):
            rings, pulls = (source, gates, chromas[index]), (to_source, to_gates, to_chroma, given)
            place = (0 if index else CB, y, spacings[index], index == steps - 1)
            _pull_step(rings, pulls, place, size, squares[index], weights[index], parts)
        given = to_chroma
    for y in range(height):
        _pull_gates(pooled, y, size, numerators, denominators, to_gates)
        pooled[y, :, :MARGIN], pooled[y, :, MARGIN + width :] = 0, 0
    for index in range(len(POOLING) - 1, -1, -1):
        other.fill(0)
        for y in range(height):
            for plane in range(ACTIVITIES):
                at = row_start(pooled, y, height) + plane * stride
                _pull_filter(pooled, at, (1.0, 1.0, 1.0), POOLING[index], (plane, y, height, width), spare, other)
        for y in range(height):
            _fold_margins(other, row_start(other, y, height), ACTIVITIES, width)
        pooled, other = other, pooled
    for y in range(height):
        near, far = rows_around(source, y, 1, height), rows_around(source, y, 2, height)
        _fold_margins(to_source, near[1] + SOFT * stride, 1, width)
        _pull_filter(to_source, near[1] + SOFT * stride, BINOMIAL, 1, (LUMA, y, height, width), spare, to_source)
        for plane in range(3):
            at, move = row_start(pooled, y, height) + (3 * stride if plane else 0), plane * stride
            here = near[1] + move
            across = (here - 2, here - 1, here, here + 1, here + 2)
            for five in (across, (far[0] + move, near[0] + move, here, near[2] + move, far[2] + move)):
                _pull_measures(source, five, pooled, at, width, parts, to_source)
    for y in range(height):
        _fold_margins(to_source, row_start(to_source, y, height), 3, width)
        for plane in range(3):
            for x in range(width):
                result[plane, y, x] = to_source[y, plane, MARGIN + x]


def _pull_images(gradient: Tensor, planes: Tensor, spacings: Array, tables: tuple[Array, ...]) -> tuple[Tensor]:
    given, images = (np.ascontiguousarray(tensor.detach().numpy()) for tensor in (gradient.movedim(1, -1), planes))
    results = np.empty_like(images)
    for_bands(lambda at, _: _pull_image(given[at], images[at], spacings, tables, results[at]), len(images), 1)
    return (torch.from_numpy(results),)


def pull_lines(gradient: Tensor, planes: Tensor, spacings: Sequence[int], tables: ChromaTables) -> tuple[Tensor, ...]:
    """Take the gradient of what `fit_lines` gave for the other arguments."""
    arrays = tuple(table.contiguous().numpy() for table in tables)
    pull = partial(_pull_images, spacings=np.array(spacings, np.int64), tables=arrays)
    return in_strips(pull, ACTIVITY_REACH + sum(spacings[1:]), gradient, planes)
