"""Runs the examples of the README, the docs and the docstrings, and holds what they say to the code.

A page's Python blocks share a namespace, and a folder of samples. A block that cannot run here has a line such as
`<!-- not run: needs a GPU -->` before it, and is only compiled. A tutorial starts in an empty folder, and its commands
run too. The site's build checks the links.
"""

import doctest
import inspect
import re
import runpy
import shlex
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import click
import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import lsr_torch
from lsr_torch import cli
from lsr_torch.errors import CompilerError, MissingExtraError
from lsr_torch.evaluation.published import paper_psnr, paper_score, peer_psnr

ROOT = Path(__file__).parents[1]
DOCS, README = ROOT / "docs", ROOT / "README.md"
API, CASCADE = DOCS / "reference/api.md", DOCS / "explanation/cascade.md"
ALL_PAGES = [README, *sorted(DOCS.glob("**/*.md"))]
BLOCK = re.compile(
    r"(?P<mark><!-- not run\b[^>]*-->\s*)?^(?P<indent> *)```(?P<language>\w+)\n(?P<code>.*?)^ *```", re.M | re.S
)
OPTIONAL_MODULES = {"av", "dask", "distributed", "onnx", "onnxruntime", "onnxscript", "spandrel"}
# Exporting to ONNX is slow, so the page's example runs the file that this module's example writes.
ONNX_PAGE, ONNX_MODULE = DOCS / "how-to/export.md", "lsr_torch.interop.onnx"
PAGES = [
    page
    for page in ALL_PAGES
    if "```python" in page.read_text("utf-8") and page.parent.name != "tutorials" and page != CASCADE
]
WITH_DOCTESTS = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("lsr_torch/**/*.py"))
    if ">>> " in path.read_text("utf-8")
]
# Added to a tutorial's commands, so that they take seconds.
SMALL_BUDGET = {
    "render": ["--count", "1"],
    "train": ["tuning.steps=40", "tuning.crop_side=24", "samples=2e4", "pilot_samples=1e4"],
}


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


@contextmanager
def skipped_without_its_tools():
    try:
        yield
    except CompilerError as error:
        if "on the PATH" not in str(error):
            raise
        pytest.skip(str(error))
    except ImportError as error:
        if not isinstance(error, MissingExtraError) and error.name not in OPTIONAL_MODULES:
            raise
        pytest.skip(str(error))


def run_page(page, run_command=None):
    """With `run_command`, also run the shell blocks, and save each YAML block under the name in its first line."""
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        source = re.sub(f"(?m)^{block['indent']}", "", block["code"])
        if block["language"] == "python":
            # Blank lines in front, so that a traceback gives the line of the page.
            code = compile("\n" * text.count("\n", 0, block.start("code")) + source, page, "exec")
            if not block["mark"]:
                exec(code, namespace)
        elif run_command and block["language"] == "yaml":
            Path(source.splitlines()[0].removeprefix("# ")).write_text(source)
        elif run_command:
            for line in source.splitlines():
                run_command(*shlex.split(line))
    return namespace


def run_docstrings(module):
    """Each example starts with no names, as it would for a reader."""
    try:
        results = doctest.testmod(import_module(module), globs={}, verbose=False, raise_on_error=True)
    except doctest.UnexpectedException as error:
        raise error.exc_info[1] from None
    except doctest.DocTestFailure as error:
        pytest.fail(f"{error.test.name}: {error.example.source} gave {error.got}")
    assert results.attempted


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, samples):
    with skipped_without_its_tools():
        if page == ONNX_PAGE:
            run_docstrings(ONNX_MODULE)
        run_page(page)


@pytest.mark.parametrize("module", [module for module in WITH_DOCTESTS if module != ONNX_MODULE])
def test_docstrings(module, samples):
    with skipped_without_its_tools():
        run_docstrings(module)


