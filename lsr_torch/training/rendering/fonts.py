"""Finding fonts, and sorting them by what they can write."""

import logging
import string
from collections import defaultdict
from collections.abc import Container, Sequence
from dataclasses import dataclass
from pathlib import Path

import matplotlib
from matplotlib.ft2font import FT2Font
from PIL import ImageFont

from lsr_torch.errors import MediaError

log = logging.getLogger(__name__)

_SUFFIXES = (".ttf", ".otf", ".ttc")
# Matplotlib's other fonts are for mathematics.
_BUNDLED = ("DejaVu*.ttf", "STIXGeneral*.ttf")
_PRIVATE_USE, _DINGBATS = range(0xE000, 0xF900), range(0x2600, 0x27C0)
_KANA, _HAN, _CYRILLIC, _GREEK = range(0x3041, 0x30FB), range(0x4E00, 0x7000), range(0x430, 0x450), range(0x3B1, 0x3CA)
_REGULAR = ("regular", "book", "roman", "normal")


@dataclass(frozen=True)
class Family:
    regular: Path
    bold: Path
    faces: list[Path]
    fixed_width: bool
    alphabets: list[str]  # Those that the regular face has besides the Latin one.


@dataclass(frozen=True)
class Fonts:
    families: list[Family]
    icons: list[tuple[Path, str]]  # A face, and its characters that are pictures.


def _letters(codes: Container[int], block: range) -> str:
    return "".join(chr(code) for code in block if code in codes)


def _font_files(folders: Sequence[Path]) -> list[Path]:
    bundled = Path(matplotlib.get_data_path(), "fonts", "ttf")
    files = [file for pattern in _BUNDLED for file in bundled.glob(pattern)]
    for folder in folders:
        if not (found := [file for file in folder.rglob("*") if file.suffix.lower() in _SUFFIXES]):
            raise MediaError(f"{folder}: it holds no font ({', '.join(_SUFFIXES)})")
        files += sorted(found)
    # Sort by name, so that the pictures do not depend on where the fonts are kept.
    return [file for _, file in sorted({file.name: file for file in reversed(files)}.items())]


def _family(styles: dict[str, Path]) -> Family:
    regular = next((styles[name] for name in _REGULAR if name in styles), next(iter(styles.values())))
    codes = FT2Font(str(regular)).get_charmap()
    alphabets = [
        _letters(codes, _KANA) * 20 + _letters(codes, _HAN),
        _letters(codes, _CYRILLIC),
        _letters(codes, _GREEK),
    ]
    fixed_width = len(set(map(ImageFont.truetype(regular, 100).getlength, "iW"))) == 1
    faces, complete = list(styles.values()), [letters for letters in alphabets if len(letters) > 20]
    return Family(regular, styles.get("bold", regular), faces, fixed_width, complete)


def find_fonts(folders: Sequence[Path] = ()) -> Fonts:
    """Matplotlib's own fonts, and all that are in or below `folders`."""
    styles: dict[str, dict[str, Path]] = defaultdict(dict)
    icons = []
    for file in _font_files(folders):
        try:
            face = FT2Font(str(file))
        except (OSError, RuntimeError):
            log.warning("Skipped %s: it cannot be read as a font", file)
            continue
        if not face.scalable:
            continue
        codes = face.get_charmap()
        if len(pictures := _letters(codes, _PRIVATE_USE)) > len(codes) / 2:
            icons.append((file, pictures))
        elif all(ord(letter) in codes for letter in string.ascii_letters + string.digits):
            styles[face.family_name][face.style_name.lower()] = file
            if file.name == "DejaVuSans.ttf":
                icons.append((file, _letters(codes, _DINGBATS)))
    return Fonts([_family(its_styles) for its_styles in styles.values()], icons)
