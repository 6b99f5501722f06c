"""Comic books: copying a CBZ, which is a ZIP archive, with each page replaced. No member is ever unpacked to a disk."""

import bz2
import copy
import logging
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from zipfile import ZIP_BZIP2, ZIP_DEFLATED, ZIP_LZMA, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import LSRError, MediaError
from lsr_torch.media.finding import looks_like_image
from lsr_torch.media.formats import Format, format_by_content, format_by_suffix, read_signature
from lsr_torch.media.memory_file import MemoryFile
from lsr_torch.media.unreadable import ZIP_SIGNATURE, why_unreadable
from lsr_torch.progress import progress_bar

log = logging.getLogger(__name__)

COMIC_SUFFIX = ".cbz"
MAX_MEMBERS = 10_000
MAX_MEMBER_BYTES, MAX_UNPACKED_BYTES = 512 << 20, 4 << 30

_CHUNK_BYTES = 1 << 14  # zipfile unpacks this much of an LZMA member at once, however large the result is.
_METHODS = (ZIP_STORED, ZIP_DEFLATED, ZIP_BZIP2, ZIP_LZMA)
_ENCRYPTED_FLAG, _UTF8_FLAG = 1 << 0, 1 << 11
_ZIP64_FIELD, _UNICODE_NAME_FIELD = 0x0001, 0x7075


def is_comic(path: Path) -> bool:
    """Whether a file is a CBZ, or a damaged one. Many `.cbr` files are really ZIP archives, and many `.cbz` are not."""
    suffix = path.suffix.lower()
    with suppress(OSError):
        if suffix in (COMIC_SUFFIX, ".cbr") and path.is_file():
            is_zip = bool(re.match(ZIP_SIGNATURE, read_signature(path)))
            return is_zip or not (format_by_content(path) or why_unreadable(path))
    return suffix == COMIC_SUFFIX


class _CopiedEntry(ZipInfo):
    """The directory entry of a member's copy. Given `suffix`, the name gets it in place of its own extension."""

    def __init__(self, member: ZipInfo, suffix: str | None = None) -> None:
        name = member.orig_filename
        super().__init__(name.removesuffix(PurePosixPath(name).suffix) + suffix if suffix else name, member.date_time)
        self.compress_type, self.comment = member.compress_type, member.comment
        self.create_system, self.external_attr = member.create_system, member.external_attr
        self.extra = _without_fields(member.extra, {_ZIP64_FIELD, _UNICODE_NAME_FIELD} if suffix else {_ZIP64_FIELD})
        self._utf8_flag = member.flag_bits & _UTF8_FLAG

    def _encodeFilenameFlags(self) -> tuple[bytes, int]:
        """Give back the name's own bytes. zipfile would garble one in Shift JIS, or in UTF-8 that is not flagged."""
        return self.orig_filename.encode("utf-8" if self._utf8_flag else "cp437"), self.flag_bits | self._utf8_flag


def _without_fields(extra: bytes, stale: set[int]) -> bytes:
    """Remove some of an entry's extra fields. Each is a code, a length and that many bytes."""
    kept = b""
    while len(extra) >= 4:
        code, length = struct.unpack_from("<HH", extra)
        kept += b"" if code in stale else extra[: 4 + length]
        extra = extra[4 + length :]
    return kept


@contextmanager
def _naming_damage(label: object) -> Iterator[None]:
    try:
        yield
    except (LSRError, MemoryError):
        raise
    except Exception as error:  # Each decompressor has error types of its own.
        raise MediaError(f"{label}: the archive is damaged or cut short: {str(error) or 'it ends early'}") from error


