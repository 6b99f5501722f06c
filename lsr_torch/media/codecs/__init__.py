"""One module a format, each with the `read` and `write` of `lsr_torch.media.formats.Codec`."""

import logging

# These libraries log remarks that name no file. Whatever matters is raised as well.
for _library in ("imagecodecs", "tifffile"):
    logging.getLogger(_library).addHandler(logging.NullHandler())
