"""Which samples of a file stand for 0 and 1.

A 16-bit file often holds 12-bit data, and a float file any range. A model gains little on a picture that is nearly
black to it, so the range comes from the data.
"""

from typing import NamedTuple

import numpy as np

from lsr_torch.media.picture import Frame

_SENSOR_DEPTHS = (8, 10, 12, 14, 16)
_NO_DATA_MAGNITUDE = 1e30  # Rasters mark missing pixels with the ends of the float range.
_MIN_CONTRAST = 1 / 3  # Data that fill less of their nominal range are stretched.
_OUTLIER_SHARE = 1e-4
_OUTLIER_RATIO = 8  # Outliers are ignored if they widen the range this many times.
_HIGHLIGHT = 2  # This is beyond any filter's overshoot in a picture whose white is 1.
_HEADROOM = 16  # Light this many times the median is a highlight, which a model need not see.


class Levels(NamedTuple):
    low: float
    high: float

    def normalise(self, samples: np.ndarray) -> np.ndarray:
        """Map the range to [0, 1] as float32, without clamping."""
        exact = np.float32 if samples.itemsize <= 2 else np.float64
        with np.errstate(over="ignore"):
            shifted = np.subtract(samples, self.low, dtype=exact)
            shifted /= (self.high - self.low) or 1
            return shifted.astype(np.float32, copy=False)

    def restore(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """The inverse of `normalise`, rounded to `dtype`."""
        samples: np.ndarray = values.astype(np.float32 if dtype.itemsize == 1 else np.float64)
        samples *= self.high - self.low
        samples += self.low
        return (samples if dtype.kind == "f" else np.rint(samples, out=samples)).astype(dtype)


def full_scale(dtype: np.dtype, white: int | None = None) -> Levels:
    """From black to white, or from clear to opaque, by the type alone."""
    return Levels(0, white or (np.iinfo(dtype).max if dtype.kind in "iu" else 1))


def find_missing(samples: np.ndarray, no_data: float | None) -> np.ndarray | None:
    """Return a mask of the samples that hold no measurement, or None if all do."""
    if samples.dtype.kind != "f" and no_data is None:
        return None
    missing = ~(np.abs(samples) < np.float32(_NO_DATA_MAGNITUDE))
    if no_data is not None:
        with np.errstate(over="ignore"):
            missing |= samples == no_data
    return missing if missing.any() else None


def _is_8_bit(dtype: np.dtype) -> bool:
    return dtype in (np.bool_, np.uint8)


def _nominal(low: float, high: float, dtype: np.dtype, white: int | None) -> Levels:
    """The smallest usual range that holds the data, or else their own."""
    whites = [white] if white else [1] if dtype.kind == "f" else [2**depth - 1 for depth in _SENSOR_DEPTHS]
    return next((Levels(0, top) for top in whites if low >= 0 and high <= top), Levels(low, high))


def _measurements(samples: np.ndarray, frame: Frame) -> np.ndarray:
    """Return a flat copy of the samples that are neither missing nor hidden. It is never empty."""
    missing = find_missing(samples, frame.metadata.no_data)
    known = np.ones(samples.shape, bool) if missing is None else ~missing
    if frame.alpha is not None and not frame.premultiplied:
        known &= frame.alpha > 0
    return samples[known] if known.any() else np.zeros(1, samples.dtype)


def display_levels(frames: list[Frame]) -> Levels:
    """Return the range to map to another type. It is the same for all the frames, so that nothing flickers."""
    dtype = frames[0].pixels.dtype
    if _is_8_bit(dtype):
        return full_scale(dtype)
    ends = [(known.min(), known.max()) for known in (_measurements(frame.colour, frame) for frame in frames)]
    return _nominal(float(np.min(ends)), float(np.max(ends)), dtype, frames[0].white)


def working_levels(samples: np.ndarray, frame: Frame) -> Levels:
    """The range in which a model should see some channels of a frame. Hot pixels may lie outside it."""
    if _is_8_bit(samples.dtype):
        return full_scale(samples.dtype)
    known = _measurements(samples, frame)
    low, high = float(known.min()), float(known.max())
    if (outliers := samples.shape[2] * int(1 + known.size * _OUTLIER_SHARE)) < known.size / 100:
        known.partition([outliers, -1 - outliers])
        bulk = float(known[outliers]), float(known[-1 - outliers])
        if 0 < (bulk[1] - bulk[0]) * _OUTLIER_RATIO < high - low:
            low, high = bulk
    nominal = _nominal(low, high, samples.dtype, frame.white)
    return Levels(low, high) if 0 < high - low < (nominal.high - nominal.low) * _MIN_CONTRAST else nominal


def light_levels(samples: np.ndarray, frame: Frame) -> Levels | None:
    """The range in which a model should see linear light, or None if the samples are something else.

    Float RGB that does not say what it is counts as light if it has highlights and next to nothing below 0.
    """
    if samples.dtype.kind != "f" or not (frame.metadata.linear or samples.shape[2] == 3):
        return None
    known = _measurements(samples, frame)
    low, high, lit = float(known.min()), float(known.max()), known[known > 0]
    if high <= 0:
        return None
    median = float(np.median(lit, overwrite_input=True))
    white = max(_HEADROOM * median, 1)
    # Slightly negative values are colours beyond the gamut, but large ones mean data such as normals.
    if frame.metadata.linear:
        is_light = -low < high * _MIN_CONTRAST
    else:
        is_light = -low < median and high > (_HIGHLIGHT if median <= 1 else white)
    return Levels(0, min(white, high)) if is_light else None
