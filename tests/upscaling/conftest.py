import numpy as np
import pytest
import tifffile
import torch

from lsr_torch.imaging.resize import enlarge
from lsr_torch.upscaling import model_set, upscale_image


class Interpolator(torch.nn.Module):
    """Stands in for a model with Lanczos, whose output a test can predict."""

    reach, pixel_range, device, tile, chroma = 3, 1.0, torch.device("cpu"), None, None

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


@pytest.fixture
def upscale(tmp_path):
    """Save a picture, an array or bytes under a suffix, enlarge it, and return the output's path."""

    def run(content, suffix, to=None, saving=None, **options):
        source, target = tmp_path / f"in{suffix}", tmp_path / f"out{to or suffix}"
        if isinstance(content, bytes):
            source.write_bytes(content)
        elif isinstance(content, np.ndarray):
            tifffile.imwrite(source, content, **saving or {})
        elif isinstance(content, list):
            content[0].save(source, save_all=True, append_images=content[1:], **saving or {})
        else:
            content.save(source, **saving or {})
        upscale_image(source, target, **options)
        return target

    return run
