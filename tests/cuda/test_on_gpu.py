"""What only a real GPU can show. `pytest -m cuda` runs these."""

import pytest
import torch

import lsr_torch
from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import crop_to_multiple, enlarge, shrink
from lsr_torch.media import write_image
from lsr_torch.metrics import PSNR
from lsr_torch.models.shipped import SHIPPED

pytestmark = [pytest.mark.cuda, pytest.mark.filterwarnings("error:.*Triton kernels:RuntimeWarning")]

BRANCH = {"trees": 12, "depth": 4, "features": 24, "samples": 30_000, "learning_rate": 0.4}
CONFIGS = [
    {"family": "paper", "pilot_samples": 8000, "easy": BRANCH, "hard": BRANCH | {"clusters": 2}},
    {"family": "cascade", "pilot_samples": 8000, "samples": 40_000, "stages": 2, "trees": 2, "depth": 3},
]


def psnr(enlarger, picture, scale, device="cpu"):
    hr = crop_to_multiple(to_luma(picture), scale)
    lr = round_to_8_bits(shrink(hr, scale))
    return float(PSNR(border=scale)(enlarger(lr.to(device)).cpu(), hr))


@pytest.mark.parametrize("backend", ["torch", "triton"])
@pytest.mark.parametrize(("name", "scale"), [(name, scale) for name, scales in SHIPPED.items() for scale in scales])
def test_shipped_models_score_as_on_the_cpu(photo, name, scale, backend):
    on_gpu = psnr(lsr_torch.load(name, scale, "cuda", backend), photo, scale, "cuda")
    assert on_gpu == pytest.approx(psnr(lsr_torch.load(name, scale), photo, scale), abs=0.01)


def test_a_large_image_is_the_same_every_time_and_in_any_tiles(tiny_file, photo):
    model, lr = lsr_torch.load(tiny_file, device="cuda"), photo.cuda()
    whole = model(lr)
    assert all(torch.equal(model(lr), whole) for _ in range(10))
    model.tile = 75
    assert torch.equal(model(lr), whole)


@pytest.mark.parametrize("backend", ["torch", "triton"])
def test_tf32_and_autocast_change_nothing(tiny_file, photo, backend, tf32):
    model, lr = lsr_torch.load(tiny_file, device="cuda", backend=backend), photo[..., :128, :128].cuda()
    results = []
    for precision in ("ieee", "tf32"):
        for setting in tf32:
            setting.fp32_precision = precision
        with torch.autocast("cuda", enabled=precision == "tf32"):
            results.append(model(lr))
    torch.testing.assert_close(*results, rtol=0, atol=1e-6)


def test_another_stream_on_the_last_gpu(tiny_file, photo):
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    model, lr = lsr_torch.load(tiny_file, device=device), photo.to(device)
    expected, stream = model(lr), torch.cuda.Stream(device)
    stream.wait_stream(torch.cuda.current_stream(device))
    with torch.cuda.stream(stream):
        assert torch.equal(model(lr), expected)


@pytest.mark.parametrize("config", CONFIGS, ids=lambda config: config["family"])
def test_training_beats_lanczos(config, photo, tmp_path):
    pytest.importorskip("cupy")
    for index, crop in enumerate(photo[0, :, 260:460].chunk(4, dim=-1)):
        write_image(tmp_path / f"{index}.png", crop)
    model = lsr_torch.train(config, [tmp_path], val=[tmp_path], device="cuda", progress=False)
    unseen = photo[..., :250, 100:450]
    assert psnr(model, unseen, 2) > psnr(lambda lr: enlarge(lr, 2, "lanczos"), unseen, 2) + 0.1


@pytest.mark.filterwarnings("error:.*CUDA graph:RuntimeWarning")
def test_tuning_gives_the_same_bits_every_time_and_the_psnr_of_the_cpu(photo, tmp_path):
    write_image(tmp_path / "photo.png", photo[0, :, 260:])
    overrides = ["tuning.steps=200", "tuning.patterns=1", "degradation.kernels={bicubic: 1, bilinear: 1}"]
    first, second, on_cpu = (
        lsr_torch.train(data=tmp_path, init="fast", overrides=overrides, device=device, progress=False)
        for device in ("cuda", "cuda", "cpu")
    )
    torch.testing.assert_close(first.network.state_dict(), second.network.state_dict(), rtol=0, atol=0)
    assert psnr(first, photo[..., :250, :], 2) == pytest.approx(psnr(on_cpu, photo[..., :250, :], 2), abs=0.03)
    assert not torch.equal(first.network.stages[0].decoder, lsr_torch.load("fast").network.stages[0].decoder)
