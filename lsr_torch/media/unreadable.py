"""Files that are recognised only to give a useful error: camera raw, pictures with no codec here, books and arrays."""

import re

from lsr_torch.media.formats import TIFF, Format, format_by_content, read_signature
from lsr_torch.media.memory_file import ImageFile

ZIP_SIGNATURE = rb"PK\x03\x04|PK\x05\x06"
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
_PICTURES = {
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
_REPACK = "unpack the pages, and enlarge the folder or pack it as a CBZ, which is a ZIP archive"
_USE_PYTHON = (
    "load the array in Python with {}, and pass its slices to a model as a tensor: "
    'lsr_torch.load("best")(slices). See "Arrays" in docs/how-to/images.md'
)
# The same for files that hold pictures without being one, with what to do instead.
_BOOKS_AND_ARRAYS = {
    "CBR (RAR)": (None, "cbr", _REPACK),
    "CB7, CBT and CBA": (None, "cb7 cbt cba", _REPACK),
    "PDF": (rb"%PDF-", "pdf", "extract the pictures or render the pages first, as pdfimages and pdftoppm do"),
    "NIfTI": (
        # The header's size in either byte order, and then version 1's number of axes or version 2's name.
        rb"\x5c\x01\0\0.{36}[\x01-\x07]\0|\0\0\x01\x5c.{36}\0[\x01-\x07]|(?:\x1c\x02\0\0|\0\0\x02\x1c)n[+i]2\0",
        "nii nii.gz",
        _USE_PYTHON.format("nibabel"),
    ),
    "NumPy": (rb"\x93NUMPY", "npy npz", _USE_PYTHON.format("numpy.load")),
}
# Comic books often have the extension of another kind of archive than they are.
_TRUE_COMIC_SUFFIXES = {b"Rar!\x1a\x07": ".cbr", b"7z\xbc\xaf\x27\x1c": ".cb7"}


def sniff(path: ImageFile) -> tuple[bytes, Format | None]:
    """Return a file's first bytes, and the image format that they show."""
    return read_signature(path), format_by_content(path)


def _matches(name: str, start: bytes, signature: bytes | None, suffixes: str) -> bool:
    is_named = name.lower().endswith(tuple(f".{suffix}" for suffix in suffixes.split()))
    return is_named or bool(signature and re.match(signature, start, re.DOTALL))


def why_picture_is_unreadable(path: ImageFile) -> str | None:
    """Say why a picture cannot be read, if its start or its name tells. Content that can be read outranks a name."""
    start, kind = sniff(path)
    if _matches(path.name if kind in (None, TIFF) else "", start, _RAW_SIGNATURE, _RAW_SUFFIXES):
        return CAMERA_RAW
    if kind is None:
        for name, (signature, suffixes) in _PICTURES.items():
            if _matches(path.name, start, signature, suffixes):
                return f"{name} files are not supported: convert it to PNG or TIFF first"
    return None


def why_unreadable(path: ImageFile) -> str | None:
    """The same for any file that a user may hope to enlarge, which includes books and arrays."""
    start, kind = sniff(path)
    if (reason := why_picture_is_unreadable(path)) or kind:
        return reason
    file_name = path.name
    if path.suffix.lower() == ".cbz":
        file_name += "".join(suffix for mark, suffix in _TRUE_COMIC_SUFFIXES.items() if start.startswith(mark))
    for name, (signature, suffixes, advice) in _BOOKS_AND_ARRAYS.items():
        if _matches(file_name, start, signature, suffixes):
            return f"{name} files are not supported: {advice}"
    return None
