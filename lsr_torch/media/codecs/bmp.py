"""BMP."""

from typing import BinaryIO

import numpy as np
from PIL.BmpImagePlugin import BmpImageFile

from lsr_torch.media.codecs import pillow
from lsr_torch.media.picture import Contents, Picture

_INCH = 0.0254  # metres


def read(file: BinaryIO) -> Contents:
    image = BmpImageFile(file)
    return pillow.to_contents(image, pillow.read_metadata(image))


def write(file: BinaryIO, picture: Picture, quality: int | None) -> None:
    frame = picture.frames[0]
    dpi = frame.metadata.dpi or (0, 0)
    if frame.has_alpha:  # Pillow writes the old header, under which readers ignore alpha.
        import imagecodecs

        file.write(imagecodecs.bmp_encode(np.ascontiguousarray(frame.pixels), ppm=round(dpi[0] / _INCH)))
    else:
        file.write(pillow.encode(pillow.to_image(frame), "BMP", dpi=dpi))
