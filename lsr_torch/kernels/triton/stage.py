"""One stage of the cascade in one kernel: from the images to each cell's window of corrections."""

import triton
import triton.language as tl

from lsr_torch.kernels.triton.launch import kernel
from lsr_torch.kernels.triton.padded_planes import PADDING
from lsr_torch.kernels.triton.slots import cell_in
from lsr_torch.kernels.triton.structure import TERMS, Pose, describe
from lsr_torch.kernels.triton.trees import quantise, walk
from lsr_torch.stages import fixed_point, spec

CARRY_CELL, CARRY_WINDOW = tl.constexpr(spec.CARRY_CELL), tl.constexpr(spec.CARRY_WINDOW)
# This many rows of a matrix product are computed at once. It is the fewest that `tl.dot` accepts.
CHUNK = tl.constexpr(16)
TREES_AT_ONCE = tl.constexpr(4)
PLANE_ONE, VALUE_ONE = tl.constexpr(2.0**fixed_point.PLANE_BITS), tl.constexpr(2.0**fixed_point.VALUE_BITS)
INT16_MAX = tl.constexpr(float(fixed_point.INT16_MAX))
WHOLE = tl.constexpr(1.5 * 2**23)  # A float of this size has no fraction, so adding it rounds.


@triton.jit
def fixed(values: tl.tensor, ONE: tl.constexpr) -> tl.tensor:
    """`fixed_point.fixed`."""
    return (tl.minimum(tl.maximum(values * ONE, -INT16_MAX - 1), INT16_MAX) + WHOLE - WHOLE) * (1 / ONE)


@triton.jit
def fixed_half_up(values: tl.tensor) -> tl.tensor:
    """`fixed_point.fixed_half_up`."""
    return tl.floor(values * PLANE_ONE + 0.5) * (1 / PLANE_ONE)


