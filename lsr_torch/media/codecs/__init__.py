"""One module per format, each with the `read` and `write` of `lsr_torch.media.formats.Codec`."""

import logging

from lsr_torch.errors import MediaError

# These libraries log remarks that name no file. Whatever matters is raised as well.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


class UnsupportedVariantError(MediaError):
    """A valid file of a kind that no codec here reads. The message says what about it, and `reading` adds the name."""


class CameraRawError(MediaError):
    """Sensor data in the container of an ordinary image."""
