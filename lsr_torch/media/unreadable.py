"""Pictures that are recognised only so that they can be named: camera raw, and formats with no codec here."""

import re
from pathlib import Path

from lsr_torch.media.formats import TIFF, format_by_content, read_signature

CAMERA_RAW = "it is camera raw, which must be developed first: export a TIFF from a raw developer, and enlarge that"

# Canon's three, Fujifilm, Olympus, Panasonic, Minolta, Sigma, Phase One and ARRI. The TIFF codec finds the others.
_RAW_SIGNATURE = (
    rb"II\*\0....CR\x02|....ftypcrx |II....HEAPCCDR|FUJIFILMCCD-RAW|IIR[OS]\x08\0|MMOR\0\0|IIU\0|\0MRM|FOVb"
    rb"|(?:.{8})?IIII.waR|ARRI\x12\x34\x56\x78"
)
_RAW_SUFFIXES = (
    "3fr ari arq arw bay cr2 cr3 crw dcr dng erf fff gpr iiq k25 kdc mef mos mrw nef nrw orf ori pef raf raw rw2 rwl "
    "sr2 srf srw x3f"
)
# Each format's signature, where it has a telling one, and its extensions.
_OTHERS = {
    "Photoshop": (rb"8BPS\0[\x01\x02]", "psd psb"),
    "GIMP": (rb"gimp xcf ", "xcf"),
    "Krita, OpenRaster or Clip Studio": (None, "kra ora clip"),
    "vector graphics": (None, "svg svgz eps ai wmf emf"),
    "JPEG XR": (rb"II\xbc[\0\x01]", "jxr wdp hdp"),
    "QOI": (rb"qoif\0", "qoi"),
    "PAM": (rb"P7\s+(?:#|WIDTH|HEIGHT)", "pam"),
    "PCX": (None, "pcx dcx"),
    "BPG": (rb"BPG\xfb", "bpg"),
    "FLIF": (None, "flif"),
    "MNG or JNG": (rb"\x8aMNG|\x8bJNG", "mng jng"),
    "JBIG2": (rb"\x97JB2", "jb2 jbig2"),
    "Apple icon": (rb"icns\0", "icns"),
    "Windows cursor": (rb"RIFF....ACON", "cur ani"),
    "OS/2 bitmap array": (rb"BA.{12}BM", ""),
    "GPU texture": (rb"\xabKTX |\x13\xab\xa1\x5c|PVR\x03|VTF\0|BLP[12]", "ktx ktx2 astc pvr vtf blp basis"),
    "DPX or Cineon": (rb"SDPX|XPDS|\x80\x2a\x5f\xd7", "dpx cin"),
    "SGI": (rb"\x01\xda[\0\x01][\x01\x02]\0[\x01-\x03]", "sgi rgb rgba"),
    "Sun raster": (rb"\x59\xa6\x6a\x95", "ras"),
    "Amiga IFF": (rb"FORM....(?:ILBM|PBM )", "lbm ilbm"),
    "PICT": (None, "pict pct"),
    "X11 image": (rb"/\* XPM \*/", "xpm xbm xwd"),
    "WBMP": (None, "wbmp"),
    "DICOM": (rb".{128}DICM", "dcm dicom"),
    "FITS": (rb"SIMPLE  = ", "fits fts"),
    "microscope maker's": (rb"ZISRAWFILE|\xda\xce\xbe\x0a", "czi nd2 lif oib oir vsi"),
    "ECW, MrSID or NITF": (rb"NITF0[12]", "ecw ntf nitf"),
}


def why_unreadable(path: Path) -> str | None:
    """Say why a picture cannot be read, if its start or its name tells. Content that can be read outranks a name."""
    start, suffix, kind = read_signature(path), path.suffix.lower()[1:], format_by_content(path)
    if re.match(_RAW_SIGNATURE, start, re.DOTALL) or (kind in (None, TIFF) and suffix in _RAW_SUFFIXES.split()):
        return CAMERA_RAW
    if kind is None:
        for name, (signature, suffixes) in _OTHERS.items():
            if suffix in suffixes.split() or (signature and re.match(signature, start, re.DOTALL)):
                return f"{name} files are not supported: convert it to PNG or TIFF first"
    return None
