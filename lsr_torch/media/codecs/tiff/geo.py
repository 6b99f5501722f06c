"""Where a GeoTIFF lies on the ground."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from tifffile import DATATYPE, TiffPage

from lsr_torch.media.codecs.tiff.values import raw_value
from lsr_torch.media.metadata import Annotation
from lsr_torch.media.picture import Size

_PIXEL_SIZE, _TIE_POINTS, _MATRIX, _OLD_MATRIX, _RPC = 33550, 33922, 34264, 33920, 50844
_KEYS, _KEY_NUMBERS, _KEY_TEXTS, _GDAL = 34735, 34736, 34737, 42112
_NUMBERS = (_PIXEL_SIZE, _TIE_POINTS, _MATRIX, _OLD_MATRIX, _RPC, _KEYS, _KEY_NUMBERS)
_PIXEL_IS_POINT = (1025, 0, 1, 2)  # a key and its value
_RPC_OFFSETS, _RPC_SCALES = [3, 2], [8, 7]  # across and down
_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')  # They describe the old samples.


@dataclass(frozen=True)
class Georeference(Annotation):
    """The tags that map pixels to the ground, with the coordinate system and GDAL's names and units of bands."""

    numbers: dict[int, np.ndarray]
    texts: dict[int, bytes]

    feature = "geo"

    @property
    def description(self) -> str:
        return "the georeferencing"

    @classmethod
    def read(cls, page: TiffPage) -> Self | None:
        tags = {code: page.tags[code] for code in _NUMBERS if code in page.tags}
        numbers = {
            code: np.frombuffer(raw_value(page, code), page.parent.byteorder + tag.dataformat[-1]).astype(float)
            for code, tag in tags.items()
        }
        texts = {code: _STATISTICS.sub(b"", raw_value(page, code)) for code in (_KEY_TEXTS, _GDAL) if code in page.tags}
        return cls(numbers, texts) if numbers or texts else None

    @property
    def _counts_from_centres(self) -> bool:
        """Whether (0, 0) is the centre of the first pixel, rather than its corner."""
        keys = self.numbers.get(_KEYS, np.zeros(0))
        return any(tuple(keys[start : start + 4]) == _PIXEL_IS_POINT for start in range(4, len(keys), 4))

    def resized(self, old: Size, new: Size) -> Self:
        numbers, factors = {code: values.copy() for code, values in self.numbers.items()}, np.divide(new, old)[::-1]
        # What was at p in the old pixels is at p * factors + shift in the new.
        centre_shift = (factors - 1) / 2
        shift = centre_shift * self._counts_from_centres
        if _PIXEL_SIZE in numbers:
            numbers[_PIXEL_SIZE][:2] /= factors
        if _TIE_POINTS in numbers:
            points = numbers[_TIE_POINTS].reshape(-1, 6)
            points[:, :2] *= factors
            if _PIXEL_SIZE in numbers:  # Many readers assume that the tie point is at (0, 0), so move it on the ground.
                points[:, 3:5] -= shift * numbers[_PIXEL_SIZE][:2] * (1, -1)
            else:
                points[:, :2] += shift
        for code in numbers.keys() & {_MATRIX, _OLD_MATRIX}:
            matrix = numbers[code][:16].reshape(4, 4)
            matrix[:, :2] /= factors
            matrix[:, 3] -= matrix[:, :2] @ shift
        if _RPC in numbers:  # A satellite's camera model always counts from centres.
            numbers[_RPC][_RPC_OFFSETS] = numbers[_RPC][_RPC_OFFSETS] * factors + centre_shift
            numbers[_RPC][_RPC_SCALES] *= factors
        return replace(self, numbers=numbers)

    def tags(self) -> list[tuple]:
        """As tifffile's `extratags`."""
        tags: list[tuple] = [(code, DATATYPE.ASCII, 0, text, False) for code, text in self.texts.items()]
        for code, values in self.numbers.items():
            kind, listed = (DATATYPE.SHORT, values.astype(int)) if code == _KEYS else (DATATYPE.DOUBLE, values)
            tags.append((code, kind, len(values), listed.tolist(), False))
        return tags
