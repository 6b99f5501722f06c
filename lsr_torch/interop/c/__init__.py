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
    """Write a cascade as one `.c` file and a header beside it, whose path is returned.

    `prefix` takes the place of `lsr` in every name that the header declares.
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
