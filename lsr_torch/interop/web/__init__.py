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
    """Write a page that enlarges pictures with a cascade, offline. It calls the model `name`. This needs clang."""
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
