"""Every name that the docs of a release use stays importable from the same place."""

from importlib import import_module

import pytest

from lsr_torch.errors import MissingExtraError

RELEASED = {
    "lsr_torch": "LSR LSRError load load_config save train",
    "lsr_torch.evaluation": "evaluate",
    "lsr_torch.features": "HOG ChannelPCA Haar Laws Saab",
    "lsr_torch.interop.onnx": "export_onnx",
    "lsr_torch.interop.spandrel": "register",
    "lsr_torch.learning": "RFT KMeans Moments elbow",
    "lsr_torch.metrics": "PSNR SSIM",
    "lsr_torch.trees": "forest_from_xgboost",
    "lsr_torch.upscaling": "upscale_image",
    "lsr_torch.upscaling.video": "upscale_frames upscale_video video_size",
}


@pytest.mark.parametrize("home", RELEASED)
def test_released_names(home):
    try:
        module = import_module(home)
    except MissingExtraError as error:
        pytest.skip(str(error))
    assert [name for name in RELEASED[home].split() if not callable(getattr(module, name, None))] == []
