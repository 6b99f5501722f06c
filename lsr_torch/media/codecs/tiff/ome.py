"""The XML of an OME-TIFF. It is edited rather than rebuilt, so that all that does not depend on the size is kept."""

import re

from lxml import etree
from lxml.etree import _Element as Element

from lsr_torch.media.picture import Size

_PYRAMID = "openmicroscopy.org/PyramidResolution"
# The attributes of a region's shapes that are in pixels, across and down.
_COORDINATES = (("X", "X1", "X2", "Width", "RadiusX", "A02"), ("Y", "Y1", "Y2", "Height", "RadiusY", "A12"))


def _parse(xml: bytes) -> Element:
    root = etree.fromstring(xml, etree.XMLParser(resolve_entities=False, load_dtd=False, no_network=True))
    if root.getroottree().docinfo.doctype:  # OME has no use for one, and it is where entities are declared.
        raise ValueError("it has a document type")
    return root


def _serialise(root: Element) -> bytes:
    return b'<?xml version="1.0" encoding="UTF-8"?>' + etree.tostring(root, encoding="UTF-8")


def _remove(root: Element, element: Element) -> None:
    """Take out an element, and all references to it."""
    name = element.get("ID")
    for each in [each for each in root.iter("{*}*") if name and each.get("ID") == name] or [element]:
        each.getparent().remove(each)


def _unlink_files(root: Element, file_name: str) -> bool:
    """Remove the planes' links to files, which would be wrong in the output.

    Return whether some were to other files.
    """
    links, own = list(root.iter("{*}UUID")), root.attrib.pop("UUID", None)
    names = {link.text for link in links}
    if own not in names:
        own = next((link.text for link in links if link.get("FileName") == file_name or len(names) == 1), None)
    for link in links:
        planes = link.getparent()
        pixels = planes.getparent()
        _remove(root, link if link.text == own else planes)
        if pixels.find("{*}TiffData") is None:
            _remove(root, pixels.getparent())
    return len(names) > 1


def standing_alone(xml: bytes, file_name: str, sizes: list[Size]) -> tuple[bytes | None, list[str]]:
    """Return the description of these pages alone, if it can be used, and what is left out of it."""
    try:
        root = _parse(xml)
        unread = ["each link to another file of the OME data set"] * _unlink_files(root, file_name)
        for pyramid in root.findall(f".//{{*}}MapAnnotation[@Namespace='{_PYRAMID}']"):
            _remove(root, pyramid)
        for region in root.findall(".//{*}ROI"):
            if region.find(".//{*}Mask") is not None:
                _remove(root, region)
                unread.append("each OME region that is a mask")
        xml = _serialise(root)
        resized(xml, sizes)  # Raise now whatever writing would raise.
    except (etree.XMLSyntaxError, ValueError, LookupError, ArithmeticError):
        return None, ["an OME description that is damaged, declares entities or lies in another file"]
    return xml, unread


def _scale_regions(root: Element, factors: list[float]) -> None:
    for shape in root.iterfind(".//{*}ROI//{*}*"):
        for names, factor in zip(_COORDINATES, factors, strict=True):
            shape.attrib.update({name: repr(float(shape.get(name)) * factor) for name in names if shape.get(name)})
        if points := re.findall(r"([^\s,]+)\s*,\s*([^\s,]+)", shape.get("Points", "")):
            shape.set("Points", " ".join(f"{float(x) * factors[0]},{float(y) * factors[1]}" for x, y in points))


def resized(xml: bytes, sizes: list[Size]) -> bytes:
    """Describe the same specimen in little-endian pages of these sizes."""
    root, factors = _parse(xml), []
    for pixels in root.iter("{*}Pixels"):
        if (planes := pixels.find("{*}TiffData")) is None:
            continue
        for axis, side in zip("XY", sizes[int(planes.get("IFD", 0))][::-1], strict=True):
            factors.append(side / int(pixels.attrib[f"Size{axis}"]))
            pixels.set(f"Size{axis}", str(side))
            if length := pixels.get(f"PhysicalSize{axis}"):
                pixels.set(f"PhysicalSize{axis}", repr(float(length) / factors[-1]))
        if "BigEndian" in pixels.attrib:
            pixels.set("BigEndian", "false")
    if not factors:
        raise ValueError("it describes no pages")
    _scale_regions(root, factors[:2])
    return _serialise(root)
