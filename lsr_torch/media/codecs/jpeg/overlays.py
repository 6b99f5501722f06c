"""Gain maps, depth maps and mattes: JPEGs that a viewer stretches over the picture, whatever their own size."""

import io
import math
from dataclasses import dataclass, replace

from PIL import Image
from PIL.JpegImagePlugin import JpegImageFile

from lsr_torch.media.codecs import pillow
from lsr_torch.media.codecs.jpeg.extended_xmp import read_xmp
from lsr_torch.media.codecs.jpeg.segments import ISO_GAIN_MAP, segment, starting_with
from lsr_torch.media.metadata import exif, xmp
from lsr_torch.media.metadata.attachments import GAIN_MAP, OTHER_IMAGE
from lsr_torch.media.picture import Size

_QUALITY = 98  # An error in a gain map is multiplied by its range, which is several stops.
_SAME_SHAPE = 0.01  # the relative difference in aspect ratio that readers put down to rounding
_ALWAYS_SAFE_PIXELS = 2**24
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
_ABOUT_THE_CODING = (b"JFIF", b"JFXX", b"Adobe", exif.PREFIX)


def marked_kind(image: JpegImageFile) -> str | None:
    """Identify an overlay by the markers of ISO 21496-1, Adobe or Apple.

    A main picture with a gain map has them too.
    """
    if starting_with(image, ISO_GAIN_MAP):
        return GAIN_MAP
    packet = xmp.parse(read_xmp(image)[0]) or xmp.Packet()
    types = [each.text for each in packet.find("apdi:AuxiliaryImageType")]
    if packet.find("(hdrgm|HDRGainMap):.*") or any(name.endswith("hdrgainmap") for name in types):
        return GAIN_MAP
    return OTHER_IMAGE if packet.find("apdi:.*") else None


def is_usable(data: bytes, picture: JpegImageFile) -> bool:
    """Whether an overlay decodes, and is not so much larger than its picture that it would escape the pixel limit."""
    try:
        image = JpegImageFile(io.BytesIO(data))
        if math.prod(image.size) > max(4 * math.prod(picture.size), _ALWAYS_SAFE_PIXELS):
            return False
        image.draft(None, (1, 1))
        image.load()
    except exif.MALFORMED:
        return False
    return True


@dataclass(frozen=True)
class Overlay:
    """An attached image. Its bytes are kept as they are, unless it would no longer fit the picture."""

    data: bytes
    kind: str
    mp_type: int | None  # None if the MPF index does not list it
    first_length: int  # Its length in the input, which identifies its item in XMP.

    def _open(self) -> JpegImageFile:
        return JpegImageFile(io.BytesIO(self.data))

    def _with_pixels(self, pixels: Image.Image) -> "Overlay":
        kept = (segment(name, data) for name, data in self._open().applist if not data.startswith(_ABOUT_THE_CODING))
        encoded = pillow.encode(pixels, "JPEG", quality=_QUALITY, subsampling=0, comment=b"", extra=b"".join(kept))
        return replace(self, data=bytes(encoded))

    def turned(self, orientation: int) -> "Overlay":
        """Turn the overlay upright. It is stored in the same orientation as its picture."""
        return self._with_pixels(self._open().transpose(_TURNS[orientation])) if orientation in _TURNS else self

    def resized(self, old: Size, new: Size) -> "Overlay":
        """Keep the picture's shape and stay within its size, as readers expect of a gain map."""
        image, (down, across) = self._open(), (new[0] / old[0], new[1] / old[1])
        stretch = across / down if abs(across / down - 1) > _SAME_SHAPE else 1
        width, height = image.width * max(stretch, 1), image.height * max(1 / stretch, 1)
        shrinking = min(new[1] / width, new[0] / height, 1)
        size = max(round(width * shrinking), 1), max(round(height * shrinking), 1)
        return self if size == image.size else self._with_pixels(image.resize(size, Image.Resampling.BICUBIC))
