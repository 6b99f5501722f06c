"""Fitting a frame's metadata to a format, so that each kind is either kept or reported as lost."""

import struct
from dataclasses import replace

from lsr_torch.media.conversion.text import place_text
from lsr_torch.media.formats import Format
from lsr_torch.media.metadata import exif, xmp
from lsr_torch.media.metadata.attachments import Attachments, drop_pointers
from lsr_torch.media.metadata.record import Metadata

# In a PNG's units, which are 1/100,000.
_SRGB_GAMMA = (45_455,)
_SRGB_CHROMATICITIES = (31_270, 32_900, 64_000, 33_000, 30_000, 60_000, 15_000, 6_000)
_TOLERANCE = 100


def _differs_from_srgb(metadata: Metadata, chunk: bytes, usual: tuple[int, ...]) -> bool:
    """Say whether a gamma or chromaticity chunk differs from sRGB. With a profile, readers ignore these chunks."""
    data = dict(metadata.png_chunks).get(chunk, b"")
    if metadata.icc or len(data) != 4 * len(usual):
        return False
    return any(abs(a - b) > _TOLERANCE for a, b in zip(struct.unpack(f">{len(usual)}I", data), usual, strict=True))


def _without_place(metadata: Metadata, kind: Format) -> list[str]:
    kinds = (
        ("icc", "the ICC profile", metadata.icc),
        ("exif", "EXIF", metadata.exif),
        ("xmp", "XMP", metadata.xmp),
        ("iptc", "IPTC", metadata.iptc),
        ("dpi", "DPI", metadata.dpi),
        ("cicp", "the HDR or wide-gamut colour tag", metadata.cicp),
        ("gamma", "gamma", _differs_from_srgb(metadata, b"gAMA", _SRGB_GAMMA)),
        ("gamma", "the set of primaries", _differs_from_srgb(metadata, b"cHRM", _SRGB_CHROMATICITIES)),
        ("gamma", "the HDR brightness metadata", dict(metadata.png_chunks).keys() & {b"mDCV", b"cLLI"}),
        ("no-data", "the no-data value", metadata.no_data is not None),
    )
    return [what for feature, what, present in kinds if present and not kind.can_hold(feature)]


def _fit_attachments(metadata: Metadata, kind: Format) -> tuple[Metadata, list[str]]:
    attachments = metadata.find(Attachments)
    present = attachments.contents if attachments else []
    kept = present if kind.can_hold(Attachments.feature) else []
    packet, pointed_to = drop_pointers(metadata.xmp, kept)
    losses = [f"{kind.name} cannot hold {what}, so it is left out" for what in present if what not in kept]
    losses += [
        f"XMP points to {what}, which is missing or unreadable, so {'that pointer' if packet else 'XMP'} is left out"
        for what in pointed_to
        if not any(named.startswith(what) for named in (*present, *metadata.unread))
    ]
    annotations = tuple(each for each in metadata.annotations if kept or each is not attachments)
    return replace(metadata, xmp=packet, annotations=annotations), losses


def _fit_lengths(metadata: Metadata, kind: Format) -> tuple[Metadata, list[str]]:
    limit, too_long = kind.max_metadata_bytes, []
    if len(exif.serialise(metadata.exif)) > limit:
        too_long.append("so much EXIF")
        metadata = replace(metadata, exif={})
    if len(metadata.iptc) > limit:
        too_long.append("so much IPTC")
        metadata = replace(metadata, iptc=b"")
    # A long packet is divided between its properties, which must be found first.
    if len(metadata.xmp) > limit and not ((packet := xmp.parse(metadata.xmp)) and packet.is_rdf):
        too_long.append("so much damaged XMP")
        metadata = replace(metadata, xmp=b"")
    return metadata, [f"{kind.name} cannot hold {what}, so it is left out" for what in too_long]


def fit_metadata(metadata: Metadata, size: tuple[int, int], kind: Format, source: Format) -> tuple[Metadata, list[str]]:
    """Return what `kind` can hold for an upright frame of this size, and a sentence on each thing that it cannot."""
    metadata, losses = _fit_attachments(metadata, kind)
    # Resizing to the same size applies the pending turn, and reveals now which fields the real resize would lose.
    metadata, too_long = _fit_lengths(metadata.resized(size, size), kind)
    metadata, texts = place_text(metadata, kind, source)
    losses += too_long + [f"{what} is left out" for what in metadata.unread]
    for what in (*_without_place(metadata, kind), *texts):
        losses.append(f"{what} is left out of this {kind.name} file, which has no place for it")
    for annotation in metadata.annotations:
        if annotation.description and not kind.can_hold(annotation.feature):
            losses.append(f"{kind.name} cannot hold {annotation.description}, so it is left out")
    return metadata, losses
