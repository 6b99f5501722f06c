"""Choosing a device, and keeping its arithmetic exact enough for tree splits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from lsr_torch.errors import UsageError


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device asked for, or raise if it is not there. "auto" is CUDA where there is a GPU."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        resolved = torch.device(device)
    except RuntimeError:
        raise UsageError(f"unknown device {device!r}: use cpu, cuda, cuda:N or auto") from None
    if resolved.type != "cpu":
        module = getattr(torch, resolved.type, None)
        count = module.device_count() if module and module.is_available() else 0
        if (resolved.index or 0) >= count:
            raise UsageError(f"device {resolved} was asked for, but PyTorch sees {count} {resolved.type.upper()} GPUs")
    return resolved


_tf32_lock = threading.RLock()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32, either of which rounds enough to flip tree splits."""
    with torch.autocast(device.type, enabled=False):
        if device.type != "cuda" or torch.compiler.is_compiling():
            yield
            return
        # The settings are global, so one thread must not restore them under another.
        with _tf32_lock:
            convolution, matmul = torch.backends.cudnn.conv, torch.backends.cuda.matmul  # type: ignore[attr-defined]
            before = convolution.fp32_precision, matmul.fp32_precision
            convolution.fp32_precision = matmul.fp32_precision = "ieee"
            try:
                yield
            finally:
                convolution.fp32_precision, matmul.fp32_precision = before
