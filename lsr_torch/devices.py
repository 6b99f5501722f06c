"""Choosing a device, and keeping its arithmetic exact enough for tree splits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch

from lsr_torch.errors import UsageError


def _auto() -> str:
    return "cuda" if torch.cuda.is_available() else "cpu"


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device asked for, or raise if it is not there. "auto" is CUDA where there is a GPU.

    A bare "cuda" gets the index of the caller's current GPU, since in any other thread it would mean the first.
    """
    if device == "auto":
        device = _auto()
    try:
        resolved = torch.device(device)
    except RuntimeError:
        raise UsageError(f"unknown device {device!r}: use cpu, cuda, cuda:N or auto") from None
    if resolved.type != "cpu":
        module = getattr(torch, resolved.type, None)
        count = module.device_count() if module and module.is_available() else 0
        if (resolved.index or 0) >= count:
            raise UsageError(f"device {resolved} was asked for, but PyTorch sees {count} {resolved.type.upper()} GPUs")
    if resolved.type == "cuda" and resolved.index is None:
        return torch.device("cuda", torch.cuda.current_device())
    return resolved


class _WithoutTF32:
    """The settings are global, so the first thread to come in changes them and the last to leave restores them.

    No thread waits for another to leave: training stays inside while its workers come and go.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._changed = self._switch_off()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for flag, precision in self._changed:
                    flag.fp32_precision = precision

    @staticmethod
    def _switch_off() -> list[tuple[Any, str]]:
        """Return the flags that had to change, each with its own value.

        A flag shows its parent's value unless it has its own, and one that was written to cannot get its default back.
        So parents go first: a flag that still allows TF32 after that was set by the user, and can be set again.
        """
        backends: Any = torch.backends
        changed = []
        for flag in (backends, backends.cudnn, backends.cudnn.conv, backends.cuda.matmul):
            if flag.fp32_precision == "tf32" or flag is backends:
                changed.append((flag, flag.fp32_precision))
                flag.fp32_precision = "ieee"
        return changed


_without_tf32 = _WithoutTF32()


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32, either of which rounds enough to flip tree splits."""
    has_tf32 = device.type == "cuda" and not torch.compiler.is_compiling()
    no_autocast = nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)
    with no_autocast, _without_tf32 if has_tf32 else nullcontext():
        yield


@contextmanager
def thread_count(threads: int) -> Iterator[None]:
    """Set PyTorch's number of threads for a while. XGBoost shares its OpenMP, and takes this as its own limit."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(before)
