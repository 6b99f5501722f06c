"""Runs the Python examples of the README, the docs and the docstrings.

A page's blocks share a namespace, and a folder of samples. A block that cannot run here has a line such as
`<!-- not run: needs a GPU -->` before it, and is only compiled.
"""

import doctest
import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import lsr_torch

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"(?P<mark><!-- not run\b[^>]*-->\s*)?^(?P<indent> *)```python\n(?P<code>.*?)^ *```", re.M | re.S)
OPTIONAL_MODULES = {"av", "dask", "distributed", "onnx", "onnxruntime", "onnxscript", "spandrel"}
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text("utf-8")
]
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("lsr_torch/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]


def write_clip(path, picture):
    import av

    with av.open(path, "w") as clip:
        stream = clip.add_stream("mpeg4", rate=25, width=64, height=48)
        for shift in range(3):
            frame = np.ascontiguousarray(picture[:48, shift : shift + 64])
            clip.mux(stream.encode(av.VideoFrame.from_ndarray(frame)))
        clip.mux(stream.encode())


@pytest.fixture
def samples(tmp_path, monkeypatch):
    """Work in a folder with the files that the examples name."""
    monkeypatch.chdir(tmp_path)
    Path("photos").mkdir()
    pictures = {"cat": data.chelsea(), "astronaut": data.astronaut(), "coffee": data.coffee()}
    crops = {name: picture[80:176, 160:288] for name, picture in pictures.items()}
    for name, crop in crops.items():
        Image.fromarray(crop).save(f"photos/{name}.png")
    for name in ("photo.jpg", "photo.png", "scan.tif"):
        Image.fromarray(crops["cat"]).save(name)
    if find_spec("av"):
        write_clip("clip.mp4", crops["cat"])
    torch.manual_seed(0)


def run_page(page):
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        # Blank lines in front, so that a traceback gives the line of the page.
        source = "\n" * text.count("\n", 0, block.start("code")) + re.sub(f"(?m)^{block['indent']}", "", block["code"])
        code = compile(source, page, "exec")
        if not block["mark"]:
            exec(code, namespace)
    return namespace


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, samples):
    try:
        run_page(page)
    except ImportError as error:
        if isinstance(error, lsr_torch.LSRError) or error.name in OPTIONAL_MODULES:
            pytest.skip(str(error))
        raise


@pytest.mark.parametrize("module", WITH_DOCTESTS)
def test_docstrings(module, samples):
    results = doctest.testmod(import_module(module), verbose=False)
    assert results.attempted and not results.failed


def test_only_marked_blocks_are_left_out(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nran = [1]\n```\n<!-- not run: needs a GPU -->\n\n```python\nran += [2]\n```\n"
        "```sh\nlsr demo\n```\n- In a list:\n  ```python\n  ran += [3]\n  ```\n"
    )
    assert run_page(page)["ran"] == [1, 3]
