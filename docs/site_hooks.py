"""MkDocs hooks that make a site of pages which are written to be read on GitHub."""

import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_README = Path(__file__).parents[1] / "README.md"
_MATH = re.compile(r"^```math\n(.*?)^```", re.M | re.S)
_API_SECTION = re.compile(r"^## `(?P<module>[\w.]+)`\n\n(?:\|.*\n?)+", re.M)
_SOURCE_LINK = re.compile(r"\[`(?P<name>[\w.]+)`\]\(\S+\.py\)")


def on_files(files: Files, config: Any) -> Files:
    """The README is the home page."""
    files.append(File.generated(config, "index.md", content=_README.read_text("utf-8").replace("](docs/", "](")))
    return files


def _with_docstrings(section: re.Match[str]) -> str:
    """Put the docstring of each name in a table after it, and link to that in place of the source."""
    module = section["module"]
    table = _SOURCE_LINK.sub(rf"[`\g<name>`][{module}.\g<name>]", section[0])
    return table + "".join(f"\n::: {module}.{name}\n" for name in _SOURCE_LINK.findall(section[0]))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Equations become MathML, which a browser shows without any script."""
    markdown = _MATH.sub(lambda block: f"<div>{convert(block[1], display='block')}</div>", markdown)
    return _API_SECTION.sub(_with_docstrings, markdown)
