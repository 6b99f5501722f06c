"""Training tiny models on one half of a photo, and scoring them on the other."""

import tempfile
from pathlib import Path
from typing import Any

from lsr_torch.doctor.findings import Finding, failure
from lsr_torch.doctor.inference import photo
from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import enlarge, shrink
from lsr_torch.media import write_image
from lsr_torch.training.run import train

_BRANCH = {"trees": 10, "depth": 4, "features": 24, "samples": 15_000, "learning_rate": 0.4}
CONFIGS: dict[str, dict[str, Any]] = {
    "cascade": {"family": "cascade", "pilot_samples": 4000, "samples": 20_000, "stages": 2, "trees": 2, "depth": 3},
    "paper": {"family": "paper", "pilot_samples": 4000, "easy": _BRANCH, "hard": _BRANCH | {"clusters": 2}},
}
# In dB over Lanczos: about half of what a CPU reaches.
_LEAST_GAIN = {"cascade": 0.9, "paper": 0.3}


def check_training(name: str, device: str) -> Finding:
    with tempfile.TemporaryDirectory(prefix="lsr-") as folder:
        write_image(Path(folder) / "photo.png", photo()[0, :, 260:])
        model = train(CONFIGS[name], folder, device=device, progress=False)
    hr = to_luma(photo()[..., :250, 100:450])
    lr = round_to_8_bits(shrink(hr, model.scale))
    ours, plain = ((sr - hr).square().mean() for sr in (model(lr), enlarge(lr, model.scale, "lanczos")))
    gain = float(10 * (plain / ours).log10())
    detail = f"{gain:.2f} dB over Lanczos"
    return Finding("ok", detail) if gain >= _LEAST_GAIN[name] else failure(f"only {detail}")
