"""The gradient of `lines` with respect to its planes.

The forward passes are recomputed into rings as tall as the image, and then differentiated in reverse order. Each
gradient has the layout of its ring. Its margins collect gradient that belongs to the end pixels, and are then folded
into them.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lsr_torch.imaging.activity import ACTIVITIES, ACTIVITY_REACH, BINOMIAL, POOLING, RADIUS
from lsr_torch.imaging.chroma import GATES, SHADE_MARGIN, TERMS
from lsr_torch.kernels.cpu.chroma import gates as gating
from lsr_torch.kernels.cpu.chroma import repair
from lsr_torch.kernels.cpu.chroma.enlarging import LINE
from lsr_torch.kernels.cpu.chroma.gates import HISTORY, POOLING_DELAY, Five
from lsr_torch.kernels.cpu.chroma.lines import Input, Model, read_row, step_of
from lsr_torch.kernels.cpu.chroma.repair import Pixel, Squares, Step, Sum, Sums
from lsr_torch.kernels.cpu.chroma.rings import CB, LUMA, MARGIN, SOFT, SOURCE_PLANES, Size, row_start, stride_for
from lsr_torch.kernels.cpu.chroma.sharing import in_strips
from lsr_torch.kernels.cpu.chroma.vectors import DOUBLE, LANES, Array, Vector, as_array, every
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.simd import fma, get, load, magnitude, put, splat, where_less
from lsr_torch.kernels.cpu.threads import for_bands


class StepGradients(NamedTuple):
    """The gradients of the rings that a step reads, and of the one that it writes."""

    source: Array
    gates: Array
    chroma: Array
    written: Array


@inline
def _add(array: Array, at: int, value: Vector) -> None:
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
def _dot(a: Vector, b: Vector, c: Vector, d: Vector) -> Vector:
    return fma(a, b, c * d)


@inner
def _step_backward(step: Step, gradients: StepGradients, y: int, size: Size, parts: Array) -> None:
    """Backpropagate through one row of a step. `parts` is scratch for the gradients of each pixel's 3x3 inputs."""
    (to_source, to_gating, to_chroma, given), (height, width) = gradients, size
    source, weights, is_last, stride = step.source, step.weights, step.is_last, step.source.shape[2]
    neighbourhood, squares, zero = repair.neighbourhood_at(step, y, height, is_last), repair.squares_of(step), every(0)
    gate_row, given_row, rows = row_start(step.gates, y, height), row_start(given, y, height), neighbourhood.rows
    _fold_margins(given, given_row, 2, width)
    for x in range(0, width, LANES):
        pixel, sums = repair.neighbour_sums(neighbourhood, x, squares)
        w, (plain, like, moments) = repair.terms_at(step, gate_row + x), sums
        precision, shading, fit = repair.factors(w, pixel, sums)
        fit_detail, shade_detail = w.fit_detail * precision, shading * w.shade_detail

        cb, cr = load(given, given_row + x, LANES), load(given, given_row + stride + x, LANES)
        detail = zero - pixel.luma if is_last else pixel.luma - pixel.guide
        cb_slope, cr_slope = cb * detail, cr * detail
        if is_last:
            cb_slope = cb_slope + load(given, given_row + 2 * stride + x, LANES)
            cr_slope = cr_slope + load(given, given_row + 3 * stride + x, LANES)
        to_fit, to_fit_detail = _dot(cb, moments.cb, cr, moments.cr), _dot(cb_slope, moments.cb, cr_slope, moments.cr)
        to_shade, to_shade_detail = _dot(cb, pixel.cb, cr, pixel.cr), _dot(cb_slope, pixel.cb, cr_slope, pixel.cr)
        to_detail = _dot(to_fit, fit_detail, to_shade, shade_detail)
        to_shading, to_band = _dot(to_shade, like.luma, to_shade_detail, w.shade_detail), to_fit * precision
        dark, light = every(1) / (pixel.guide + every(SHADE_MARGIN)), every(1) / (every(1 + SHADE_MARGIN) - pixel.guide)
        at = rows[1] + CB * stride + x
        back = _dot(cb, load(source, at, LANES) - pixel.cb, cr, load(source, at + stride, LANES) - pixel.cr)
        _add(to_source, at, cb * w.back)
        _add(to_source, at + stride, cr * w.back)
        to_weights = (
            _dot(cb, like.cb, cr, like.cr),
            _dot(cb, plain.cb, cr, plain.cr),
            back,
            to_band * like.luma,
            to_band * plain.luma,
            to_fit_detail * precision,
            to_shading * dark,
            zero - to_shading * light,
            to_shade_detail * shading,
        )
        for gate in range(GATES):
            total = zero
            for term in range(TERMS):
                total = fma(to_weights[term], repair.gate_weight(weights, term, gate), total)
            _add(to_gating, gate_row + gate * stride + x, total)

        to_plain = Sum(to_band * w.fit_plain, cb * w.plain, cr * w.plain)
        to_like = Sum(_dot(to_band, w.fit_like, to_shade, shading), cb * w.like, cr * w.like)
        to_variance = zero - _dot(to_fit, fit, to_fit_detail, fit_detail) * precision
        to_moments = Sum(to_variance, _dot(cb, fit, cb_slope, fit_detail), _dot(cr, fit, cr_slope, fit_detail))
        kept = fma(shading, like.luma, every(1) - w.back)
        centre = (
            zero if is_last else to_detail,
            zero - to_detail - to_shading * _dot(w.dark * dark, dark, w.light * light, light),
            _dot(cb, kept, cb_slope, shade_detail),
            _dot(cr, kept, cr_slope, shade_detail),
        )
        for index in range(9):
            if index != 4:
                differences = repair.differences(neighbourhood, index // 3, index % 3, x, pixel)
                to_neighbour = _neighbour_backward(differences, squares, Sums(to_plain, to_like, to_moments))
                centre = (
                    centre[0] - to_neighbour[0],
                    centre[1] - to_neighbour[1],
                    centre[2] - to_neighbour[2],
                    centre[3] - to_neighbour[3],
                )
                for part in range(4):
                    put(parts, (index * 4 + part) * stride + x, to_neighbour[part])
        for part in range(4):
            put(parts, (4 * 4 + part) * stride + x, centre[part])
    for index in range(9):
        at, move = index * 4 * stride, (index % 3 - 1) * neighbourhood.spacing
        _add_row(to_source, rows[index // 3] + move, parts, at, width, 1.0)
        _add_row(to_source, rows[index // 3] + move + neighbourhood.guide, parts, at + stride, width, 1.0)
        for plane in range(2):
            to = neighbourhood.cb_rows[index // 3] + move + plane * stride
            _add_row(to_chroma, to, parts, at + (2 + plane) * stride, width, 1.0)


@inline
def _neighbour_backward(differences: Pixel, squares: Squares, to_sums: Sums) -> tuple[Vector, ...]:
    (luma, guide, cb, cr), (to_plain, to_like, to_moments) = differences, to_sums
    likeness = repair.likeness_of(differences, squares)
    moment = fma(to_moments.luma, guide, _dot(to_moments.cb, cb, to_moments.cr, cr))
    to_likeness = _dot(to_like.luma, luma, to_like.cb, cb) + _dot(to_like.cr, cr, moment, guide)
    to_distance = to_likeness * likeness * likeness * (every(-2) / squares.chroma_edge)
    return (
        fma(to_distance * squares.luma_to_chroma, luma, fma(likeness, to_like.luma, to_plain.luma)),
        likeness * fma(to_moments.luma, guide, moment),
        fma(to_distance, cb, fma(likeness, fma(to_moments.cb, guide, to_like.cb), to_plain.cb)),
        fma(to_distance, cr, fma(likeness, fma(to_moments.cr, guide, to_like.cr), to_plain.cr)),
    )


@inner
def _gates_backward(pooled: Array, y: int, size: Size, numerators: Array, denominators: Array, given: Array) -> None:
    """Replace a row of activities with its gradient."""
    (height, width), stride = size, pooled.shape[2]
    start, given_row = row_start(pooled, y, height), row_start(given, y, height)
    for x in range(0, width, DOUBLE):
        to_ratios = (
            _gate_backward(pooled, start + x, 0, numerators, denominators, load(given, given_row + x, DOUBLE)),
            _gate_backward(pooled, start + x, 1, numerators, denominators, load(given, given_row + stride + x, DOUBLE)),
            _gate_backward(
                pooled, start + x, 2, numerators, denominators, load(given, given_row + 2 * stride + x, DOUBLE)
            ),
        )
        for index in range(ACTIVITIES):
            total = splat(np.float32(0), DOUBLE)
            for gate in range(GATES):
                (to_above, from_below), at = to_ratios[gate], gate * (ACTIVITIES + 1) + index
                total = fma(to_above, splat(get(numerators, at), DOUBLE), total)
                total = fma(from_below, splat(-get(denominators, at), DOUBLE), total)
            put(pooled, start + index * stride + x, total)


@inline
def _gate_backward(
    pooled: Array, at: int, gate: int, numerators: Array, denominators: Array, given: Vector
) -> tuple[Vector, Vector]:
    """The gradient of the gate's numerator, and minus that of its denominator."""
    above, below = gating.gate_ratio(pooled, at, gate, numerators, denominators)
    total = magnitude(above) + below
    scaled = given / (total * total)
    return scaled * below, scaled * above


@inner
def _filter_backward(
    given: Array,
    at: int,
    weights: tuple[float, ...],
    spacing: int,
    plane: int,
    y: int,
    size: Size,
    spare: Array,
    out: Array,
) -> None:
    """Backpropagate one row of one plane through a separable filter that has these weights on both axes."""
    height, width = size
    radius = len(weights) // 2
    for x in range(len(spare)):
        put(spare, x, 0)
    for tap in range(len(weights)):
        _add_row(spare, MARGIN + (tap - radius) * spacing, given, at, width, weights[tap])
    for tap in range(len(weights)):
        to = row_start(out, y + (tap - radius) * spacing, height) + plane * out.shape[2] - MARGIN
        _add_row(out, to, spare, 0, MARGIN + width + radius * spacing, weights[tap])


@inline
def _signed(value: Vector, by: Vector) -> Vector:
    return where_less(by, every(0), every(0) - value, where_less(every(0), by, value, every(0)))


@inner
def _measures_backward(source: Array, five: Five, given: Array, at: int, width: int, parts: Array, out: Array) -> None:
    """Backpropagate through the measures of one row of one plane, along one axis. `five` locates their inputs."""
    stride, zero, three = source.shape[2], every(0), every(3)
    for x in range(0, width, LANES):
        a, b, c, d, e = gating.load_five(source, five, x)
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


@inner
def _repair(model: Model, index: int, source: Array, gates: Array, before: Array, size: Size, out: Array) -> None:
    for y in range(size.height):
        repair.repair_row(step_of(model, index, source, gates, before), y, size, out)


@inner
def _repair_backward(
    model: Model,
    index: int,
    source: Array,
    gates: Array,
    before: Array,
    size: Size,
    gradients: StepGradients,
    parts: Array,
) -> None:
    for y in range(size.height):
        _step_backward(step_of(model, index, source, gates, before), gradients, y, size, parts)


@kernel
def _image_backward(gradient: Array, image: Input, model: Model, result: Array) -> None:
    (_, height, width), numerators, denominators = result.shape, model.numerators, model.denominators
    size, count, stride = Size(height, width), len(model.spacings), stride_for(width)
    source = np.zeros((height, SOURCE_PLANES, stride), np.float32)
    to_source = np.zeros((height, SOURCE_PLANES, stride), np.float32)
    pooled = np.zeros((height, ACTIVITIES, stride), np.float32)
    other = np.zeros((height, ACTIVITIES, stride), np.float32)
    gates, to_gates = np.zeros((height, GATES, stride), np.float32), np.zeros((height, GATES, stride), np.float32)
    chromas = [np.zeros((height, 2, stride), np.float32) if index else source for index in range(count)]
    history, sums = np.zeros((HISTORY, ACTIVITIES * stride), np.float32), np.zeros((1, ACTIVITIES, stride), np.float32)
    spare, parts = np.zeros(stride, np.float32), np.zeros(9 * 4 * stride, np.float32)
    given = np.zeros((height, LINE, stride), np.float32)

    for y in range(height):
        read_row(image, y, 0, size, source)
        for part in range(LINE):
            for x in range(width):
                given[y, part, MARGIN + x] = gradient[part, y, x]
    for y in range(height + POOLING_DELAY):
        if y < height:
            gating.blur(source, y, size, sums)
        gating.measure_and_pool_down(source, y, size, history, sums)
        if y >= POOLING_DELAY:
            gating.pool_across(sums, y - POOLING_DELAY, size, other[:1], pooled)
            gating.gate(pooled, y - POOLING_DELAY, size, numerators, denominators, gates)
    for index in range(count - 1):
        _repair(model, index, source, gates, chromas[index], size, chromas[index + 1])

    for index in range(count - 1, -1, -1):
        to_chroma = np.zeros((height, 2, stride), np.float32) if index else to_source
        gradients = StepGradients(to_source, to_gates, to_chroma, given)
        _repair_backward(model, index, source, gates, chromas[index], size, gradients, parts)
        given = to_chroma
    for y in range(height):
        _gates_backward(pooled, y, size, numerators, denominators, to_gates)
        pooled[y, :, :MARGIN], pooled[y, :, MARGIN + width :] = 0, 0
    for index in range(len(POOLING) - 1, -1, -1):
        other.fill(0)
        for y in range(height):
            for plane in range(ACTIVITIES):
                at = row_start(pooled, y, height) + plane * stride
                _filter_backward(pooled, at, (1.0, 1.0, 1.0), POOLING[index], plane, y, size, spare, other)
        for y in range(height):
            _fold_margins(other, row_start(other, y, height), ACTIVITIES, width)
        pooled, other = other, pooled
    for y in range(height):
        rows = gating.five_rows(source, y, height)
        _fold_margins(to_source, rows[2] + SOFT * stride, 1, width)
        _filter_backward(to_source, rows[2] + SOFT * stride, BINOMIAL, 1, LUMA, y, size, spare, to_source)
        for plane in range(3):
            at, move = row_start(pooled, y, height) + (3 * stride if plane else 0), plane * stride
            down = rows[0] + move, rows[1] + move, rows[2] + move, rows[3] + move, rows[4] + move
            for five in (gating.five_across(down[2]), down):
                _measures_backward(source, five, pooled, at, width, parts, to_source)
    for y in range(height):
        _fold_margins(to_source, row_start(to_source, y, height), 3, width)
        for plane in range(3):
            for x in range(width):
                result[plane, y, x] = to_source[y, plane, MARGIN + x]


def _images_backward(gradient: Tensor, planes: Tensor, model: Model) -> tuple[Tensor]:
    given, images = as_array(gradient), as_array(planes)
    results = np.empty_like(images)
    for_bands(lambda at, _: _image_backward(given[at], Input(images[at]), model, results[at]), len(images), 1)
    return (torch.from_numpy(results),)


def lines_backward(gradient: Tensor, planes: Tensor, model: Model) -> tuple[Tensor, ...]:
    """Return the gradient of `planes`, given the gradient of `fit_lines(planes, model)`."""
    return in_strips(
        partial(_images_backward, model=model), ACTIVITY_REACH + int(model.spacings[1:].sum()), gradient, planes
    )
