"""C export. `source/` holds the C, and only a model's sizes and tables are generated."""

import os
from pathlib import Path

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import UsageError
from lsr_torch.interop.c.text import c_text
from lsr_torch.models.layer import LSR

__all__ = ["export_c"]

_MARK = b"/* Written by `lsr export`."


def export_c(model: LSR, path: str | os.PathLike[str], prefix: str = "lsr") -> Path:
    """Write a cascade as one C file, with a header beside it.

    The C enlarges 8-bit grey or interleaved RGB pixels, and needs only the C library.

    Args:
        model: A cascade.
        path: The file to write, whose name must end in `.c`.
        prefix: What takes the place of `lsr` in every name that the header declares.

    Returns:
        The path of the header.

    Raises:
        UsageError: If the model is not a cascade, its stages differ in their windows or the sizes of their leaves, the
            path or the prefix is wrong, or a header that no export wrote would be replaced.

    Examples:
        >>> import lsr_torch
        >>> from lsr_torch.interop.c import export_c
        >>> header = export_c(lsr_torch.load("fast"), "fast.c", prefix="fast")
        >>> "fast_upscale" in header.read_text()
        True
    """
    if Path(path).suffix.lower() != ".c":
        raise UsageError(f"{path}: the output's name must end in .c")
    header_path = Path(path).with_suffix(".h")
    # The caller did not name this file, so it may be one of their own.
    if header_path.exists() and not header_path.read_bytes().startswith(_MARK):
        raise UsageError(f"{header_path} would be replaced, but no export wrote it: move it, or choose another name")
    source, header = c_text(model, prefix)
    with atomic_path(header_path) as partial_header, atomic_path(path) as partial_source:
        partial_header.write_text(header, "ascii")
        partial_source.write_text(source, "ascii")
    return header_path
