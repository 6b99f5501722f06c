"""Shipped models on a device and a backend, against the reference."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from skimage.data import astronaut
from torch import Tensor

from lsr_torch.doctor.findings import Finding, failure
from lsr_torch.imaging.colour import WHITE
from lsr_torch.kernels.self_check import fallback_reason
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.files import load
from lsr_torch.models.layer import LSR

Loader = Callable[..., LSR]  # Takes `load`'s keywords.

# The mean difference allowed, in 8-bit levels. A value within rounding of a threshold may take the other branch.
_MAX_LEVELS = 0.02
_MAX_GRADIENT_SHARE = 0.02


def fast_in_floats(**options: Any) -> LSR:
    """`fast`, run as a format 1 cascade is: in floats, finding the structure at every stage."""
    model = load("fast", **options)
    assert isinstance(model.network, Cascade)
    model.network = model.network.rebuilt({}, int16=False, shared_structure=False)
    return model


def photo() -> Tensor:
    return torch.from_numpy(astronaut()).permute(2, 0, 1)[None] / WHITE


def _crop() -> Tensor:
    return photo()[..., 100:141, 170:223]


def _compare(result: Tensor, expected: Tensor) -> Finding:
    levels = float((result.cpu() - expected.cpu()).abs().mean()) * WHITE
    detail = f"{levels:.1g} levels from the reference, on average"
    return Finding("ok", detail) if levels <= _MAX_LEVELS else failure(detail)


def check_reference(loader: Loader, device: torch.device) -> Finding:
    """Plain PyTorch on `device`, against the CPU."""
    on_device, on_cpu = loader(device=device, backend="torch"), loader(device="cpu", backend="torch")
    return _compare(on_device(_crop().to(device)), on_cpu(_crop()))


def check_kernels(loader: Loader, device: torch.device, backend: str) -> Finding:
    """Compare the kernels with the reference. A GPU gets the whole photo, so that a race between threads can show."""
    model, lr = loader(device=device, backend=backend), (_crop() if device.type == "cpu" else photo()).to(device)
    results: list[Tensor] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Triton kernels")
        if reason := fallback_reason(lambda: results.extend(model(lr) for _ in range(3))):
            return failure(f"the slower reference runs instead, because {reason}")
    if not all(torch.equal(result, results[0]) for result in results):
        return failure("the same input gave different results")
    return _compare(results[0], loader(device=device, backend="torch")(lr))


def check_gradient(loader: Loader, device: torch.device) -> Finding:
    def gradient(where: torch.device, backend: str) -> Tensor:
        lr = _crop().to(where).requires_grad_()
        return torch.autograd.grad(loader(device=where, backend=backend)(lr).diff().square().sum(), lr)[0].cpu()

    with warnings.catch_warnings():
        # The backward pass runs on another thread, where `fallback_reason` would not see the reference stand in.
        warnings.filterwarnings("error", ".*Triton kernels")
        found, expected = gradient(device, "auto"), gradient(torch.device("cpu"), "torch")
    share = float((found - expected).abs().mean() / expected.abs().mean())
    detail = f"{share:.1g} of its size from the reference's"
    return Finding("ok", detail) if share <= _MAX_GRADIENT_SHARE else failure(detail)
