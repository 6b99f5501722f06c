"""Compiling a model's C: into this process, or to WebAssembly."""

import ctypes
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lsr_torch.errors import CompilerError
from lsr_torch.interop.c.text import c_text, cascade_of
from lsr_torch.models.layer import LSR

NATIVE_FLAGS = ("-O3", "-march=native")
# Freestanding, so that no C library for WebAssembly is needed.
_WASM_FLAGS = ("--target=wasm32", "-O3", "-msimd128", "-mbulk-memory", "-ffreestanding", "-nostdlib", "-s")
_WASM_EXPORTS = "-Wl,--no-entry,--export=lsr_scratch_size,--export=lsr_upscale_rows,--export=__heap_base"


def _compile(source: str, command: Sequence[str], out: Path, needs: str) -> Path:
    out.with_suffix(".c").write_text(source, "ascii")
    arguments = [command[0], str(out.with_suffix(".c")), *command[1:], "-o", str(out)]
    done = subprocess.run(arguments, capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise CompilerError(f"{needs}, but {command[0]} failed:\n{done.stderr.strip()[-1000:]}")
    return out


def _find(needs: str, *names: str) -> str:
    for name in names:
        if shutil.which(name):
            return name
    raise CompilerError(f"{needs}, but there is no {' or '.join(names)} on the PATH")


def to_wasm(model: LSR) -> bytes:
    """A module with no imports. It exports its memory, `__heap_base`, and the functions that allocate nothing."""
    cascade_of(model)  # Refuse an unsupported model before asking the user to install a compiler.
    needs = "A web page needs clang and lld, built for WebAssembly (on Debian: apt-get install clang lld)"
    command = [_find(needs, "clang"), *_WASM_FLAGS, _WASM_EXPORTS]
    with tempfile.TemporaryDirectory() as folder:
        return _compile(c_text(model)[0], command, Path(folder, "model.wasm"), needs).read_bytes()


class Compiled:
    """A model's C, compiled for this machine. It enlarges uint8 (H, W, C) arrays."""

    def __init__(self, model: LSR) -> None:
        needs = "Running the C export needs a C compiler"
        self.scale, self.compiler = model.scale, _find(needs, "gcc", "clang")
        command = [self.compiler, *NATIVE_FLAGS, "-shared", "-fPIC", "-lm"]
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            self.library = ctypes.CDLL(str(_compile(c_text(model)[0], command, Path(folder, "model.so"), needs)))

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        pixels, (height, width, channels) = np.ascontiguousarray(pixels, np.uint8), pixels.shape
        out = np.empty((height * self.scale, width * self.scale, channels), np.uint8)
        if error := self.library.lsr_upscale(pixels.ctypes, width, height, channels, out.ctypes):
            raise ValueError(f"lsr_upscale returned {error} for an image of shape {pixels.shape}")
        return out
