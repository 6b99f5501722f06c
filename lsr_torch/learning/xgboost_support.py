"""Finding the best way to pass tensors to XGBoost on this machine.

XGBoost's build, the driver and CuPy must all be compatible. So each way is tried on a tiny tree, rather than inferred
from version numbers.
"""

import json
import platform
import re
import warnings
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lsr_torch.learning.xgboost_import import import_xgboost

if TYPE_CHECKING:
    from xgboost import Booster


@dataclass(frozen=True)
class XGBoostSupport:
    """Where XGBoost trains, and whether tensors reach it without a copy. `problem` and `fix` explain any shortfall."""

    trains_on: torch.device
    direct: bool
    problem: str = ""
    fix: str = ""


@cache
def xgboost_support(device: torch.device) -> XGBoostSupport:
    """Find out how tensors on `device` get to XGBoost."""
    if device.type != "cuda":
        return XGBoostSupport(torch.device("cpu"), direct=device.type == "cpu")
    xgboost = import_xgboost()
    rows = torch.arange(16, dtype=torch.float32, device="cpu").view(8, 2)
    try:
        _grow_a_tree(rows.numpy(), device)
    except xgboost.core.XGBoostError as error:
        cause = first_line(error) if xgboost.build_info()["USE_CUDA"] else "this build has no CUDA"
        return XGBoostSupport(torch.device("cpu"), False, f"XGBoost cannot use {device} ({cause})", _xgboost_fix())
    try:
        _grow_a_tree(_through_cupy(rows.to(device)), device)
    except Exception as error:  # A CuPy that was built for another CUDA version can raise any kind of error.
        missing = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        problem = "CuPy is not installed" if missing else f"CuPy does not work ({first_line(error)})"
        return XGBoostSupport(device, False, problem, _cupy_fix(missing))
    return XGBoostSupport(device, direct=True)


def as_array(tensor: Tensor) -> Any:
    """Return a tensor as XGBoost takes it."""
    tensor = tensor.detach().contiguous()
    return _through_cupy(tensor) if tensor.is_cuda and xgboost_support(tensor.device).direct else tensor.cpu().numpy()


def trained_on_gpu(booster: "Booster") -> bool:
    """Say whether `booster` trained on a GPU. XGBoost only warns when it falls back to the CPU."""
    return json.loads(booster.save_config())["learner"]["generic_param"]["device"].startswith("cuda")


def first_line(error: Exception) -> str:
    """An error's cause, without the time, the source file and the stack that XGBoost puts around it."""
    return re.sub(r"^\[[\d:]+\] \S+:\d+: ", "", str(error).strip().partition("\n")[0]) or type(error).__name__


def _through_cupy(tensor: Tensor) -> Any:
    import cupy

    with torch.cuda.device_of(tensor):  # DLPack hands over only what is on the current device.
        torch.cuda.synchronize()
        return cupy.from_dlpack(tensor)


def _grow_a_tree(rows: Any, device: torch.device) -> None:
    xgboost = import_xgboost()
    parameters = {"device": str(device), "multi_strategy": "multi_output_tree", "max_depth": 1, "verbosity": 0}
    with warnings.catch_warnings(action="ignore"), xgboost.config_context(verbosity=0):
        if not trained_on_gpu(xgboost.train(parameters, xgboost.QuantileDMatrix(rows, rows), 1)):
            raise xgboost.core.XGBoostError("it sees no GPU")


def _cuda_major() -> int:
    return int((torch.version.cuda or "0").partition(".")[0])


def _cupy_fix(missing: bool) -> str:
    if not _cuda_major():
        return "install the build of CuPy for your GPU"
    return ("" if missing else "uninstall every cupy package, then ") + f"run pip install cupy-cuda{_cuda_major()}x"


def _xgboost_fix() -> str:
    """Say which XGBoost to install.

    The plain package is for CUDA 12 up to XGBoost 3.2, and for CUDA 13 from 3.4. Packages for another CUDA version
    exist only on Linux.
    """
    if not _cuda_major():
        return "XGBoost trains only on NVIDIA's GPUs"
    version = import_xgboost().__version__
    release = tuple(int(part) for part in version.split(".")[:2])
    plain = platform.system() != "Linux" or _cuda_major() == (13 if release >= (3, 4) else 12)
    package = "xgboost" if plain else f"xgboost-cu{_cuda_major()}"
    return f"uninstall every xgboost package, then run pip install {package}=={version}"
