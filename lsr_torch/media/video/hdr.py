"""HDR10's static metadata: read from a picture, and spelled for each encoder whose bitstream holds it.

PyAV cannot give it to a container, so the other codecs lose it.
"""

import struct

import av
from av.sidedata.sidedata import Type as SideData

from lsr_torch.media.video.clip import Hdr

_DYNAMIC = (SideData.DYNAMIC_HDR_PLUS, SideData.DOVI_METADATA, SideData.DYNAMIC_HDR_VIVID)
# AVMasteringDisplayMetadata is ten fractions and two flags, and AVContentLightMetadata two counts.
_MASTERING, _LIGHT_LEVEL = struct.Struct("=22i"), struct.Struct("=2I")
_SEI_CHROMATICITY, _SEI_LUMINANCE = 50_000, 10_000  # H.264 and HEVC store these values multiplied by these factors.


def read_hdr(picture: av.VideoFrame) -> Hdr | None:
    hdr = Hdr()
    if (mastering := picture.side_data.get(SideData.MASTERING_DISPLAY_METADATA)) is not None:
        *terms, has_primaries, has_luminance = _MASTERING.unpack_from(bytes(mastering))
        values = [above / (below or 1) for above, below in zip(terms[::2], terms[1::2], strict=True)]
        hdr = Hdr(tuple(values[:8]) if has_primaries else None, (values[8], values[9]) if has_luminance else None)
    if (light := picture.side_data.get(SideData.CONTENT_LIGHT_LEVEL)) is not None:
        hdr = hdr._replace(light_level=_LIGHT_LEVEL.unpack_from(bytes(light)))
    return hdr if any(hdr) else None


def has_dynamic_hdr(picture: av.VideoFrame) -> bool:
    return any(kind in _DYNAMIC for kind in picture.side_data)


def _parameters(hdr: Hdr, display_key: str, light_key: str, in_sei_units: bool) -> str:
    parameters = []
    if hdr.primaries or hdr.luminance:
        points, nits = hdr.primaries or (0,) * 8, hdr.luminance or (0, 0)  # Zeros mean unknown.
        if in_sei_units:
            numbers = [f"{value * _SEI_CHROMATICITY:.0f}" for value in points]
            numbers += [f"{value * _SEI_LUMINANCE:.0f}" for value in nits]
        else:
            numbers = [f"{value:.6f}" for value in (*points, *nits)]
        parameters.append(display_key + "=G({2},{3})B({4},{5})R({0},{1})WP({6},{7})L({9},{8})".format(*numbers))
    if hdr.light_level:
        parameters.append(light_key + "={},{}".format(*hdr.light_level))
    return ":".join(parameters)


def x264_options(hdr: Hdr) -> dict[str, str]:
    return {"x264-params": _parameters(hdr, "mastering-display", "cll", in_sei_units=True)}


def x265_options(hdr: Hdr) -> dict[str, str]:
    return {"x265-params": _parameters(hdr, "master-display", "max-cll", in_sei_units=True)}


def svt_av1_options(hdr: Hdr) -> dict[str, str]:
    return {"svtav1-params": _parameters(hdr, "mastering-display", "content-light", in_sei_units=False)}
