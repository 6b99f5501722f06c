"""The outcome of a check, and the fixes for failures that other libraries report."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from lsr_torch.errors import MissingExtraError

REPORT_IT = "use --backend torch or --device cpu for now, and report this whole output"

# The first pattern that is found in a failure's text gives its fix.
_FIXES = {
    r"C compiler|Python\.h|'-shared'": "install a C compiler and Python's headers (gcc and python3-dev), or set CC",
    r"out of memory|memory ran out|GiB of GPU memory": "free the GPU's memory, or choose another with --device cuda:N",
    r"no kernel image|not compatible": "install a build of PyTorch that supports this GPU",
    r"driver": "update the NVIDIA driver, or install a build of PyTorch for the CUDA version that nvidia-smi shows",
    r"illegal memory|launch failure": "this also fails every later check on the GPU: " + REPORT_IT,
    r"Permission denied|Read-only": "set TRITON_CACHE_DIR, NUMBA_CACHE_DIR and TMPDIR to folders that you can write",
    r"ImportError|ModuleNotFoundError": "install lsr-torch again, in a new virtual environment",
}


@dataclass(frozen=True)
class Finding:
    """A "note" is something that works, but could be faster."""

    status: Literal["ok", "note", "FAIL"]
    detail: str
    fix: str = ""


def failure(detail: str) -> Finding:
    """Return a failure with the fix that its text calls for."""
    fix = next((fix for pattern, fix in _FIXES.items() if re.search(pattern, detail, re.IGNORECASE)), REPORT_IT)
    return Finding("FAIL", detail.strip(), fix)


def failure_from(error: Exception) -> Finding:
    """Return the failure that `error` stands for, with the error's own fix if it has one."""
    kind = type(error).__name__
    if isinstance(error, MissingExtraError) and error.fix:
        return Finding("FAIL", f"{kind}: {error.problem}", error.fix)
    return failure(f"{kind}: {error}")


def attempt(check: Callable[[], Finding]) -> Finding:
    """Whatever a check raises is its finding, and the other checks still run."""
    try:
        return check()
    except Exception as error:
        return failure_from(error)
