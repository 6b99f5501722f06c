"""One step of `models.chroma`, for one row."""

from typing import NamedTuple

from lsr_torch.imaging.chroma import GATES, SHADE_MARGIN
from lsr_torch.kernels.cpu.chroma.rings import CB, CR, LUMA, SOFT, Size, fill_margins, row_start, rows_around
from lsr_torch.kernels.cpu.chroma.vectors import LANES, Array, Vector, every
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import fma, get, load, put


class Step(NamedTuple):
    """A step's weights, and the rings that it reads."""

    spacing: int
    is_last: bool  # The last step's spacing is 1.
    squares: Array
    weights: Array
    source: Array
    gates: Array
    chroma: Array  # What the step before wrote, or the source.
    cb_plane: int  # Which plane of `chroma` is Cb. The next is Cr.


class Neighbourhood(NamedTuple):
    """Where the 3x3 pixels that a step reads are, for the first pixel of a row."""

    source: Array
    rows: tuple[int, int, int]
    guide: int  # How far the guide lies beyond the luma.
    chroma: Array
    cb_rows: tuple[int, int, int]
    spacing: int


class Pixel(NamedTuple):
    """A pixel's values, or their differences from another's."""

    luma: Vector
    guide: Vector
    cb: Vector
    cr: Vector


class Sum(NamedTuple):
    """A weighted sum of the neighbours' differences."""

    luma: Vector
    cb: Vector
    cr: Vector


class Sums(NamedTuple):
    plain: Sum
    like: Sum  # Weighted by likeness.
    # Weighted by likeness times the guide's difference. Its `luma` is the guide's variance plus the noise.
    moments: Sum


class Terms(NamedTuple):
    """The weight of each term, named and ordered as in the reference."""

    like: Vector
    plain: Vector
    back: Vector
    fit_like: Vector
    fit_plain: Vector
    fit_detail: Vector
    dark: Vector
    light: Vector
    shade_detail: Vector


class Squares(NamedTuple):
    chroma_edge: Vector
    luma_to_chroma: Vector  # The square of a chroma edge over that of a luma edge.
    noise: Vector


@inline
def squares_of(step: Step) -> Squares:
    luma_edge, chroma_edge = get(step.squares, 0), get(step.squares, 1)
    return Squares(every(chroma_edge), every(chroma_edge / luma_edge), every(get(step.squares, 2)))


@inline
def neighbourhood_at(step: Step, y: int, height: int, is_last: bool) -> Neighbourhood:
    stride, spacing = step.source.shape[2], 1 if is_last else step.spacing
    (above, here, below), cb = rows_around(step.chroma, y, spacing, height), step.cb_plane * stride
    rows, guide = rows_around(step.source, y, spacing, height), (LUMA if is_last else SOFT) * stride
    return Neighbourhood(step.source, rows, guide, step.chroma, (above + cb, here + cb, below + cb), spacing)


@inline
def _pixel(neighbourhood: Neighbourhood, row: int, column: int, x: int) -> Pixel:
    x += (column - 1) * neighbourhood.spacing
    source, chroma, luma, cb = (
        neighbourhood.source,
        neighbourhood.chroma,
        neighbourhood.rows[row] + x,
        neighbourhood.cb_rows[row] + x,
    )
    cr, guide = cb + source.shape[2], luma + neighbourhood.guide
    return Pixel(
        load(source, luma, LANES), load(source, guide, LANES), load(chroma, cb, LANES), load(chroma, cr, LANES)
    )


@inline
def differences(neighbourhood: Neighbourhood, row: int, column: int, x: int, pixel: Pixel) -> Pixel:
    other = _pixel(neighbourhood, row, column, x)
    return Pixel(other.luma - pixel.luma, other.guide - pixel.guide, other.cb - pixel.cb, other.cr - pixel.cr)


@inline
def likeness_of(difference: Pixel, squares: Squares) -> Vector:
    luma, _, cb, cr = difference
    chroma = fma(cb, cb, fma(cr, cr, squares.chroma_edge))
    return squares.chroma_edge / fma(luma * luma, squares.luma_to_chroma, chroma)


@inline
def _add_neighbour(sums: Sums, difference: Pixel, squares: Squares) -> Sums:
    (plain, like, moments), (luma, guide, cb, cr), likeness = sums, difference, likeness_of(difference, squares)
    by_guide = likeness * guide
    return Sums(
        Sum(plain.luma + luma, plain.cb + cb, plain.cr + cr),
        Sum(fma(likeness, luma, like.luma), fma(likeness, cb, like.cb), fma(likeness, cr, like.cr)),
        Sum(fma(by_guide, guide, moments.luma), fma(by_guide, cb, moments.cb), fma(by_guide, cr, moments.cr)),
    )


