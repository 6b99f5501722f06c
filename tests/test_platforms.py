"""What differs on Windows, macOS and ARM, as far as any machine can imitate it."""

import io
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from lsr_torch.doctor.findings import attempt
from lsr_torch.errors import MissingExtraError
from lsr_torch.extras import require_extra
from lsr_torch.learning.xgboost_import import import_xgboost
from lsr_torch.media import write_image

ROOT = Path(__file__).parents[1]
MODEL = ROOT / "tests/fixtures/format1_cascade.safetensors"
FINE_TUNE = ["train", "--init", str(MODEL), "--data", "模型.png", "tuning.steps=1", "tuning.crop_side=16"]
AS_BYTES, ESCAPED = os.fsencode("模型"), rb"\u6a21\u578b"


@pytest.fixture
def picture(tmp_path, monkeypatch, photo):
    monkeypatch.chdir(tmp_path)
    write_image(Path("模型.png"), photo[0, :, 100:140, 200:240])


@pytest.fixture
def broken_xgboost(tmp_path):
    """A folder with an XGBoost that fails as the real one does without its OpenMP runtime."""
    (tmp_path / "site").mkdir()
    message = "\nXGBoost Library (libxgboost.dylib) could not be loaded.\nLibrary not loaded: @rpath/libomp.dylib"
    (tmp_path / "site/xgboost.py").write_text(f"raise ValueError({message!r})")
    return tmp_path / "site"


@pytest.mark.parametrize(
    "arguments",
    [
        ["export", "模型.c", "--model", MODEL],
        ["eval", "模型", "--model", "bicubic"],
        ["info", "模型.safetensors", "--image", "模型.png"],
        ["render", "模型", "--count", 1],
        ["demo", "--out", "模型.png", "--model", MODEL],
        ["upscale", "模型.png", "--model", MODEL],
        [*FINE_TUNE, "--out", "模型.safetensors"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_name_outside_the_code_page_is_printed(lsr, picture, monkeypatch, arguments):
    Path("模型").mkdir()
    Path("模型/a.png").write_bytes(Path("模型.png").read_bytes())
    Path("模型.safetensors").write_bytes(MODEL.read_bytes())
    redirected = io.TextIOWrapper(io.BytesIO(), "cp1252", "surrogateescape", write_through=True)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", redirected)
        assert lsr(*arguments)[0] == 0
    printed = redirected.buffer.getvalue()
    assert AS_BYTES in printed or (ESCAPED in printed and arguments[0] not in ("export", "upscale", "train"))


def test_only_growing_trees_needs_xgboost(picture, broken_xgboost):
    code = f"""
import sys
sys.path.insert(0, {str(broken_xgboost)!r})
import lsr_torch.benchmark.run, lsr_torch.doctor.training, lsr_torch.inspection.paper_tables
from lsr_torch.cli import main
for arguments in ({FINE_TUNE!a}, ["train", "--config", "fast", "--data", "missing"]):
    try:
        main([*arguments, "--out", "m.safetensors", "--device", "cpu"])
    except SystemExit as stop:
        print(stop.code)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.split() == ["m.safetensors", "0", "1"], done.stderr
    assert done.stderr.splitlines()[-1].startswith("Error: Growing trees needs XGBoost, which does not load")


@pytest.mark.parametrize(
    ("system", "fix"), [("Darwin", "brew install libomp"), ("Windows", "Visual C++"), ("Linux", "libgomp")]
)
def test_a_missing_openmp_runtime_is_named(broken_xgboost, monkeypatch, system, fix):
    monkeypatch.delitem(sys.modules, "xgboost", raising=False)
    monkeypatch.syspath_prepend(broken_xgboost)
    monkeypatch.setattr("platform.system", lambda: system)
    assert fix in attempt(import_xgboost).fix


def test_the_doctor_keeps_a_problem_and_its_fix_apart(broken_xgboost, monkeypatch):
    (broken_xgboost / "xgboost.py").write_text("raise ValueError('No library. Fix: ask the vendor')")
    monkeypatch.delitem(sys.modules, "xgboost", raising=False)
    monkeypatch.syspath_prepend(broken_xgboost)
    finding = attempt(import_xgboost)
    assert finding.detail.endswith("does not load (No library. Fix: ask the vendor)")
    assert finding.fix == "uninstall every xgboost package, then run pip install xgboost"


def test_the_doctor_does_not_take_a_fix_from_another_librarys_message():
    def check():
        raise RuntimeError("The driver is too old. Fix: see above")

    finding = attempt(check)
    assert finding.detail == "RuntimeError: The driver is too old. Fix: see above"
    assert finding.fix.startswith("update the NVIDIA driver")


def test_a_missing_xgboost_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.raises(MissingExtraError, match="pip install xgboost"):
        import_xgboost()


def packages(extra, system, machine):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    for wanted in map(Requirement, extras[extra]):
        if not wanted.marker or wanted.marker.evaluate({"sys_platform": system, "platform_machine": machine}):
            yield wanted.name
            for inner in wanted.extras if wanted.name == "lsr-torch" else ():
                yield from packages(inner, system, machine)


def test_the_dev_extra_asks_for_pyjpegxl_only_where_it_has_a_wheel():
    platforms = [("linux", "x86_64"), ("darwin", "arm64"), ("win32", "AMD64"), ("linux", "aarch64")]
    assert ["pyjpegxl" in packages("dev", *platform) for platform in platforms] == [True, True, True, False]
    assert "pyjpegxl" in packages("jxl", "linux", "aarch64")


def test_jpeg_xl_on_arm_says_what_building_it_needs(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyjpegxl", None)
    monkeypatch.setattr("platform.system", lambda: "Linux")
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    with pytest.raises(MissingExtraError, match="needs Rust"):
        require_extra("jxl", "JPEG XL")
