"""The formula of `features.quantiser`, applied to a SIMD vector."""

from lsr_torch.features.quantiser import MIDDLE_CODE
from lsr_torch.kernels.cpu.jit import inline
from lsr_torch.kernels.cpu.simd import Vector, fma, magnitude, splat_like


@inline
def quantise(value: Vector, centre: Vector, spread: Vector) -> Vector:
    """The codes before they are rounded down."""
    offset = value - centre
    ratio = offset / (magnitude(offset) + spread)
    return fma(ratio, splat_like(value, MIDDLE_CODE), splat_like(value, MIDDLE_CODE + 0.5))
