"""Shipped models on a device and a backend, against the reference."""

import warnings
from typing import cast

import torch
from skimage.data import astronaut
from torch import Tensor

from lsr_torch.doctor.findings import Finding, failure
from lsr_torch.imaging.colour import WHITE
from lsr_torch.kernels.self_check import fallback_reason
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.files import load
from lsr_torch.models.layer import LSR
from lsr_torch.training.cascade.tuning.carry import rewired

IN_FLOATS = "fast in floats"  # `fast` and `best` are 16-bit, and a user's own cascade need not be.

# The mean difference allowed, in 8-bit levels. A value within rounding of a threshold may take the other branch.
_MOST_LEVELS = 0.02
_MOST_GRADIENT_SHARE = 0.02


def _load(name: str, device: torch.device, backend: str) -> LSR:
    if name != IN_FLOATS:
        return load(name, device=device, backend=backend)
    model = load("fast", device=device, backend=backend)
    network = cast(Cascade, model.network)
    model.network = rewired(network, network.wiring.carry, int16=False, seed=0)
    return model


def photo() -> Tensor:
    return torch.from_numpy(astronaut()).permute(2, 0, 1)[None] / WHITE


def _crop() -> Tensor:
    return photo()[..., 100:141, 170:223]


def _compare(result: Tensor, expected: Tensor) -> Finding:
    levels = float((result.cpu() - expected.cpu()).abs().mean()) * WHITE
    detail = f"{levels:.1g} levels from the reference, on average"
    return Finding("ok", detail) if levels <= _MOST_LEVELS else failure(detail)


def check_reference(name: str, device: torch.device) -> Finding:
    """Plain PyTorch on `device`, against the CPU."""
    on_device, on_cpu = _load(name, device, "torch"), _load(name, torch.device("cpu"), "torch")
    return _compare(on_device(_crop().to(device)), on_cpu(_crop()))


def check_kernels(name: str, device: torch.device, backend: str) -> Finding:
    """A GPU gets the whole photo, which fills it, and so gives any race between threads its chance."""
    model, lr = _load(name, device, backend), (_crop() if device.type == "cpu" else photo()).to(device)
    results: list[Tensor] = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Triton kernels")
        if reason := fallback_reason(lambda: results.extend(model(lr) for _ in range(3))):
            return failure(f"the slower reference runs instead, because {reason}")
    if not all(torch.equal(result, results[0]) for result in results):
        return failure("the same input gave different results")
    return _compare(results[0], _load(name, device, "torch")(lr))


def check_gradient(name: str, device: torch.device) -> Finding:
    def gradient(where: torch.device, backend: str) -> Tensor:
        lr = _crop().to(where).requires_grad_()
        return torch.autograd.grad(_load(name, where, backend)(lr).diff().square().sum(), lr)[0].cpu()

    expected = gradient(torch.device("cpu"), "torch")
    share = float((gradient(device, "auto") - expected).abs().mean() / expected.abs().mean())
    detail = f"{share:.1g} of its size from the reference's"
    return Finding("ok", detail) if share <= _MOST_GRADIENT_SHARE else failure(detail)
