"""The most memory that one call adds to what was in use before it, with its result."""

import ctypes
import gc
import platform
import threading

import psutil
import torch

from lsr_torch.benchmark.timing import Call
from lsr_torch.kernels.cpu.cascade.memory import arena_pool

_SAMPLING_SECONDS = 0.0005


def _resident_peak(call: Call) -> int:
    """Watch the resident size, since NumPy, Numba, XGBoost and ONNX Runtime each allocate in their own way."""
    arena_pool.clear()
    gc.collect(1)
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)  # Otherwise the call could reuse freed pages without growing the process.
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(_SAMPLING_SECONDS):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = call()
        sizes.append(process.memory_info().rss)
        del result
    finally:
        done.set()
        watcher.join()
    return max(sizes) - sizes[0]


def _cuda_peak(call: Call, device: torch.device) -> int:
    torch.cuda.reset_peak_memory_stats(device)
    before = torch.cuda.memory_allocated(device)
    call()
    return torch.cuda.max_memory_allocated(device) - before


def peak_bytes(call: Call, device: torch.device) -> int:
    """Measure the GPU's memory for a call that runs on CUDA, and the process's otherwise."""
    return _cuda_peak(call, device) if device.type == "cuda" else _resident_peak(call)
