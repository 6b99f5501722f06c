import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from skimage import data

import lsr_torch
from lsr_torch.interop.c import export_c

HERE = Path(__file__).parent
STRICT = ["-std=c11", "-Wall", "-Wextra", "-Wpedantic", "-Wshadow", "-Wvla", "-Werror"]
SANITISED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
TUNED = {"shared_structure": True, "int16": True, "carry": 2, "lr_window": 3, "stages": 4, "chroma": [5, 2]}
# (height, width, channels). The tallest go round every ring, and the widest fills several batches.
SHAPES = [(1, 1, 1), (1, 1, 3), (2, 3, 3), (1, 19, 1), (13, 1, 3), (7, 33, 3), (331, 9, 1), (150, 17, 3), (9, 451, 1)]
# Each target's compiler and flags, what runs its programs, and what else it needs.
TARGETS = {
    "gcc native": (["gcc", "-O3", "-march=native"], [], []),
    "gcc sanitised": (["gcc", *SANITISED, "-march=native"], [], []),
    "clang baseline": (["clang", "-O2"], [], []),
    "clang plain sanitised": (["clang", *SANITISED, "-DLSR_PLAIN"], [], []),
    "aarch64": (["aarch64-linux-gnu-gcc", "-O2", "-static"], ["qemu-aarch64"], []),
    "wasm": (
        ["clang", "--target=wasm32-wasi", "-O2", "-msimd128"],
        ["node", "--experimental-wasi-unstable-preview1", HERE / "wasi.mjs"],
        ["wasm-ld", "/usr/lib/wasm32-wasi/libc.a"],
    ),
}


def run(*command, given=b""):
    done = subprocess.run(command, input=given, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def crops():
    picture = data.astronaut()
    return [picture[120 : 120 + height, -width - 30 : -30, :channels] for height, width, channels in SHAPES]


@pytest.fixture
def check(tmp_path, need, levels_from_layer):
    """Build the driver for a target, and hold what it makes of each image against the layer."""

    def check(model, compiler, runner=(), needs=(), images=None):
        need(compiler[0], *runner[:1], *needs)
        export_c(model, tmp_path / "model.c")
        run(*compiler, *STRICT, "-I", tmp_path, tmp_path / "model.c", HERE / "driver.c", "-lm", "-o", tmp_path / "run")
        images = images or crops()
        given = b"".join(np.int32(image.shape)[[1, 0, 2]].tobytes() + image.tobytes() for image in images)
        made = np.frombuffer(run(*runner, tmp_path / "run", given=given), np.uint8)
        ends = np.cumsum([image.size * model.scale**2 for image in images])
        for image, enlarged in zip(images, np.split(made, ends[:-1]), strict=True):
            assert levels_from_layer(model, image, enlarged) < 0.5, image.shape

    return check


@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("sizes", [TUNED, {"context": 2}], ids=["shorts", "floats"])
def test_every_target_matches_the_layer(check, random_model, target, sizes):
    check(random_model(**sizes), *TARGETS[target])


@pytest.mark.parametrize(
    "sizes",
    [
        {"scale": 3, "context": 9, "overlap": 3, "coefficients": 48, "components": 24, "flat": 0},
        {"scale": 3, "carry": 1, "lr_window": 7, "context": 0, "overlap": 0, "trees": 1, "depth": 1, "chroma": []},
        TUNED | {"scale": 4, "carry": 3, "lr_window": 1, "context": 2, "components": 16, "chroma": [12, 12]},
    ],
    ids=["widest", "narrowest", "tuned x4"],
)
def test_other_sizes_stay_inside_their_memory(check, random_model, sizes):
    check(random_model(**sizes), ["clang", *SANITISED, "-march=native"])


def test_many_stages_and_short_bands(check, random_model):
    wide = np.tile(data.astronaut()[:47, :, :1], (1, 6, 1))  # So wide that a band has its fewest rows.
    check(random_model(**TUNED | {"stages": 2}), ["gcc", "-O1", "-march=native"], images=[wide])
    deep = random_model(**TUNED | {"stages": 20, "context": 2, "trees": 1})
    check(deep, ["gcc", "-O1"], images=[data.astronaut()[:260, :11]])


def test_a_format_1_file_does_not_overflow_on_black_and_white(check):
    model = lsr_torch.load(HERE.parents[1] / "fixtures/format1_cascade.safetensors", backend="torch")
    dots = np.random.default_rng(0).integers(0, 2, (40, 40, 1), np.uint8) * 255
    check(model, ["gcc", "-O1"], images=[*crops(), dots])


def test_fast_is_small_keeps_no_state_and_matches(check, tmp_path, need):
    need("size")
    check(lsr_torch.load("fast", backend="torch"), ["gcc", "-O1"], images=[data.astronaut()[60:160, 180:280]])
    run("gcc", "-O3", "-march=native", "-c", tmp_path / "model.c", "-o", tmp_path / "model.o")
    constant, variable, zeroed = map(int, run("size", tmp_path / "model.o").splitlines()[1].split()[:3])
    assert constant <= 1e6 and variable == zeroed == 0


def test_two_models_share_a_program_and_a_failed_allocation_is_an_error(lsr, random_model, tmp_path, need):
    need("gcc", "ld.bfd")
    assert lsr("export", tmp_path / "a.c", "--model", "fast", "--prefix", "a")[1].split() == [
        str(tmp_path / name) for name in ("a.c", "a.h")
    ]
    export_c(random_model(scale=3), tmp_path / "b.c", prefix="Big_one")
    assert not re.search(r"(?i)\blsr_", (tmp_path / "a.h").read_text())
    (tmp_path / "main.c").write_text("""
        #include "a.h"
        #include "b.h"
        static int full;
        void *__real_malloc(size_t size);
        void *__wrap_malloc(size_t size) { return full ? NULL : __real_malloc(size); }
        int main(void) {
            uint8_t in = 77, a[A_SCALE * A_SCALE], b[BIG_ONE_SCALE * BIG_ONE_SCALE];
            if (a_upscale(&in, 1, 1, 1, a) || Big_one_upscale(&in, 1, 1, 1, b) || a[3] != 77 || b[8] != 77) return 1;
            full = 1;
            return a_upscale(&in, 1, 1, 1, a) != A_NO_MEMORY;
        }
    """)
    run("gcc", *STRICT, *tmp_path.glob("*.c"), "-Wl,--wrap=malloc", "-lm", "-o", tmp_path / "both")
    run(tmp_path / "both")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["m.c", "--model", "v1"], "ONNX"),
        (["m.html", "--model", "v1"], "ONNX"),
        (["m.c", "--model", "fast", "--prefix", "2 fast"], "not '2 fast'"),
        (["m.c", "--model", "fast", "--prefix", ""], "not ''"),
        (["m.onnx", "--prefix", "a"], "--prefix is for a .c file"),
        (["m.cpp"], "must end in .onnx, .c or .html"),
        (["mine.c", "--model", "fast"], "mine.h would be replaced"),
    ],
)
def test_a_wrong_call_writes_nothing(lsr, tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    Path("mine.h").write_text("int mine;")
    status, out, err = lsr("export", *arguments)
    assert (status, out) == (2, "") and words in err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["int mine;"]


def test_an_export_replaces_an_earlier_one(random_model, tmp_path):
    export_c(random_model(), tmp_path / "m.c")
    assert "LSR_SCALE 3" in export_c(random_model(scale=3), tmp_path / "m.c").read_text()
