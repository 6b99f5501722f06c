"""The conversions of `imaging.chroma`, for a vector of pixels or a row of them."""

from typing import NamedTuple

import numpy as np

from lsr_torch.imaging.chroma import PIXEL_BOUND, TINY
from lsr_torch.imaging.colour import (
    CB_FROM_GREEN,
    CB_TO_BLUE,
    CR_FROM_GREEN,
    CR_TO_RED,
    LUMA_FLOOR,
    LUMA_SPAN,
    LUMA_WEIGHTS,
)
from lsr_torch.kernels.cpu.chroma.enlarging import Down, chroma_at, enlarged
from lsr_torch.kernels.cpu.chroma.vectors import (
    LANES,
    Array,
    Vector,
    any_less,
    every,
    in_unit,
    least,
    load_up_to,
    most,
    put_up_to,
)
from lsr_torch.kernels.cpu.jit import inline, inner
from lsr_torch.kernels.cpu.simd import fma, magnitude, where_less


class Colour(NamedTuple):
    red: Vector
    green: Vector
    blue: Vector


class RgbOutput(NamedTuple):
    """An enlarged image that is being given its colour."""

    luma: Array  # (H, W), in limited range
    rgb: Array  # (3, H, W)
    pixel_range: np.float32
    clips: bool  # Whether a colour outside the gamut is clamped, or else fades.


@inline
def load_three(planes: Array, at: int, count: int) -> Colour:
    """Load up to `count` pixels from each of three unpadded planes."""
    size = planes.shape[1] * planes.shape[2]
    red, green = load_up_to(planes, at, count), load_up_to(planes, at + size, count)
    return Colour(red, green, load_up_to(planes, at + 2 * size, count))


@inline
def put_three(planes: Array, at: int, count: int, a: Vector, b: Vector, c: Vector) -> None:
    size = planes.shape[1] * planes.shape[2]
    put_up_to(planes, at, count, a)
    put_up_to(planes, at + size, count, b)
    put_up_to(planes, at + 2 * size, count, c)


@inline
def finite(value: Vector, white: Vector) -> Vector:
    value = value / white
    bounded = least(most(value, every(-PIXEL_BOUND)), every(PIXEL_BOUND))
    return where_less(magnitude(value), every(np.inf), bounded, in_unit(value))


@inline
def luma_of(red: Vector, green: Vector, blue: Vector) -> Vector:
    """This uses no fused multiply-add, because the trees' splits need luma that matches the reference bit for bit."""
    grey = red * every(LUMA_WEIGHTS[0]) + green * every(LUMA_WEIGHTS[1]) + blue * every(LUMA_WEIGHTS[2])
    return grey * every(LUMA_SPAN) + every(LUMA_FLOOR)


@inline
def planes_of(colour: Colour, white: Vector) -> tuple[Vector, Vector, Vector]:
    """Full-range Y, Cb and Cr."""
    green = in_unit(colour.green / white)
    red, blue = in_unit(colour.red / white) - green, in_unit(colour.blue / white) - green
    above_green = red * every(LUMA_WEIGHTS[0]) + blue * every(LUMA_WEIGHTS[2])
    return green + above_green, (blue - above_green) * every(1 / CB_TO_BLUE), (red - above_green) * every(1 / CR_TO_RED)


@inline
def stretched(luma: Vector) -> Vector:
    return (luma - every(LUMA_FLOOR)) * every(1 / LUMA_SPAN)


@inline
def tint_of(cb: Vector, cr: Vector) -> Colour:
    """What chroma adds to red, green and blue."""
    green = fma(cb, every(-CB_FROM_GREEN), cr * every(-CR_FROM_GREEN))
    return Colour(cr * every(CR_TO_RED), green, cb * every(CB_TO_BLUE))


@inline
def _faded(level: Vector, tint: Colour, excess: Vector, plain: Colour) -> Colour:
    """Where `excess` is positive, scale the tint down until it fits. Other pixels get exactly `plain`."""
    (red, green, blue), zero, one = tint, every(0), every(1)
    room_above = (one - level) / most(most(red, green), most(blue, every(TINY)))
    room_below = level / most(zero - least(least(red, green), blue), every(TINY))
    share = least(least(room_above, room_below), one)
    return Colour(
        in_unit(where_less(zero, excess, fma(red, share, level), plain.red)),
        in_unit(where_less(zero, excess, fma(green, share, level), plain.green)),
        in_unit(where_less(zero, excess, fma(blue, share, level), plain.blue)),
    )


@inline
def _follow(ring: Array, down: Down, x: int, output: RgbOutput, at: int, count: int) -> None:
    level, white = in_unit(stretched(load_up_to(output.luma, at, count))), every(output.pixel_range)
    cb, cr = chroma_at(ring, down, x, level)
    red, blue = fma(cr, every(CR_TO_RED), level), fma(cb, every(CB_TO_BLUE), level)
    green = fma(cb, every(-CB_FROM_GREEN), fma(cr, every(-CR_FROM_GREEN), level))
    excess = most(most(most(red, green), blue) - every(1), every(0) - least(least(red, green), blue))
    if output.clips:
        red, green, blue = in_unit(red), in_unit(green), in_unit(blue)
    elif any_less(every(0), excess):  # Most vectors have no colour outside the gamut, and need no division.
        red, green, blue = _faded(level, tint_of(cb, cr), excess, Colour(red, green, blue))
    put_three(output.rgb, at, count, red * white, green * white, blue * white)


@inner
def follow_row(ring: Array, down: Down, output: RgbOutput, start: int, width: int) -> None:
    """Colour `width` pixels from the flat index `start`, by the lines in `ring`."""
    whole = width - width % LANES
    for x in range(0, whole, LANES):
        _follow(ring, down, x, output, start + x, LANES)
    if whole < width:
        _follow(ring, down, whole, output, start + whole, width - whole)


@inner
def add_row(ring: Array, down: Down, output: RgbOutput, start: int, width: int) -> None:
    """Like `follow_row`, for a ring that holds each channel's remainder after luma is subtracted."""
    white = every(output.pixel_range)
    for x in range(0, width, LANES):
        level = load_up_to(output.luma, start + x, width - x) / every(LUMA_SPAN)
        red, green = in_unit(enlarged(ring, down, 0, x) + level), in_unit(enlarged(ring, down, 1, x) + level)
        blue = in_unit(enlarged(ring, down, 2, x) + level)
        put_three(output.rgb, start + x, width - x, red * white, green * white, blue * white)
