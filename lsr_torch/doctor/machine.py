"""The devices, and whether the libraries can use them."""

import os
import shutil
from collections.abc import Iterator

import torch

from lsr_torch.doctor.findings import Finding

GIB = 2**30


def devices() -> Iterator[str]:
    yield f"cpu: {torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0):
        gpu = torch.cuda.get_device_properties(index)
        yield f"cuda:{index}: {gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / GIB:.0f} GiB"
    if torch.backends.mps.is_available():
        yield "mps"
    yield f"PyTorch is built for CUDA {torch.version.cuda}" if torch.version.cuda else "PyTorch is built without CUDA"


def gpu_is_hidden() -> bool:
    """Say whether the machine has NVIDIA's driver, and yet PyTorch sees no GPU."""
    return not torch.cuda.is_available() and shutil.which("nvidia-smi") is not None


def explain_missing_gpu(problem: str) -> Finding:
    if torch.cuda.is_available():
        fix = "choose one of the devices above"
    elif not torch.version.cuda:
        fix = "install a CUDA build of PyTorch, as pytorch.org/get-started shows. PyPI's build for Windows has none"
    elif "CUDA_VISIBLE_DEVICES" in os.environ:
        fix = "unset CUDA_VISIBLE_DEVICES, or set it to a GPU that nvidia-smi lists"
    else:
        fix = (
            f"nvidia-smi must list a GPU and CUDA {torch.version.cuda.partition('.')[0]} or later: "
            "update the driver, or install PyTorch's build for the CUDA that it shows"
        )
    return Finding("FAIL", problem, fix)


def check_xgboost(device: torch.device) -> Finding:
    from lsr_torch.learning.xgboost_support import xgboost_support

    way = xgboost_support(device)
    if way.trains_on != device:
        return Finding("FAIL", f"{way.problem}, so training grows its trees on the CPU", way.fix)
    if not way.direct:
        return Finding("note", f"grows trees there, but {way.problem}, so samples pass through host memory", way.fix)
    return Finding("ok", "grows trees there, from tensors that CuPy hands over")
