"""Sharing a batch of images among threads. Each takes strips of rows, and recomputes a few rows at their edges."""

import threading
from functools import lru_cache
from itertools import pairwise

import numpy as np

from lsr_torch.imaging.colour import WHITE
from lsr_torch.kernels.cpu.cascade.integers.packed import PackedCascade
from lsr_torch.kernels.cpu.cascade.integers.row_buffer import Geometry, RowBuffer, geometry_for
from lsr_torch.kernels.cpu.cascade.integers.stream import END, FRONT, Scratch, Strip, Trace, rows_held, stream
from lsr_torch.kernels.cpu.cascade.memory import Memory, pooled_memory
from lsr_torch.kernels.cpu.jit import kernel
from lsr_torch.kernels.cpu.simd import get, put
from lsr_torch.kernels.cpu.threads import for_bands, thread_count
from lsr_torch.stages.lattices import PERIOD
from lsr_torch.stages.spec import PADDING, CascadeSpec

Array = np.ndarray

# A band has about this many cells. With fewer, each stage's leaves would be fetched into the cache more often.
_BAND_CELLS = 2**13
_MIN_BAND, _MAX_BAND = 4, 64
_MIN_CELLS_PER_THREAD = 2**12
# A row's cost is estimated from cells this far apart, in units of one visit. _FIXED_WORK is the cost of the work that
# every cell needs, even a flat one.
_SAMPLE_STEP = 16
_FIXED_WORK = 0.6
_GRADIENT_BINS = 64


@kernel
def _add_up_work(images: Array, stages: Array, work_at: Array, done: Array) -> None:
    """Fill `done` with the cumulative cost of the rows of all the images. `work_at` is scratch, indexed by gradient."""
    (_, height, width), total = images.shape, 0.0
    for gradient in range(len(work_at)):
        quarters = 0
        for index in range(len(stages)):
            if gradient > stages[index].least_contrast * WHITE - 0.5:
                for bit in range(PERIOD**2):
                    quarters += stages[index].lattice >> bit & 1
        put(work_at, gradient, _FIXED_WORK + quarters / PERIOD**2)
    for row in range(len(done)):
        below = width * (row % height < height - 1)
        for at in range(row * width + row * 7 % _SAMPLE_STEP, (row + 1) * width - 1, _SAMPLE_STEP):
            steepness = (
                abs(get(images, at + 1) - get(images, at)) + abs(get(images, at + below) - get(images, at))
            ) * WHITE
            total += get(work_at, int(steepness) if steepness < len(work_at) else len(work_at) - 1)
        total += _FIXED_WORK
        put(done, row, total)


def _even_cuts(images: Array, model: PackedCascade, parts: int) -> list[int]:
    """Cut the rows of all the images into runs of about equal work, judging which cells are flat by their gradient."""
    done = np.empty(images.shape[0] * images.shape[1])
    if parts > 1:
        _add_up_work(images, model.stages, np.empty(_GRADIENT_BINS), done)
    return [0, *(int(done.searchsorted(done[-1] * part / parts)) for part in range(1, parts)), len(done)]


def band_rows(width: int) -> int:
    return min(max(_BAND_CELLS // width, _MIN_BAND), _MAX_BAND)


@lru_cache(maxsize=256)
def _rows_visited(spec: CascadeSpec, first: int, last: int, height: int) -> Array:
    return np.array([(rows.start, rows.stop) for rows in spec.rows_visited(first, last, height)], np.int64)


@lru_cache(maxsize=16)
def _overhangs(spec: CascadeSpec) -> Array:
    far = PERIOD * (spec.reach + 1)  # A row this far down is not affected by either edge of an image twice as tall.
    return np.stack([_rows_visited(spec, 0, last, 2 * far)[:, 1] - last for last in range(far, far + PERIOD)])


def run_claim(
    images: Array, claim: Array, model: PackedCascade, spec: CascadeSpec, memory: Memory, output: Array, trace: Trace
) -> RowBuffer:
    """Fill a claim's rows of the output on this thread. Return the row buffer, which holds the last of those rows."""
    _, height, width = images.shape
    band = band_rows(width)

    def make_room() -> tuple[RowBuffer, Scratch, Geometry, Array]:
        held = rows_held(model, band)
        # With twice the rows that are needed, the buffer seldom has to slide.
        buffer = RowBuffer.in_memory(memory, min(2 * held, held + height), width, spec.stages[0])
        scratch, geometry = Scratch.in_memory(memory, buffer, model, spec), geometry_for(height, width, spec.stages[0])
        return buffer, scratch, geometry, _overhangs(spec)

    buffer, scratch, geometry, overhangs = memory.reuse((spec, height, width, band), make_room)
    row = int(claim[FRONT])
    while row < (end := int(claim[END])):
        image, first = divmod(row, height)
        last = min(end - image * height, height)
        strip = Strip(image, first, last, _rows_visited(spec, first, last, height), overhangs, claim)
        stream(images[image], strip, band, geometry, model, buffer, scratch, output[image], trace)
        row = claim[FRONT] = image * height + last
    return buffer


def _steal_rows(claims: Array, own: Array, repeated: int) -> bool:
    """Steal two thirds of the rows that the slowest thread has left, unless there are no more than `repeated`."""
    front, end = (slowest := claims[(claims[:, END] - claims[:, FRONT]).argmax()]).tolist()
    if end - front <= repeated:
        return False
    slowest[END] = cut = (2 * front + end) // 3
    own[:] = cut, end
    return True


def enlarge(images: Array, model: PackedCascade, spec: CascadeSpec, output: Array, trace: Trace) -> None:
    """Enlarge contiguous (N, H, W) images into (N, sH, sW)."""
    count, height, _ = images.shape
    # About this many rows are computed twice at each cut, so a shorter strip would mostly repeat its neighbours' work.
    repeated = int(_overhangs(spec).max()) + PADDING
    most = min(images.size // _MIN_CELLS_PER_THREAD, count * max(height // repeated, 1))
    parts, lock = max(min(thread_count(), most), 1), threading.Lock()
    claims = np.array(list(pairwise(_even_cuts(images, model, parts))), np.int64)

    def run(part: int, _: int) -> None:
        with pooled_memory() as memory:
            more = True
            while more:  # Cores are seldom equally fast, so a thread that finishes steals work from another.
                run_claim(images, claims[part], model, spec, memory, output, trace)
                with lock:
                    more = _steal_rows(claims, claims[part], repeated)

    for_bands(run, parts, 1)
