"""The descriptions that make a TIFF's pages a stack: the axes, channels and calibration of OME, ImageJ or tifffile."""

import json
import os
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Self

from PIL.ExifTags import Base
from tifffile import DATATYPE, TiffPage, imagej_metadata_tag

from lsr_torch.media.codecs.tiff.values import raw_value
from lsr_torch.media.metadata import Annotation
from lsr_torch.media.picture import Size

_IMAGEJ_BLOCK = 50839
_IMAGEJ_KEPT = ("Info", "Labels", "Ranges", "LUTs", "Properties")
_IMAGEJ_ORIGIN = re.compile(rb"^([xy])origin=([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)$", re.MULTILINE)


class Stack(Annotation, ABC):
    """The description on the first page of a stack."""

    feature = "stack"

    def tags(self, sizes: list[Size]) -> list[tuple]:
        """As tifffile's `extratags`, for a file with pages of these sizes."""
        return [(Base.ImageDescription.value, DATATYPE.ASCII, 0, self.text(sizes), False)]

    @abstractmethod
    def text(self, sizes: list[Size]) -> bytes: ...


@dataclass(frozen=True)
class _Ome(Stack):
    xml: bytes

    @property
    def description(self) -> str:
        return "the OME description"

    def text(self, sizes: list[Size]) -> bytes:
        from lsr_torch.media.codecs.tiff import ome

        return ome.resized(self.xml, sizes)


@dataclass(frozen=True)
class _ImageJ(Stack):
    """The pixel size is the page's resolution, in the unit that these lines name."""

    lines: bytes
    block: dict[str, Any] = field(default_factory=dict)

    @property
    def description(self) -> str:
        return "the ImageJ description"

    def resized(self, old: Size, new: Size) -> Self:
        factors = {b"x": new[1] / old[1], b"y": new[0] / old[0]}
        lines = _IMAGEJ_ORIGIN.sub(lambda at: b"%borigin=%r" % (at[1], float(at[2]) * factors[at[1]]), self.lines)
        return replace(self, lines=lines)

    def text(self, sizes: list[Size]) -> bytes:
        return self.lines

    def tags(self, sizes: list[Size]) -> list[tuple]:
        return [*super().tags(sizes), *(imagej_metadata_tag(self.block, "<") if self.block else ())]


@dataclass(frozen=True)
class _Shaped(Stack):
    """tifffile's own, which gives the shape of an array."""

    fields: dict[str, Any]
    rows: int  # The axis of the rows. The columns' axis is the next.

    def resized(self, old: Size, new: Size) -> Self:
        shape = list(self.fields["shape"])
        shape[self.rows : self.rows + 2] = new
        return replace(self, fields=self.fields | {"shape": shape})

    def text(self, sizes: list[Size]) -> bytes:
        return json.dumps(self.fields).encode()


def _read_shaped(page: TiffPage) -> Stack | None:
    try:
        fields = json.loads(page.shaped_description or "")
        shape = tuple(fields["shape"])
    except (ValueError, TypeError, KeyError):
        return None
    while len(shape) > page.ndim and shape[-1] == 1 and shape[-page.ndim :] != page.shape:
        shape = shape[:-1]
    says_more = len(shape) > page.ndim or len(fields) > 1
    if not says_more or shape[-page.ndim :] != page.shape:
        return None
    return _Shaped(fields, len(shape) - page.ndim + page.axes.index("Y"))


def read_stack(page: TiffPage, sizes: list[Size]) -> tuple[Stack | None, list[str]]:
    """Return a page's description of the stack, if it has one, and what is left out of that."""
    if page.is_ome:
        from lsr_torch.media.codecs.tiff import ome

        text = raw_value(page, Base.ImageDescription).strip(b"\0 \r\n")
        xml, unread = ome.standing_alone(text, os.path.basename(page.parent.filename), sizes)
        return (_Ome(xml) if xml else None), unread
    if page.is_imagej:
        block = page.tags.valueof(_IMAGEJ_BLOCK)
        block = block if isinstance(block, dict) else {}
        kept = {name: block[name] for name in _IMAGEJ_KEPT if name in block}
        unread = ["each ImageJ selection and overlay"] * bool(block.keys() & {"ROI", "Overlays"})
        return _ImageJ(raw_value(page, Base.ImageDescription).rstrip(b"\0"), kept), unread
    return _read_shaped(page), []
