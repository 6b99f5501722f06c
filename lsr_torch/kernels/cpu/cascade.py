"""The cascade. Each stage first predicts every cell's components, then adds their windows to the estimate."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lsr_torch.features.cells import LR_WINDOW, PADDING, least_contrast, posed_offsets
from lsr_torch.features.quantiser import MIDDLE_CODE
from lsr_torch.features.structure import STRUCTURE_REACH, TERMS
from lsr_torch.imaging.poses import POSES, pose_orders
from lsr_torch.kernels.cpu import structure
from lsr_torch.kernels.cpu.jit import inline, inner, kernel
from lsr_torch.kernels.cpu.linear_leaves import CODE_STRIDE, WALKERS, apply_leaves, walk
from lsr_torch.kernels.cpu.projection import project
from lsr_torch.kernels.cpu.simd import convert, fma, get, load, magnitude, put, splat
from lsr_torch.kernels.cpu.threads import for_bands
from lsr_torch.kernels.tables import StageTables

BAND = 32
LANES = 16
RUN = 64  # Cells that go through the start filter together.
BATCH = 192  # Cells that go through a stage's steps together, so that their values stay in the first cache.
FLAT = -1
Array = np.ndarray


@kernel
def _mirror(image: Array, height: int, width: int, margin: int) -> None:
    """Fill the margin around the `height` x `width` middle of `image`, as `pad_symmetric` does."""
    for step in range(margin):
        for y in range(margin, margin + height):
            image[y, margin - 1 - step] = image[y, margin + step]
            image[y, margin + width + step] = image[y, margin + width - 1 - step]
    for step in range(margin):
        for x in range(width + 2 * margin):
            image[margin - 1 - step, x] = image[margin + step, x]
            image[margin + height + step, x] = image[margin + height - 1 - step, x]


@kernel
def _start_band(top: int, bottom: int, lr: Array, width: int, filters: Array, scale: int, estimate: Array) -> None:
    size, stride = filters.shape[-1], lr.shape[1]
    run = np.empty(RUN, np.float32)
    for y in range(top + PADDING, bottom + PADDING):
        for x in range(PADDING, width + PADDING, RUN):
            for phase in range(scale * scale):
                total = splat(np.float32(0), RUN)
                for row in range(size):
                    at, tap = (y + row - size // 2) * stride + x - size // 2, (phase * size + row) * size
                    for column in range(size):
                        total = fma(load(lr, at + column, RUN), splat(get(filters, tap + column), RUN), total)
                put(run, 0, total)
                at = (y * scale + phase // scale) * estimate.shape[1] + x * scale + phase % scale
                for cell in range(min(RUN, width + PADDING - x)):
                    put(estimate, at + cell * scale, get(run, cell))


@inline
def _quantise(value: Any, centre: Any, spread: Any) -> Any:
    offset = value - centre
    middle = splat(np.float32(MIDDLE_CODE), LANES)
    return fma(offset / (magnitude(offset) + spread), middle, middle + splat(np.float32(0.5), LANES))


@inner
def _encode_terms(terms: Array, centre: Array, spread: Array, words: Array) -> None:
    """Code a row's terms, four to a little-endian word, so that a cell's codes take few moves to collect."""
    stride = terms.shape[1]
    for word in range(len(words)):
        for x in range(0, stride - LANES + 1, LANES):
            packed = splat(np.int32(0), LANES)
            for term in range(4 * word + 3, 4 * word - 1, -1):
                mean, deviation = splat(get(centre, term), LANES), splat(get(spread, term), LANES)
                code = convert(_quantise(load(terms, term * stride + x, LANES), mean, deviation), np.int32)
                packed = packed * splat(np.int32(256), LANES) + code
            put(words, word * stride + x, packed)


@inner
def _encode(values: Array, count: int, gains: Array, centre: Array, spread: Array, steps: Array, codes: Array) -> None:
    """Code the coefficients, then put them in the leaves' units. A leaf is linear, so only the codes need the sign."""
    size = values.shape[1]
    for at in range(0, size, LANES):
        mean, deviation, step = load(centre, at, LANES), load(spread, at, LANES), load(steps, at, LANES)
        for cell in range(count):
            value = load(values, cell * size + at, LANES)
            code = _quantise(value * splat(get(gains, cell), LANES), mean, deviation)
            put(codes, cell * CODE_STRIDE + at, convert(code, np.uint8))
            put(values, cell * size + at, value * step)


