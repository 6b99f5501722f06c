"""What is installed. Nothing is imported to find out, so this works when an import does not."""

import os
import platform
import re
from collections.abc import Iterator
from importlib.metadata import distributions

# Builds of one library that overwrite each other's files, such as two of CuPy, each get their line.
_PACKAGES = re.compile(r"lsr.torch|torch|torchvision|numpy|numba|triton.*|xgboost.*|cupy.*|nvidia.nccl.*|distributed")
_VARIABLES = ("CUDA_VISIBLE_DEVICES", "CC", "TRITON_INTERPRET", "OMP_NUM_THREADS")


def versions() -> Iterator[str]:
    yield f"Python {platform.python_version()} on {platform.platform()}"
    packages = ((str(package.name).lower(), package) for package in distributions())
    yield from sorted({f"{name} {package.version}" for name, package in packages if _PACKAGES.fullmatch(name)})
    yield from (f"{name}={os.environ[name]}" for name in _VARIABLES if name in os.environ)
