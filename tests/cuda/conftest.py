import pytest
import torch

from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import shrink
from lsr_torch.media import write_image
from lsr_torch.metrics import PSNR

from .simulated_gpu import simulated_gpu

BRANCH = {"trees": 6, "depth": 4, "features": 24, "samples": 5000, "learning_rate": 0.5}
CONFIGS = {
    "paper": {"family": "paper", "pilot_samples": 1500, "easy": BRANCH, "hard": BRANCH | {"clusters": 2}},
    "cascade": {"family": "cascade", "pilot_samples": 1500, "samples": 5000, "stages": 2, "trees": 2, "depth": 3},
}


@pytest.fixture
def tf32():
    """Allow TF32 everywhere, and give the settings that do so."""
    settings = convolution, matmul = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    before = convolution.fp32_precision, matmul.fp32_precision
    convolution.fp32_precision = matmul.fp32_precision = "tf32"
    yield settings
    convolution.fp32_precision, matmul.fp32_precision = before


@pytest.fixture
def gpu():
    """A simulated machine with two GPUs, for the length of the test."""
    with simulated_gpu() as machine:
        yield machine


@pytest.fixture
def configs():
    return CONFIGS


@pytest.fixture(params=CONFIGS)
def config(request):
    return CONFIGS[request.param]


@pytest.fixture
def score(photo):
    """A CPU model's PSNR on a part of the photo that `images` leaves out."""
    hr = to_luma(photo[..., 60:180, 160:280])
    return lambda model: float(PSNR(border=2)(model(round_to_8_bits(shrink(hr, 2))), hr))


@pytest.fixture
def images(tmp_path, photo):
    """Two crops from the lower half of the photo."""
    for index, crop in enumerate(photo[0, :, 260:380, 80:320].chunk(2, dim=-1)):
        write_image(tmp_path / f"images/{index}.png", crop)
    return tmp_path / "images"
