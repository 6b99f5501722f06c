"""Export to one web page, which holds the model's C compiled to WebAssembly."""

import base64
import html
import os
import re
from importlib.resources import files
from pathlib import Path

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import UsageError
from lsr_torch.interop.c.building import to_wasm
from lsr_torch.models.layer import LSR

__all__ = ["export_html"]


def _read(name: str) -> str:
    return (files(__package__) / name).read_text("utf-8")


def export_html(model: LSR, path: str | os.PathLike[str], name: str = "LSR") -> None:
    """Write one web page that enlarges pictures with a cascade, and works offline.

    Args:
        model: A cascade.
        path: The file to write, whose name must end in `.html`.
        name: What the page calls the model.

    Raises:
        UsageError: If the path is wrong, or `export_c` would refuse the model.
        CompilerError: If clang or lld is missing, or fails.

    Examples:
        >>> from pathlib import Path
        >>> import lsr_torch
        >>> from lsr_torch.interop.web import export_html
        >>> export_html(lsr_torch.load("fast"), "enlarge.html", name="My upscaler")
        >>> "My upscaler" in Path("enlarge.html").read_text("utf-8")
        True
    """
    if Path(path).suffix.lower() != ".html":
        raise UsageError(f"{path}: the output's name must end in .html")
    fields = {
        "wasm": base64.b64encode(to_wasm(model)).decode(),
        "name": html.escape(name),
        "scale": str(model.scale),
        **{part: _read(part) for part in ("page.css", "page.js", "worker.js")},
    }
    page = re.sub(r"\{\{([\w.]+)\}\}", lambda found: fields[found[1]], _read("page.html"))
    with atomic_path(path) as partial:
        partial.write_text(page, "utf-8", errors="replace")