@kernel
def _predict_band(
    top: int,
    bottom: int,
    images: tuple[Array, Array],
    offsets: tuple[Array, Array],
    scale: int,
    flat: float,
    tables: tuple[Array, ...],
    components: Array,
    cell_poses: Array,
) -> None:
    """Fill these rows of `components` and `cell_poses`, which cover the image and one ring of cells around it."""
    lr, estimate = images
    basis, centre, spread, features, thresholds, leaves, steps = tables
    stride, size, (trees, nodes) = lr.shape[1], basis.shape[1], features.shape[1:]
    width = cell_poses.shape[1]
    first, last = STRUCTURE_REACH, STRUCTURE_REACH + width

    fine, middle = (
        np.zeros((bottom - top + 4, 3, stride), np.float32),
        np.zeros((bottom - top + 4, 3, stride), np.float32),
    )
    products = np.zeros((3, estimate.shape[1]), np.float32)
    for row in range(len(fine)):
        structure.cell_tensors(estimate, top + first - 2 + row, last + first, scale, products, fine[row])
    structure.smooth_tensors(fine, middle)

    terms, term_words = np.zeros((TERMS, stride), np.float32), np.zeros((TERMS // 4, stride), np.int32)
    row_poses, busy = np.zeros(stride, np.int32), np.zeros(stride, np.int64)
    members, counts = np.zeros((POSES, BATCH), np.int64), np.zeros(POSES, np.int64)
    corners, places = np.zeros((2, BATCH), np.int64), np.zeros(BATCH, np.int64)
    gains, coefficients = np.zeros(BATCH, np.float32), np.zeros((BATCH, size), np.float32)
    codes = np.zeros((BATCH, CODE_STRIDE), np.uint8)
    code_words = codes.view(np.int32)
    reached, summed = np.zeros((trees, BATCH + WALKERS), np.int32), np.zeros(leaves[0, 0, 0].size, np.int16)
    count = 0
    for row in range(top, bottom):
        y = row + first
        structure.describe_row(lr, y, first, last, fine, middle, row - top + 2, terms, row_poses)
        _encode_terms(terms, centre[size:], spread[size:], term_words)
        found = 0
        for x in range(first, last):  # Without branches, which flat and busy cells in turn would mispredict.
            is_busy = get(terms, x) > flat
            put(cell_poses, row * width + x - first, get(row_poses, x) & (POSES - 1) | FLAT * (not is_busy))
            put(busy, found, x)
            found += is_busy
        # The last row goes round once more, to finish the cells that still wait.
        for index in range(found + (row == bottom - 1)):
            if index < found:
                x = get(busy, index)
                pose = get(row_poses, x) & (POSES - 1)
                put(members, pose * BATCH + get(counts, pose), count)
                put(counts, pose, get(counts, pose) + 1)
                put(gains, count, np.float32(1 - 2 * (get(row_poses, x) >= POSES)) / get(terms, x))
                put(corners, count, y * stride + x)
                put(corners, BATCH + count, (y * estimate.shape[1] + x) * scale)
                put(places, count, row * width + x - first)
                for word in range(TERMS // 4):
                    put(code_words, ((count * CODE_STRIDE + size) >> 2) + word, get(term_words, word * stride + x))
                count += 1
            if count == BATCH or index == found:
                project(images, offsets, corners, members, counts, basis, coefficients)
                _encode(coefficients, count, gains, centre, spread, steps, codes)
                for tree in range(trees):
                    walk(codes, count, features[0, tree], thresholds[0, tree], tree * (nodes + 1), reached[tree])
                apply_leaves(coefficients, count, reached, leaves, summed, components, places)
                counts[:] = count = 0


@inline
def _decode(components: Array, start: int, decoders: Array, pose: int, size: int, area: int, window: Array) -> None:
    for at in range(0, area, LANES):
        total = splat(np.float32(0), LANES)
        for index in range(size):
            weight = splat(get(components, start + index), LANES)
            total = fma(load(decoders, (pose * size + index) * area + at, LANES), weight, total)
        put(window, at, total)


@inline
def _add_window(window: Array, side: int, first: int, last: int, estimate: Array, corner: int) -> None:
    for row in range(first, last):
        at = corner + row * estimate.shape[1]
        # Pairs, since a wider load could not take its value from the neighbouring window's stores.
        for column in range(0, side - 1, 2):
            put(estimate, at + column, load(estimate, at + column, 2) + load(window, row * side + column, 2))
        if side % 2:
            put(estimate, at + side - 1, get(estimate, at + side - 1) + get(window, (row + 1) * side - 1))


@kernel
def _blend_band(
    top: int, bottom: int, components: Array, poses: Array, decoders: Array, side: int, scale: int, estimate: Array
) -> None:
    """Add the windows that touch these rows of the image, in an order that does not depend on the band."""
    size, width, stride = decoders.shape[1], poses.shape[1], estimate.shape[1]
    overlap = (side - scale) // 2
    window = np.empty(decoders.shape[2], np.float32)
    for y in range(top, bottom + 2):
        corner = (y + STRUCTURE_REACH) * scale - overlap
        first, last = max((top + PADDING) * scale - corner, 0), min((bottom + PADDING) * scale - corner, side)
        for x in range(width):
            pose, at = get(poses, y * width + x), corner * stride + (x + STRUCTURE_REACH) * scale - overlap
            if pose == FLAT:
                continue
            if side == 4 and size == 8 and last - first == 4:  # As constants, the usual sizes at x2 unroll.
                _decode(components, (y * width + x) * 8, decoders, pose, 8, 16, window)
                _add_window(window, 4, 0, 4, estimate, at)
            else:
                _decode(components, (y * width + x) * size, decoders, pose, size, len(window), window)
                _add_window(window, side, first, last, estimate, at)


@lru_cache(maxsize=64)
def _offsets(side: int, cell: int, stride: int) -> Array:
    return posed_offsets(side, cell, stride).int().numpy()


@lru_cache
def _unposed_order(side: int) -> Array:
    return pose_orders(side).argsort(1).numpy()


def _decoders(decoder: Tensor) -> Array:
    """Return the decoder for each pose, with the pose undone and the window padded to whole vectors."""
    size, area = decoder.shape
    decoders = np.zeros((POSES, size, -(-area // LANES) * LANES), np.float32)
    decoders[..., :area] = decoder.numpy()[:, _unposed_order(math.isqrt(area))].swapaxes(0, 1)
    return decoders


def run_cascade(lr: Tensor, start: Tensor, stages: list[StageTables], scale: int, flat: float) -> Tensor:
    """`Cascade.forward` on the CPU."""
    count, _, height, width = lr.shape
    margin = PADDING * scale
    # Vectors run past the end of a row, so rows get slack.
    padded = np.zeros((height + 2 * PADDING, width + 2 * PADDING + LANES), np.float32)
    estimate = np.zeros((len(padded) * scale, padded.shape[1] * scale), np.float32)
    poses = np.empty((height + 2, width + 2), np.int8)
    components = np.empty((*poses.shape, max([0, *(len(stage.decoder) for stage in stages)])), np.float32)
    results = np.empty((count, 1, height * scale, width * scale), np.float32)
    for image, result in zip(lr.numpy()[:, 0], results[:, 0], strict=True):
        padded[PADDING:-PADDING, PADDING : PADDING + width] = image
        _mirror(padded, height, width, PADDING)
        for_bands(_start_band, height, BAND, padded, width, start.numpy(), scale, estimate)
        for stage in stages:
            _mirror(estimate, height * scale, width * scale, margin)
            window, side = math.isqrt(len(stage.basis) - LR_WINDOW**2), math.isqrt(stage.decoder.shape[1])
            offsets = (_offsets(LR_WINDOW, 1, padded.shape[1]), _offsets(window, scale, estimate.shape[1]))
            tables = tuple(table.numpy() for table in stage[:-1])
            arguments = ((padded, estimate), offsets, scale, least_contrast(flat), tables, components, poses)
            for_bands(_predict_band, height + 2, BAND, *arguments)
            for_bands(_blend_band, height, 2 * BAND, components, poses, _decoders(stage.decoder), side, scale, estimate)
        result[:] = estimate[margin:-margin, margin : margin + width * scale]
    return torch.from_numpy(results)