def test_only_marked_blocks_are_left_out(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nran = [1]\n```\n<!-- not run: needs a GPU -->\n\n```python\nran += [2]\n```\n"
        "```sh\nlsr demo\n```\n- In a list:\n  ```python\n  ran += [3]\n  ```\n"
    )
    assert run_page(page)["ran"] == [1, 3]


@pytest.fixture
def follow(lsr, tmp_path, monkeypatch):
    """Follow a tutorial, and return the PSNR that its commands printed for each method."""
    monkeypatch.chdir(tmp_path)
    psnr = {}

    def run_command(program, command, *arguments):
        status, stdout, stderr = lsr(command, *arguments, *SMALL_BUDGET.get(command, ()))
        assert (program, status) == ("lsr", 0), stderr
        psnr.update({name: float(score) for name, score in re.findall(r"(?m)^(\w+) +([\d.]+) / ", stdout)})

    def run(name):
        run_page(DOCS / "tutorials" / name, run_command)
        return psnr

    return run


def test_the_tutorial_on_a_comparison_table(follow):
    psnr = follow("comparison-table.md")
    assert psnr["best"] > psnr["v1"] > psnr["bicubic"]
    assert f"{psnr['best']:.2f}" in Path("table.tex").read_text()
    assert len(list(Path("crops/samples_crops").iterdir())) == 3


def test_the_tutorial_on_own_pictures(follow):
    psnr = follow("own-pictures.md")
    assert min(psnr["tuned"], psnr["small"]) > psnr["lanczos"]
    assert Path("small.run/curve.png").exists() and any(Path("enlarged").iterdir())


def test_the_tutorial_on_a_camera(follow):
    psnr = follow("own-camera.md")
    assert len(list(Path("pairs").glob("*/HR/*.png"))) == 5
    assert psnr["camera"] > psnr["lossless"] > psnr["lanczos"]


@torch.no_grad()
def test_the_worked_cell_is_the_models_own():
    drawing, network = runpy.run_path(str(DOCS / "draw_cascade.py")), lsr_torch.load("fast").network
    visit = drawing["Trace"](network, "fast").best_visit(drawing["STAGE"])
    by_the_page = run_page(CASCADE)["visit"](visit.inputs, visit.cell.terms)
    assert visit.outputs.abs().max() > 2 / 255
    torch.testing.assert_close(by_the_page, visit.outputs, rtol=0, atol=0.5 / 255)  # The page leaves out rounding.
    for tree, leaf in enumerate(visit.leaves):
        turns = "".join(str(int(code >= threshold)) for _, code, threshold in drawing["questions"](visit, tree))
        assert int(turns, 2) == leaf
    assert list(drawing["figures"](network, "fast")) == re.findall(r"cascade/(\w+)\.png", CASCADE.read_text("utf-8"))


def listed_names():
    """Yield each name on the API page in full, with the file that it links to."""
    for module, section in re.findall(r"(?ms)^## `(.*?)`(.*?)(?=^## |\Z)", API.read_text("utf-8")):
        for name, link in re.findall(r"\[`(.*?)`\]\((.*?)\)", section):
            yield f"{module}.{name}", (API.parent / link).resolve()


def test_the_api_page_lists_whole_modules_and_all_that_the_pages_import():
    listed = {name for name, _ in listed_names()}
    with skipped_without_its_tools():
        modules = map(import_module, {name.rpartition(".")[0] for name in listed})
        assert {f"{module.__name__}.{name}" for module in modules for name in module.__all__} == listed
    for page in ALL_PAGES:
        for module, names in re.findall(r"(?m)^from (lsr_torch\S*) import (.*)", page.read_text("utf-8")):
            assert {f"{module}.{name}" for name in names.split(", ")} <= listed, page.name


@pytest.mark.parametrize(("name", "file"), list(listed_names()), ids=lambda value: getattr(value, "name", value))
def test_a_public_name_has_its_arguments_errors_and_an_example(name, file):
    module, _, last = name.rpartition(".")
    with skipped_without_its_tools():
        public = inspect.unwrap(getattr(import_module(module), last))
    assert Path(inspect.getfile(public)).resolve() == file
    sections = dict(re.findall(r"(?m)^(\w+):\n((?:    .*\n|\n)+)", inspect.getdoc(public) + "\n"))
    assert last in sections["Examples"] or last == "UpscaledFrame"
    if last not in ("LSRError", "UpscaledFrame"):  # A caller does not build these.
        assert re.findall(r"(?m)^    \**(\w+):", sections.get("Args", "")) == list(inspect.signature(public).parameters)
        assert "Error: " in sections["Raises"]
    if inspect.isclass(public) and issubclass(public, torch.nn.Module):
        assert "Output" in sections["Shape"]


def options_by_command(group, prefix="lsr"):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        if isinstance(command, click.Group):
            yield from options_by_command(command, f"{prefix} {name}")
        else:
            options = (each for each in command.params if isinstance(each, click.Option) and not each.hidden)
            yield f"{prefix} {name}", [[*option.opts, *option.secondary_opts] for option in options]


def test_the_pages_have_every_option_and_use_no_other():
    text = "\n".join(page.read_text("utf-8") for page in ALL_PAGES).replace("\\\n", " ")
    flag = re.compile(r"(?<![\w-])--?[a-z][\w-]*")
    mentioned = set(flag.findall(text))
    for command, options in options_by_command(cli.lsr):
        assert [names for names in options if not mentioned.intersection(names)] == [], command
        used = {name for line in re.findall(rf"{command} ([^`|#\n]*)", text) for name in flag.findall(line)}
        assert used <= {"--help", *(name for names in options for name in names)}, command


def rows_of(page):
    """Each row of a page's tables, as a mapping from the headings."""
    for table in re.findall(r"(?m)(?:^\|.*\n)+", page.read_text("utf-8")):
        headings, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in table.splitlines())
        yield from (dict(zip(headings, row, strict=True)) for row in rows)


