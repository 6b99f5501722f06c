import os
import platform
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import llvmlite.binding as llvm
import numba
import pytest
import torch

import lsr_torch
from lsr_torch.imaging import chroma
from lsr_torch.imaging.colour import round_to_8_bits
from lsr_torch.imaging.resize import crop_to_multiple, enlarge, shrink
from lsr_torch.kernels.cpu.cascade import integer_simd
from lsr_torch.kernels.cpu.cascade.integers import stage
from lsr_torch.kernels.cpu.cascade.integers.packed import packed
from lsr_torch.kernels.cpu.cascade.memory import Memory
from lsr_torch.kernels.cpu.chroma import colour as fast_chroma
from lsr_torch.kernels.cpu.simd import load, put
from lsr_torch.media import read_luma
from lsr_torch.metrics import PSNR
from lsr_torch.models.shipped import SHIPPED

EVERY_SHIPPED = [(name, scale) for name, scales in SHIPPED.items() for scale in scales]


@pytest.mark.parametrize(("name", "scale"), EVERY_SHIPPED)
def test_shipped_kernels_score_as_the_reference(data, name, scale):
    hr = crop_to_multiple(read_luma(sorted((data / "test/Set5").iterdir())[2])[None, :, :144, :144], scale)
    lr = round_to_8_bits(shrink(hr, scale))
    fast, plain = (PSNR(border=scale)(lsr_torch.load(name, scale, backend=b)(lr), hr) for b in ("numba", "torch"))
    assert abs(fast - plain) < 0.01


@pytest.mark.parametrize(("name", "scale"), [("best", 2), ("fast", 3), ("v2", 2)])
def test_same_bits_for_any_threads_and_tiles(photo, name, scale):
    lr, before = photo[..., 50:183, 150:301], torch.get_num_threads()
    expected = lsr_torch.load(name, scale)(lr)
    try:
        for threads, tile in ((1, None), (5, None), (3, 37), (1, 64)):
            torch.set_num_threads(threads)
            assert torch.equal(lsr_torch.load(name, scale, tile=tile)(lr), expected)
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("channels", [1, 3])
def test_colour_kernels_match_the_reference(photo, channels):
    image = photo[:, :channels, :40, :35].repeat(2, 1, 1, 1).mT * 255
    image[1, 0, 0, :5] = torch.tensor([torch.nan, torch.inf, -torch.inf, 1e30, -300])
    luma, rest = chroma.split(image, 255)
    torch.testing.assert_close(fast_chroma.split(image, 255), (luma, rest), rtol=0, atol=0)
    enlarged = enlarge(luma, 3)
    expected = chroma.merge(enlarged, rest, 3, 255)
    torch.testing.assert_close(fast_chroma.merge(enlarged, rest, 3, 255)[0], expected[0], rtol=0, atol=1e-3)


def test_several_python_threads(tiny_file, photo):
    model, crops = lsr_torch.load(tiny_file), photo[..., :100, :].chunk(8, dim=-1)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(model, crops), map(model, crops)))


def test_forked_data_loader_workers(tiny_file, photo):
    model, crops = lsr_torch.load(tiny_file), photo[..., :70, :140].chunk(2, dim=-1)
    expected = [model(crop) for crop in crops]
    loader = torch.utils.data.DataLoader(crops, batch_size=None, collate_fn=model, num_workers=2, timeout=120)
    assert all(torch.equal(*pair) for pair in zip(loader, expected, strict=True))


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf, 3e38])
def test_bad_pixels_stay_in_their_neighbourhood(tiny_file, photo, backend, bad):
    model, clean = lsr_torch.load(tiny_file, backend=backend), photo[..., 100:150, 200:250]
    spoilt = clean.clone()
    spoilt[..., 3, 3] = bad
    result, far = model(spoilt), (4 + model.reach) * model.scale
    assert result.isfinite().all()
    torch.testing.assert_close(result[..., far:, :], model(clean)[..., far:, :])


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_generic_processor_and_a_cache_outside_the_package(tmp_path):
    """Compiles for the baseline processor, without AVX2, from a copy that cannot hold a cache."""
    package = tmp_path / "site/lsr_torch"
    shutil.copytree(Path(lsr_torch.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__", "weights"))
    (package / "kernels/cpu/__pycache__").touch()  # Blocks the folder even for root.
    code = f"""
import pathlib, sys
sys.path.insert(0, {str(package.parent)!r})
import torch, lsr_torch
lr = torch.rand(1, 3, 20, 20, generator=torch.Generator().manual_seed(0))
for file in pathlib.Path({str(Path(__file__).parents[1] / "fixtures")!r}).glob("format*"):
    fast, plain = (lsr_torch.load(file, backend=backend)(lr) for backend in ("numba", "torch"))
    assert (fast - plain).abs().max() < 1e-4, file
assert "xgboost" not in sys.modules
"""
    environment = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "HOME": str(tmp_path), "NUMBA_CACHE_DIR": ""}
    environment |= {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    assert python(code, **environment).stderr.count("Compiling") == 1
    assert "Compiling" not in python(code, **environment).stderr


@pytest.mark.skipif(platform.machine() != "x86_64", reason="reads x86 assembly")
def test_the_integer_leaves_are_vector_code_on_x86():
    network = lsr_torch.load("fast").network
    model = packed(network.start.weight, [each.tables() for each in network.stages], network.spec)
    arguments = (
        model,
        0,
        0,
        stage.CellBatch.in_memory(Memory(), network.spec),
        torch.zeros(2, 8, dtype=torch.int16).numpy(),
    )
    stage.apply_leaves.compile(tuple(map(numba.typeof, arguments)))
    assembly = stage.apply_leaves.inspect_asm(stage.apply_leaves.signatures[-1])
    assert assembly.count("pmaddwd") >= 8 and "packssdw" in assembly


def arm_assembly(module):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    except RuntimeError:
        pytest.skip("this LLVM cannot emit ARM code")
    return machine.emit_assembly(llvm.parse_assembly(re.sub(r"(?m)^target .*", "", module)))


def test_the_float_loop_is_vector_code_on_arm():
    from lsr_torch.kernels.cpu.cascade.floats.linear_leaves import apply_leaves

    codes, integers, floats = (torch.zeros(4, 256, dtype=t).numpy() for t in (torch.int8, torch.int32, torch.float32))
    apply_leaves.compile(tuple(map(numba.typeof, (floats, 0, integers, codes, integers.astype("int16"), floats))))
    assert re.search(r"fmla\s+v\d+\.4s", arm_assembly(apply_leaves.inspect_llvm(apply_leaves.signatures[-1])))


def test_16_bit_products_are_widening_vector_code_on_arm(monkeypatch):
    monkeypatch.setattr(integer_simd, "has_feature", lambda context, feature: False)

    @numba.njit(_nrt=False)  # Counting references would bring in x86's atomic instructions.
    def multiply(shorts, words):
        put(words, 0, integer_simd.dot_pairs(integer_simd.splat_pair(shorts, 0, 0, 32), load(shorts, 2, 32)))

    shorts, words = torch.arange(34, dtype=torch.int16).numpy(), torch.zeros(16, dtype=torch.int32).numpy()
    multiply(shorts, words)
    assert words.tolist() == list(range(3, 34, 2))
    assert re.search(r"sm(ul|la)l2?\s+v\d+\.4s", arm_assembly(multiply.inspect_llvm(multiply.signatures[0])))
