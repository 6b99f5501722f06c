import pytest
import torch

from lsr_torch.imaging.resize import enlarge
from lsr_torch.upscaling import model_set


class Interpolator(torch.nn.Module):
    """Stands in for a model with Lanczos, whose output a test can predict."""

    reach, pixel_range, device = 3, 1.0, torch.device("cpu")

    def __init__(self, scale):
        super().__init__()
        self.scale = scale

    def forward(self, lr):
        assert lr.shape[1] in (1, 3) and lr.isfinite().all()
        return enlarge(lr, self.scale, "lanczos").clamp(0, 1)


@pytest.fixture
def lanczos_models(monkeypatch):
    """Make every shipped model a Lanczos filter. Returns the (name, scale) of those loaded."""
    loaded = []

    def load(name, scale, device, backend):
        loaded.append((name, scale))
        return Interpolator(scale)

    monkeypatch.setattr(model_set, "load", load)
    return loaded
