"""The value of a tag as it is stored, for text and blocks that tifffile would decode or trim."""

from tifffile import TiffPage


def raw_value(page: TiffPage, code: int) -> bytes:
    if (tag := page.tags.get(code)) is None:
        return b""
    page.parent.filehandle.seek(tag.valueoffset)
    return page.parent.filehandle.read(tag.valuebytecount)