@inline
def _add_sides(sums: Sums, neighbourhood: Neighbourhood, row: int, x: int, pixel: Pixel, squares: Squares) -> Sums:
    sums = _add_neighbour(sums, differences(neighbourhood, row, 0, x, pixel), squares)
    return _add_neighbour(sums, differences(neighbourhood, row, 2, x, pixel), squares)


@inline
def neighbour_sums(neighbourhood: Neighbourhood, x: int, squares: Squares) -> tuple[Pixel, Sums]:
    pixel, zero = (
        _pixel(neighbourhood, 1, 1, x),
        every(-0.0),
    )  # Adding minus zero changes no bit, so the compiler omits it.
    sums = Sums(Sum(zero, zero, zero), Sum(zero, zero, zero), Sum(squares.noise, zero, zero))
    sums = _add_neighbour(
        _add_sides(sums, neighbourhood, 0, x, pixel, squares), differences(neighbourhood, 0, 1, x, pixel), squares
    )
    sums = _add_neighbour(
        _add_sides(sums, neighbourhood, 2, x, pixel, squares), differences(neighbourhood, 2, 1, x, pixel), squares
    )
    return pixel, _add_sides(sums, neighbourhood, 1, x, pixel, squares)


@inline
def gate_weight(weights: Array, term: int, gate: int) -> Vector:
    """What a gate adds to a term's weight. Gate number GATES is the constant."""
    return load(weights, (term * (GATES + 1) + gate) * LANES, LANES)


@inline
def _weight(weights: Array, term: int, gates: tuple[Vector, ...]) -> Vector:
    total = gate_weight(weights, term, GATES)
    for gate in range(GATES):
        total = fma(gate_weight(weights, term, gate), gates[gate], total)
    return total


@inline
def _three_weights(weights: Array, first: int, gates: tuple[Vector, ...]) -> tuple[Vector, ...]:
    return _weight(weights, first, gates), _weight(weights, first + 1, gates), _weight(weights, first + 2, gates)


@inline
def terms_at(step: Step, at: int) -> Terms:
    """`at` is a place in the ring of gates."""
    ring, stride, weights = step.gates, step.source.shape[2], step.weights
    gates = load(ring, at, LANES), load(ring, at + stride, LANES), load(ring, at + 2 * stride, LANES)
    terms = _three_weights(weights, 0, gates) + _three_weights(weights, 3, gates) + _three_weights(weights, 6, gates)
    return Terms(*terms)


@inline
def factors(w: Terms, pixel: Pixel, sums: Sums) -> tuple[Vector, Vector, Vector]:
    """Return what Cb and Cr share: 1 / variance, the shading per unit of chroma, and the covariance's weight."""
    precision = every(1) / sums.moments.luma
    shading = w.dark / (pixel.guide + every(SHADE_MARGIN)) - w.light / (every(1 + SHADE_MARGIN) - pixel.guide)
    return precision, shading, fma(w.fit_like, sums.like.luma, w.fit_plain * sums.plain.luma) * precision


@inline
def _step_row(step: Step, y: int, size: Size, is_last: bool, out: Array) -> None:
    neighbourhood, squares, stride = (
        neighbourhood_at(step, y, size.height, is_last),
        squares_of(step),
        step.source.shape[2],
    )
    gate_row, to = row_start(step.gates, y, size.height), row_start(out, y, size.height)
    for x in range(0, size.width, LANES):
        pixel, sums = neighbour_sums(neighbourhood, x, squares)
        w = terms_at(step, gate_row + x)
        precision, shading, fit = factors(w, pixel, sums)
        detail = every(0) - pixel.luma if is_last else pixel.luma - pixel.guide
        for plane in (CB, CR):
            value, moment = pixel[1 + plane], sums.moments[plane]
            back = load(step.source, neighbourhood.rows[1] + plane * stride + x, LANES) - value
            better = fma(w.like, sums.like[plane], fma(w.plain, sums.plain[plane], fma(w.back, back, value)))
            better = fma(moment, fit, fma(value, shading * sums.like.luma, better))
            slope = fma(moment, w.fit_detail * precision, value * (shading * w.shade_detail))
            put(out, to + (plane - CB) * stride + x, fma(slope, detail, better))
            if is_last:
                put(out, to + (plane - CB + 2) * stride + x, slope)


@inner
def repair_row(step: Step, y: int, size: Size, out: Array) -> None:
    """Write row `y` of the better chroma, for any step but the last."""
    _step_row(step, y, size, False, out)
    fill_margins(out, row_start(out, y, size.height), 2, size.width)


@inner
def lines_row(step: Step, y: int, size: Size, out: Array) -> None:
    """Write row `y` of the lines. This is specialised for the last step, whose guide is the luma itself."""
    _step_row(step, y, size, True, out)
