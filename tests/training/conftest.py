import pytest

from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import crop_to_multiple, enlarge, shrink
from lsr_torch.media import write_image
from lsr_torch.metrics import PSNR

BRANCH = {"trees": 12, "depth": 4, "features": 24, "samples": 30_000, "learning_rate": 0.4}
CONFIGS = {
    "paper": {"family": "paper", "pilot_samples": 8000, "easy": BRANCH, "hard": BRANCH | {"clusters": 2}},
    "cascade": {"family": "cascade", "pilot_samples": 8000, "samples": 40_000, "stages": 2, "trees": 2, "depth": 3},
}


@pytest.fixture
def configs():
    return CONFIGS


@pytest.fixture(params=CONFIGS)
def config(request):
    return CONFIGS[request.param]


@pytest.fixture
def images(tmp_path, photo):
    """Four crops from the lower half of the photo."""
    for index, crop in enumerate(photo[0, :, 260:460].chunk(4, dim=-1)):
        write_image(tmp_path / f"images/{index}.png", crop)
    return tmp_path / "images"


@pytest.fixture
def gain(photo):
    """A model's PSNR over Lanczos, on the upper half of the photo."""

    def measure(model, kernel="bicubic"):
        hr = crop_to_multiple(to_luma(photo[..., :250, 100:450]), model.scale)
        lr = round_to_8_bits(shrink(hr, model.scale, kernel))
        return float(PSNR(border=4)(model(lr), hr) - PSNR(border=4)(enlarge(lr, model.scale, "lanczos"), hr))

    return measure