class _Book:
    """An open CBZ."""

    def __init__(self, path: Path, archive: ZipFile) -> None:
        self._path, self._archive = path, archive

    def _label(self, member: ZipInfo) -> str:
        return f"{self._path}: {member.filename if member.filename.isprintable() else repr(member.filename)}"

    def _chunks(self, member: ZipInfo) -> Iterator[bytes]:
        with _naming_damage(self._label(member)), self._archive.open(member) as file:
            while chunk := file.read(_CHUNK_BYTES):
                yield chunk

    def read(self, member: ZipInfo) -> MemoryFile:
        return MemoryFile(self._label(member), b"".join(self._chunks(member)), member.filename)

    def _check_directory(self) -> None:
        members = self._archive.infolist()
        for label, amount, limit, unit in (
            (self._path, len(members), MAX_MEMBERS, "members"),
            (self._path, sum(member.file_size for member in members), MAX_UNPACKED_BYTES, "unpacked bytes"),
            *((self._label(member), member.file_size, MAX_MEMBER_BYTES, "unpacked bytes") for member in members),
        ):
            if amount > limit:
                raise MediaError(f"{label}: {amount:,} {unit} are over the limit of {limit:,}")
        for member in members:
            if member.flag_bits & _ENCRYPTED_FLAG:
                raise MediaError(f"{self._path}: the archive is encrypted: pack it again without a password")
            if member.compress_type not in _METHODS:
                raise MediaError(
                    f"{self._label(member)}: ZIP compression method {member.compress_type} is unsupported: "
                    "pack the archive again with Deflate"
                )

    def _check_bzip2_size(self, member: ZipInfo) -> None:
        """Unpack a member in small steps. zipfile would do it in one, and a few bytes of bzip2 can hold gigabytes."""
        packed = copy.copy(member)
        packed.compress_type, packed.file_size = ZIP_STORED, member.compress_size
        del packed.CRC  # It is that of the unpacked bytes.
        with _naming_damage(self._label(member)), self._archive.open(packed) as raw, bz2.open(raw) as file:
            size = 0
            while chunk := file.read(_CHUNK_BYTES):
                if (size := size + len(chunk)) > member.file_size:
                    raise BadZipFile("the member is larger than its stated size")

    def _is_page(self, member: ZipInfo) -> bool:
        """Read a whole member, which tests its checksum, and say whether it is a page."""
        if member.compress_type == ZIP_BZIP2:
            self._check_bzip2_size(member)
        file = self.read(member)
        # macOS packs a hidden `._001.jpg`, which is no picture, for each page.
        if member.filename.endswith("/") or PurePosixPath(member.filename).name.startswith("."):
            return False
        if reason := why_unreadable(file):
            log.warning("%s is copied unchanged, since %s", file, reason)
        elif file.suffix.lower() == ".xml" and b"ImageWidth=" in file.content:
            log.warning("%s is copied unchanged, so it states the pages' old sizes", file)
        return not reason and looks_like_image(file)

    def checked_pages(self) -> set[ZipInfo]:
        """Check the whole archive first, so that damage near its end fails early. Return the members that are pages."""
        self._check_directory()
        if pages := set(filter(self._is_page, self._archive.infolist())):
            return pages
        raise MediaError(f"{self._path}: the archive holds no pages that can be read")


def _new_entries(source: Path, members: list[ZipInfo], pages: set[ZipInfo], kind: Format | None) -> list[ZipInfo]:
    """The entry of each member's copy. Pages that change their format get its extension."""
    entries: list[ZipInfo] = []
    old_names: dict[str, str] = {}
    for member in members:
        is_renamed = member in pages and format_by_suffix(Path(member.filename)) is not kind
        entries.append(_CopiedEntry(member, kind.suffixes[0] if kind and is_renamed else None))
        name = entries[-1].orig_filename
        if (other := old_names.setdefault(name, member.orig_filename)) != member.orig_filename:
            raise MediaError(f"{source}: {other!r} and {member.orig_filename!r} would both be named {name!r}")
    return entries


def replace_pages(source: Path, target: Path, new_page: Callable[[MemoryFile], bytes], kind: Format | None) -> None:
    """Copy a CBZ, whole or not at all, with `new_page` applied to each page. `kind` is their new format, if any."""
    with source.open("rb") as file:
        with _naming_damage(source):
            archive = ZipFile(file)
        book, members = _Book(source, archive), archive.infolist()
        pages = book.checked_pages()
        entries = _new_entries(source, members, pages, kind)
        with (
            atomic_path(target) as partial,
            ZipFile(partial, "w") as output,
            progress_bar(desc=source.name, total=len(pages), unit="page", leave=False) as bar,
        ):
            output.comment = archive.comment
            for member, entry in zip(members, entries, strict=True):
                content = new_page(book.read(member)) if member in pages else book.read(member).content
                with warnings.catch_warnings(action="ignore", category=UserWarning):  # A repeated name is kept too.
                    output.writestr(entry, content)
                bar.update(member in pages)
