"""Which implementation runs."""

import torch

from lsr_torch.errors import UsageError

BACKENDS = ("auto", "torch", "numba", "triton")


def uses_kernels(backend: str, device: torch.device) -> bool:
    """Say whether `backend` means the kernels on `device`, rather than the reference. Raise if it cannot run there."""
    if backend not in BACKENDS:
        raise UsageError(f"unknown backend {backend!r}: use one of {', '.join(BACKENDS)}")
    needed = {"numba": "cpu", "triton": "cuda"}.get(backend, device.type)
    if needed != device.type:
        raise UsageError(f"the {backend} backend runs on {needed}, not on {device}")
    return backend != "torch" and device.type == "cpu"
