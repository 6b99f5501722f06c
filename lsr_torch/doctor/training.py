"""Training tiny models on one half of a photo, and scoring them on the other. Timing a step of tuning."""

import io
import tempfile
import warnings
from contextlib import redirect_stderr
from functools import partial
from pathlib import Path
from typing import Any

import torch

from lsr_torch.doctor.findings import Finding, failure
from lsr_torch.doctor.inference import photo
from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import enlarge, shrink
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.kernels.self_check import fallback_reason
from lsr_torch.media import write_image
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.files import load
from lsr_torch.models.layer import LSR
from lsr_torch.training.cascade.tuning.timing import describe, time_steps
from lsr_torch.training.config.tuning import Tuning
from lsr_torch.training.run import train

_BRANCH = {"trees": 10, "depth": 4, "features": 24, "samples": 15_000, "learning_rate": 0.4}
_TUNING = {"steps": 20, "crops": 2, "crop_side": 32}
_CASCADE = {"family": "cascade", "pilot_samples": 4000, "samples": 20_000, "stages": 2, "trees": 2, "depth": 3}
_BY_GRADIENT = {"carry": 1, "tuning": _TUNING, "chroma": {"spacings": [2], "crops": 4, "updates": 5}}
# The arguments of `train`, and the least gain over Lanczos in dB, which is about half of what a CPU reaches.
RUNS: dict[str, tuple[dict[str, Any], float]] = {
    "training a cascade": ({"config": _CASCADE | _BY_GRADIENT}, 0.9),
    "fine-tuning fast": ({"config": {"family": "cascade", "tuning": _TUNING}, "init": "fast"}, 1.5),
    "training the paper's model": (
        {"config": {"family": "paper", "pilot_samples": 4000, "easy": _BRANCH, "hard": _BRANCH | {"clusters": 2}}},
        0.3,
    ),
}
TIMED = "fast"


def _gain(model: LSR) -> float:
    hr = to_luma(photo()[..., :250, 100:450])
    lr = round_to_8_bits(shrink(hr, model.scale))
    ours, plain = ((sr - hr).square().mean() for sr in (model(lr), enlarge(lr, model.scale, "lanczos")))
    return float(10 * (plain / ours).log10())


def check_training(name: str, device: str) -> Finding:
    """Train, then resume from the finished steps, which must give the same model."""
    arguments, least_gain = RUNS[name]
    with tempfile.TemporaryDirectory(prefix="lsr-") as folder, redirect_stderr(io.StringIO()):
        image = Path(folder) / "photo.png"
        write_image(image, photo()[0, :, 260:])
        run = partial(train, **arguments, data=image, device=device, run_dir=Path(folder) / "run", progress=False)
        gain, resumed = _gain(run()), _gain(run(resume=True))
    detail = f"{gain:.2f} dB over Lanczos"
    if resumed != gain:
        return failure(f"{detail}, but {resumed - gain:+.2g} dB when resumed")
    return Finding("ok", detail) if gain >= least_gain else failure(f"only {detail}")


def check_step_times(device: torch.device) -> Finding:
    """Time the default batch as `--device auto` does. On a GPU that also checks the gradient's kernels."""
    network, tuning, times = load(TIMED).network, Tuning(), {}
    assert isinstance(network, Cascade)

    def measure() -> None:
        for where in dict.fromkeys([device, torch.device("cpu")]):
            times[where] = time_steps(network, tuning, where, torch.get_num_threads())

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*Triton kernels")
        warnings.filterwarnings("error", ".*CUDA graph")
        if reason := fallback_reason(measure):
            return failure(f"the slower reference runs instead, because {reason}")
    detail = f"{describe(times)}, for {tuning.crops} crops"
    if times[device] == min(times.values()):
        return Finding("ok", detail)
    fix = "raise tuning.crops" if uses_kernels("auto", device) else "install Triton"
    return Finding("note", f"{detail}, so --device auto would tune on the CPU", fix)
