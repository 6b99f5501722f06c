"""Choosing a device, and keeping its arithmetic exact enough for tree splits."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache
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


def _older_setting(read: Callable[[], Any]) -> Any:
    """Return None if the user's own `fp32_precision` flags contradict the setting, since reading it then raises."""
    try:
        return read()
    except RuntimeError:
        return None


@cache
def _silence_deprecation_warning() -> None:
    """Trigger PyTorch 2.9's one-time warning about `allow_tf32` silently, since the user's code did not cause it."""
    with warnings.catch_warnings(action="ignore"):
        _older_setting(lambda: torch.backends.cudnn.allow_tf32)


def _switch_tf32_off(undo: ExitStack) -> None:
    """Disable TF32 in both the `fp32_precision` flags and the older settings, so that they stay consistent.

    A flag reports its parent's value unless it has its own. So parents are switched first. A flag that still allows
    TF32 after that must have its own value, and the others are restored to inherit.
    """
    backends: Any = torch.backends
    cudnn, matmul, mkldnn = backends.cudnn, backends.cuda.matmul, backends.mkldnn

    def switch(flag: Any) -> None:
        undo.callback(setattr, flag, "fp32_precision", flag.fp32_precision)
        flag.fp32_precision = "ieee"

    def keep(flag: Any, parent: Any) -> None:
        own = "none" if flag.fp32_precision == parent.fp32_precision else flag.fp32_precision
        undo.callback(setattr, flag, "fp32_precision", own)

    _silence_deprecation_warning()
    cudnn_allows = _older_setting(lambda: cudnn.allow_tf32)
    matmul_allows = _older_setting(lambda: matmul.allow_tf32)
    matmul_precision = _older_setting(torch.get_float32_matmul_precision) or "high"
    if cudnn.fp32_precision == "none":  # cudnn.flags() would leave the inherited "ieee" behind as this flag's own.
        undo.callback(setattr, cudnn, "fp32_precision", "none")
    for flag in (backends, cudnn):
        if flag.fp32_precision == "tf32":
            switch(flag)
    # Writing an older setting also writes its flags, atomically, so no other thread can see them disagree.
    if cudnn_allows:
        keep(cudnn.conv, cudnn)
        keep(cudnn.rnn, cudnn)
        undo.callback(setattr, cudnn, "allow_tf32", True)
        cudnn.allow_tf32 = False
    if matmul_allows:
        keep(matmul, cudnn)
        keep(mkldnn.matmul, mkldnn)
        undo.callback(torch.set_float32_matmul_precision, matmul_precision)
        torch.set_float32_matmul_precision("highest")
    switch(backends)
    for flag in (cudnn.conv, matmul):
        if flag.fp32_precision == "tf32":
            switch(flag)


class _WithoutTF32:
    """The settings are global, so the first thread to come in changes them and the last to leave restores them.

    No thread waits for another to leave: training stays inside while its workers come and go.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                with ExitStack() as undo:
                    _switch_tf32_off(undo)
                    self._undo = undo.pop_all()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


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
