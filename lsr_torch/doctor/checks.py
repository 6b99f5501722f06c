"""Which checks run, and in what order."""

from collections.abc import Callable, Iterator
from functools import partial

import torch

from lsr_torch.devices import resolve_device
from lsr_torch.doctor import inference, machine
from lsr_torch.doctor.findings import Finding
from lsr_torch.errors import UsageError
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.models.files import load

Check = tuple[str, Callable[[], Finding]]

# Between them these run every kernel of both families.
MODELS: dict[str, inference.Loader] = {
    "fast": partial(load, "fast"),
    "fast in floats": inference.fast_in_floats,
    "best": partial(load, "best"),
    "v2": partial(load, "v2"),
}
CPU = torch.device("cpu")


def _inference(device: torch.device) -> Iterator[Check]:
    if device != CPU:
        for name, loader in MODELS.items():
            yield f"{name}, reference on {device}", partial(inference.check_reference, loader, device)
    if uses_kernels("auto", device):
        backend = "numba" if device == CPU else "triton"
        for name, loader in MODELS.items():
            yield f"{name}, {backend} on {device}", partial(inference.check_kernels, loader, device, backend)
    elif device.type == "cuda":
        fix = "install the triton that your PyTorch asks for. PyTorch's own builds have it only on Linux"
        yield "Triton", partial(Finding, "note", "is not installed, so the slower reference runs", fix)
    yield f"gradient on {device}", partial(inference.check_gradient, MODELS["fast"], device)


def _training(device: torch.device, asked: str) -> Iterator[Check]:
    from lsr_torch.doctor import training

    if device.type == "cuda":
        yield f"XGBoost on {device}", partial(machine.check_xgboost, device)
    elif device != CPU:  # No other device trains.
        device, asked = CPU, "cpu"
    for name, (arguments, _) in training.RUNS.items():
        # With "auto", tuning may move to the CPU and leave the GPU untested. So only a run that grows trees gets
        # "auto", which it needs if XGBoost has no CUDA.
        where = str(device) if "init" in arguments else asked
        yield f"{name} on {device}", partial(training.check_training, name, where)
    yield f"a step of tuning {training.TIMED} on {device}", partial(training.check_step_times, device)


def checks(asked: str) -> Iterator[Check]:
    """Yield the checks of the CPU's kernels, then those of the device. The CPU stands in for a GPU that is missing."""
    try:
        device = resolve_device(asked)
    except UsageError as error:
        if not asked.startswith("cuda"):
            raise
        yield "GPU", partial(machine.explain_missing_gpu, str(error))
        device, asked = CPU, "cpu"
    if asked == "auto" and machine.gpu_is_hidden():
        yield "GPU", partial(machine.explain_missing_gpu, "NVIDIA's driver is installed, but PyTorch sees no GPU")
    yield from _inference(CPU)
    if device.type != "cpu":
        yield from _inference(device)
    yield from _training(device if device.type != "cpu" else CPU, asked)