def scores_in(page):
    """Yield (model, scale, set, PSNR) for each score on a standard set."""
    for row in rows_of(page):
        for name in ("Set5", "Set14", "BSD100", "Urban100"):
            if "Model" in row and name in row:
                yield row["Model"], int(row.get("Scale", 2)), name, float(row[name].partition(" / ")[0])


def test_published_scores_are_those_in_the_code_and_are_marked():
    checked = set()
    for page in ALL_PAGES:
        for model, scale, name, psnr in scores_in(page):
            if not re.fullmatch(r"`\w+`", model):  # One of the project's own.
                published = peer_psnr(name, scale) | (paper_psnr(name) if scale == 2 else {})
                assert model.endswith(", published"), (page.name, model)
                assert psnr == published[model.removesuffix(", published")], (page.name, model, scale, name)
                checked.add((model, scale))
    assert checked >= {(f"{peer}, published", scale) for scale in (2, 3, 4) for peer in peer_psnr("Set5", scale)}


@pytest.mark.parametrize("name", ["Set5", "Set14"])
def test_the_papers_tables_are_those_in_the_code(name):
    cells = [row[f"{name}, published"] for row in rows_of(DOCS / "reference/models.md") if "Setting" in row]
    columns = [(table, column) for table, count in (("types", 6), ("fusion", 4)) for column in range(count)]
    assert cells == [str(paper_score(table, column, name)) for table, column in columns]


def test_the_readme_repeats_the_figures_in_the_docs():
    assert set() < set(scores_in(README)) <= set(scores_in(DOCS / "reference/models.md"))

    def times_in(page):
        rows = (row for row in rows_of(page) if {"Model", "ns per output pixel"} <= row.keys())
        return {(row["Model"].removesuffix(", published"), row["ns per output pixel"]) for row in rows}

    assert set() < times_in(README) <= times_in(DOCS / "reference/speed.md")


def test_the_readme_leads_to_every_page():
    linked = {ROOT / link for link in re.findall(r"\]\((docs/\S+?\.md)", README.read_text("utf-8"))}
    assert linked == set(ALL_PAGES) - {README}