@triton.jit
def _posed(index: tl.tensor, pose: Pose, stride: tl.tensor, SIDE: tl.constexpr) -> tl.tensor:
    """Return (indices, cells): how far from a window's corner each pixel of the posed window comes from."""
    down, across = (index // SIDE)[:, None], (index % SIDE)[:, None]
    row, column = tl.where(pose.transposed[None, :], across, down), tl.where(pose.transposed[None, :], down, across)
    row = tl.where(pose.flip_rows[None, :], SIDE - 1 - row, row)
    return row * stride + tl.where(pose.flip_columns[None, :], SIDE - 1 - column, column)


@triton.jit
def _project(
    total: tl.tensor,
    corner: tl.tensor,
    stride: tl.tensor,
    level: tl.tensor,
    pose: Pose,
    basis: tl.tensor,
    SIDE: tl.constexpr,
    COEFFICIENTS: tl.constexpr,
) -> tl.tensor:
    """Add the posed windows, less `level`, times their rows of the basis to the (coefficients, cells) `total`."""
    coefficient = tl.arange(0, total.shape[0])[:, None]
    for first in range(0, SIDE * SIDE, CHUNK):
        tap = first + tl.arange(0, CHUNK)
        pixels = tl.load(corner[None, :] + _posed(tl.minimum(tap, SIDE * SIDE - 1), pose, stride, SIDE))
        exists = (tap[None, :] < SIDE * SIDE) & (coefficient < COEFFICIENTS)
        weights = tl.load(basis + tap[None, :] * COEFFICIENTS + coefficient, exists, 0.0)
        total = tl.dot(weights, pixels - level[None, :], total, input_precision="ieee")
    return total


@triton.jit
def _apply_leaves(
    leaves: tl.tensor,
    reached: tl.tensor,
    values: tl.tensor,
    components: tl.tensor,
    COEFFICIENTS: tl.constexpr,
    COMPONENTS: tl.constexpr,
    TREES: tl.constexpr,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    """Fill the (COMPONENTS, BLOCK) `components`, from each cell's summed leaves and its row of `values`.

    The int8 leaves are read four per word. After an offset makes them unsigned, one 32-bit addition sums two of them,
    in 16 bits each.
    """
    WORDS: tl.constexpr = COMPONENTS // 4
    coefficient = tl.arange(0, triton.next_power_of_2(COEFFICIENTS))[None, :, None]
    word = tl.arange(0, triton.next_power_of_2(WORDS))[None, None, :]
    exists = (coefficient < COEFFICIENTS) & (word < WORDS)
    for first in range(0, BLOCK, GROUP):
        cell = first + tl.arange(0, GROUP)[:, None, None]
        even = tl.zeros([GROUP, coefficient.shape[1], word.shape[2]], tl.uint32)
        odd = tl.zeros(even.shape, tl.uint32)
        for tree in tl.range(TREES, loop_unroll_factor=TREES_AT_ONCE):  # Unrolled, so that the loads overlap.
            leaf = tl.load(reached + tree * BLOCK + cell)
            # A flat cell reads nothing, and so gets zeros.
            packed = tl.load(leaves + (leaf * COEFFICIENTS + coefficient) * WORDS + word, exists & (leaf >= 0), 0)
            unsigned = packed.to(tl.uint32) ^ 0x80808080
            even += unsigned & 0x00FF00FF
            odd += (unsigned >> 8) & 0x00FF00FF
        value = tl.load(values + cell * COEFFICIENTS + coefficient, coefficient < COEFFICIENTS, 0.0)
        sums = even & 0xFFFF, odd & 0xFFFF, even >> 16, odd >> 16
        for byte in tl.static_range(4):
            weights = (sums[byte].to(tl.int32) - 128 * TREES).to(tl.float32)
            component = tl.sum(weights * value, 1, keep_dims=True)
            tl.store(components + (4 * word + byte) * BLOCK + cell, component, word < WORDS)


@triton.jit
def _decode(
    predicted: tl.tensor,
    decoder: tl.tensor,
    pose: Pose,
    targets: tl.tensor,
    stored: tl.tensor,
    slots: tl.tensor,
    done: tl.tensor,
    SIDE: tl.constexpr,
    WRITTEN: tl.constexpr,
    COMPONENTS: tl.constexpr,
    FIXED: tl.constexpr,
) -> None:
    """Decode one window, undo its pose, and store it after the `done` pixels of the earlier windows."""
    component = tl.arange(0, predicted.shape[0])[None, :]
    for first in range(0, SIDE * SIDE, CHUNK):
        pixel = first + tl.arange(0, CHUNK)
        exists = pixel[:, None] < SIDE * SIDE
        shapes = decoder + component * WRITTEN + done + pixel[:, None]
        window = tl.dot(tl.load(shapes, exists & (component < COMPONENTS), 0.0), predicted, input_precision="ieee")
        if FIXED:
            window = fixed_half_up(window)
        row = (done + _posed(pixel, pose, SIDE, SIDE)).to(tl.int64)
        tl.store(targets[None, :] + row * slots, window, exists & stored[None, :])


@kernel
def predict(
    lr: tl.tensor,
    estimate: tl.tensor,
    carry: tl.tensor,
    tensors: tl.tensor,
    basis: tl.tensor,
    centre: tl.tensor,
    spread: tl.tensor,
    nodes: tl.tensor,
    leaves: tl.tensor,
    steps: tl.tensor,
    decoder: tl.tensor,
    codes: tl.tensor,
    values: tl.tensor,
    reached: tl.tensor,
    components: tl.tensor,
    windows: tl.tensor,
    height: int,
    width: int,
    lattice: int,
    slots: int,
    least_contrast: float,
    SCALE: tl.constexpr,
    CARRY: tl.constexpr,
    FIXED: tl.constexpr,
    LR_WINDOW: tl.constexpr,
    INPUT_SIDE: tl.constexpr,
    OUTPUT_SIDE: tl.constexpr,
    COEFFICIENTS: tl.constexpr,
    COMPONENTS: tl.constexpr,
    TREES: tl.constexpr,
    DEPTH: tl.constexpr,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
) -> None:
    """Fill the (pixels written, slots) `windows`, for the lattice's cells in the image and in the ring around it.

    `codes`, `values`, `reached` and `components` are scratch, with a part for each program. Its threads split each
    step's work differently, so a barrier stands between the step that writes a part and the step that reads it.
    """
    program, lane = tl.program_id(0), tl.arange(0, BLOCK)
    codes += program * (COEFFICIENTS + TERMS) * BLOCK
    values += program * COEFFICIENTS * BLOCK
    reached += program * TREES * BLOCK
    components += program * COMPONENTS * BLOCK
    stride = width + 2 * PADDING
    coefficient = tl.arange(0, triton.next_power_of_2(COEFFICIENTS))[:, None]
    used = coefficient < COEFFICIENTS
    component = tl.arange(0, CHUNK * triton.cdiv(COMPONENTS, CHUNK))

    for first in range(program * BLOCK, slots, tl.num_programs(0) * BLOCK):
        # Lanes past the end repeat the last cell, and store nothing.
        slot = tl.minimum(first + lane, slots - 1)
        y, x = cell_in(slot, lattice, width)
        y, x = y + PADDING - 1, x + PADDING - 1
        at, size = y * stride + x, (height + 2 * PADDING) * stride
        pose, sign, contrast, terms = describe(lr + at, tensors + at, stride, size)
        for feature in tl.static_range(COEFFICIENTS, COEFFICIENTS + TERMS):
            coded = quantise(terms[feature - COEFFICIENTS], tl.load(centre + feature), tl.load(spread + feature))
            tl.store(codes + feature * BLOCK + lane, coded)

        level = tl.load(lr + at)
        total = tl.zeros([coefficient.shape[0], BLOCK], tl.float32)
        corner = lr + at - (stride + 1) * (LR_WINDOW // 2)
        total = _project(total, corner, stride, level, pose, basis, LR_WINDOW, COEFFICIENTS)
        corner = estimate + (y * stride * SCALE + x) * SCALE - (INPUT_SIDE - SCALE) // 2 * (stride * SCALE + 1)
        rest = basis + LR_WINDOW * LR_WINDOW * COEFFICIENTS
        total = _project(total, corner, stride * SCALE, level, pose, rest, INPUT_SIDE, COEFFICIENTS)
        rest += INPUT_SIDE * INPUT_SIDE * COEFFICIENTS
        line = stride * CARRY_CELL
        corner = carry + (y * line + x) * CARRY_CELL - (CARRY_WINDOW - CARRY_CELL) // 2 * (line + 1)
        for _ in tl.static_range(CARRY):
            total = _project(total, corner, line, tl.zeros_like(level), pose, rest, CARRY_WINDOW, COEFFICIENTS)
            corner += size * CARRY_CELL * CARRY_CELL
            rest += CARRY_WINDOW * CARRY_WINDOW * COEFFICIENTS
        # A leaf is linear, so the sign would cancel in the window. Only the codes need it.
        mean, deviation = tl.load(centre + coefficient, used, 0.0), tl.load(spread + coefficient, used, 1.0)
        code = quantise(total * (sign / contrast)[None, :], mean, deviation)
        tl.store(codes + coefficient * BLOCK + lane[None, :], code, used)
        scaled = total * tl.load(steps + coefficient, used, 0.0)
        if FIXED:
            scaled = fixed(scaled, VALUE_ONE)
        tl.store(values + lane[None, :] * COEFFICIENTS + coefficient, scaled, used)
        tl.debug_barrier()

        for trees_done in range(0, TREES, TREES_AT_ONCE):
            tree = trees_done + tl.arange(0, TREES_AT_ONCE)[:, None]
            roots = nodes + tl.minimum(tree, TREES - 1) * (2**DEPTH - 1)
            leaf = tree * 2**DEPTH + walk(tl.broadcast_to(roots, TREES_AT_ONCE, BLOCK), codes, DEPTH, BLOCK)
            leaf = tl.where(contrast[None, :] > least_contrast, leaf, -1)
            tl.store(reached + tree * BLOCK + lane[None, :], leaf, tree < TREES)
        tl.debug_barrier()

        _apply_leaves(leaves, reached, values, components, COEFFICIENTS, COMPONENTS, TREES, BLOCK, GROUP)
        tl.debug_barrier()

        predicted = tl.load(components + component[:, None] * BLOCK + lane[None, :], component[:, None] < COMPONENTS, 0)
        if FIXED:
            predicted = fixed(predicted, PLANE_ONE)
        AREA: tl.constexpr = OUTPUT_SIDE * OUTPUT_SIDE
        WRITTEN: tl.constexpr = AREA + CARRY * CARRY_WINDOW * CARRY_WINDOW
        targets, stored = windows + slot, first + lane < slots
        _decode(predicted, decoder, pose, targets, stored, slots, 0, OUTPUT_SIDE, WRITTEN, COMPONENTS, FIXED)
        for plane in tl.static_range(CARRY):
            done = AREA + plane * CARRY_WINDOW * CARRY_WINDOW
            _decode(predicted, decoder, pose, targets, stored, slots, done, CARRY_WINDOW, WRITTEN, COMPONENTS, FIXED)
