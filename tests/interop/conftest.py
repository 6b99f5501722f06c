import os
import shutil

import pytest
import torch


@pytest.fixture(scope="session")
def need():
    """Skip unless these programs or files exist. CI installs them all, so there it fails instead."""

    def check(*names):
        if missing := [name for name in names if not (shutil.which(name) or os.path.exists(name))]:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")

    return check


@pytest.fixture(scope="session")
def random_model(random_cascade, with_chroma):
    """`random_cascade` on the reference backend, with random chroma of these spacings."""

    def build(chroma=None, **sizes):
        model = random_cascade(**sizes)
        model.backend = "torch"
        if chroma is not None:
            model.chroma = with_chroma(chroma).chroma
        return model

    return build


@pytest.fixture(scope="session")
def levels_from_layer():
    """The RMS difference between an enlargement of uint8 (H, W, C) pixels and the layer's, which is not rounded."""

    def measure(model, pixels, enlarged):
        expected = model(torch.tensor(pixels).permute(2, 0, 1)[None] / 255)[0].permute(1, 2, 0) * 255
        return float((torch.tensor(enlarged).view(expected.shape) - expected).square().mean().sqrt())

    return measure
