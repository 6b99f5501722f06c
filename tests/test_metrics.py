import copy
import json
import math
import os
import pickle
import subprocess
import sys

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torchmetrics import MetricCollection
from torchmetrics.functional.image import structural_similarity_index_measure

from lsr_torch.errors import UsageError
from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import enlarge, shrink
from lsr_torch.metrics import PSNR, SSIM


@pytest.fixture(scope="module")
def pair(photo):
    """8-bit luma, enlarged and original, that is large enough for SSIM to take two strips."""
    hr = round_to_8_bits(to_luma(photo[..., :200, :]))
    return round_to_8_bits(enlarge(shrink(hr, 2), 2)), hr


def inner(image, border):
    return image[0, 0, border:-border, border:-border].double().numpy()


def test_psnr_is_scikit_images(pair):
    expected = peak_signal_noise_ratio(*(inner(image, 3) for image in pair), data_range=1)
    assert float(PSNR(border=3)(*pair)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("window", "options"),
    [("gaussian", {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}), ("uniform", {})],
)
def test_ssim_is_scikit_images(pair, window, options):
    expected = structural_similarity(*(inner(image, 2) for image in pair), data_range=1, **options)
    assert float(SSIM(border=2, window=window)(*pair)) == pytest.approx(expected, abs=2e-6)


def test_ssim_is_torchmetrics_without_its_padded_border(pair):
    sr, hr = (image[..., 80:130, 180:240] for image in pair)
    padded, full = structural_similarity_index_measure(sr, hr, data_range=1.0, return_full_image=True)
    assert float(SSIM()(sr, hr)) == pytest.approx(float(full[..., 5:-5, 5:-5].mean()), abs=2e-5)
    assert abs(SSIM()(sr, hr) - padded) > 2e-4


def test_psnr_is_a_mean_over_images_of_any_size():
    metric = PSNR()
    metric.update(torch.tensor([1, 10]).view(2, 1, 1, 1).expand(2, 1, 4, 4) / 255, torch.zeros(2, 1, 4, 4))
    assert float(metric(torch.full((1, 1, 9, 30), 100 / 255), torch.zeros(1, 1, 9, 30))) == pytest.approx(8.1308, 1e-4)
    assert float(metric.compute()) == pytest.approx(20 * math.log10(25.5))


def test_ssim_of_a_batch_is_the_mean_of_its_images(pair):
    sr, hr = (torch.cat(image[..., :64, :].chunk(4, dim=-1)) for image in pair)
    each = [SSIM()(sr[[index]], hr[[index]]) for index in range(4)]
    torch.testing.assert_close(SSIM()(sr, hr), sum(each) / 4)


def test_rgb_is_scored_on_rounded_limited_range_luma():
    black = torch.zeros(1, 3, 4, 4)
    red = torch.tensor([1.0, 0, 0]).view(1, 3, 1, 1).expand_as(black)
    assert float(PSNR()(red, black)) == pytest.approx(20 * math.log10(255 / (81 - 16)))
    assert float(PSNR(quantise=False)(red, black)) == pytest.approx(20 * math.log10(255 / 65.481))


def test_overshoot_and_the_border_do_not_count():
    hr = torch.ones(1, 1, 8, 8)
    sr = hr + 0.2
    sr[..., 0, :] = 0
    assert PSNR(border=1)(sr, hr) == math.inf
    assert PSNR(border=1, quantise=False)(sr, hr) == pytest.approx(20 * math.log10(5))


@pytest.mark.parametrize("kind", [PSNR, SSIM])
def test_other_ranges_types_and_layouts_agree(kind, pair):
    sr, hr = (image[..., 80:120, 180:240] for image in pair)
    expected = kind(2)(sr, hr)
    with torch.autocast("cpu"):
        scores = [
            kind(2, data_range=255)(sr * 255, hr * 255),
            kind(2)(sr.half(), hr.double()),
            kind(2)(sr.mT, hr.mT),
            kind(2)(sr.clone().requires_grad_(), hr),
        ]
    for score in scores:
        torch.testing.assert_close(score, expected)
        assert not score.requires_grad


def test_a_collection_keeps_settings_apart_after_equal_first_scores(pair):
    def metrics():
        return {"p0": PSNR(), "p4": PSNR(4), "s0": SSIM(), "s4": SSIM(4), "uniform": SSIM(window="uniform")}

    collection, alone = MetricCollection(metrics()), metrics()
    flat = torch.full((1, 1, 24, 24), 0.4)
    for sr, hr in ((flat + 0.2, flat), [image[..., 80:120, 180:240] for image in pair]):
        for metric in (collection, *alone.values()):
            metric.update(sr, hr)
    assert collection.compute() == {name: metric.compute() for name, metric in alone.items()}
    assert len({float(score) for score in collection.compute().values()}) == 5


def test_copies_keep_their_scores_and_reset_forgets_them(pair):
    metric = PSNR(2)
    score = metric(*pair)
    assert copy.deepcopy(metric).compute() == pickle.loads(pickle.dumps(metric)).compute() == score
    metric.reset()
    with pytest.warns(UserWarning, match="before"):
        assert metric.compute().isnan()


WORKER = """
import datetime, json, sys, torch, torch.distributed as dist
from torchmetrics import MetricCollection
from lsr_torch.metrics import PSNR, SSIM

rank, folder = int(sys.argv[1]), sys.argv[2]
store = dist.FileStore(f"{folder}/store", 2)
dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=datetime.timedelta(seconds=120))
pairs, results = torch.load(f"{folder}/pairs.pt"), []
for shares in ((pairs[:1], pairs[1:]), (pairs, [])):
    metrics = MetricCollection([PSNR(2), SSIM(2)])
    for pair in shares[rank]:
        metrics.update(*pair)
    results.append({name: float(score) for name, score in metrics.compute().items()})
print(json.dumps(results))
dist.destroy_process_group()
"""


def test_two_processes_with_unequal_or_empty_shares(pair, tmp_path):
    pairs = [[image[..., :side, 200 : 200 + side].clone() for image in pair] for side in (20, 50, 90)]
    torch.save(pairs, tmp_path / "pairs.pt")
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    workers = [
        subprocess.Popen([sys.executable, "-c", WORKER, rank, tmp_path], env=environment, stdout=subprocess.PIPE)
        for rank in "01"
    ]
    expected = {kind.__name__: sum(float(kind(2)(*each)) for each in pairs) / 3 for kind in (PSNR, SSIM)}
    try:
        for worker in workers:
            assert json.loads(worker.communicate(timeout=300)[0].splitlines()[-1]) == [pytest.approx(expected)] * 2
    finally:
        for worker in workers:
            worker.kill()


IMAGE = torch.ones(1, 1, 14, 14)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: PSNR(-1), "border"),
        (lambda: PSNR(data_range=0), "data_range"),
        (lambda: SSIM(window="box"), "gaussian or uniform"),
        (lambda: PSNR()(IMAGE[0], IMAGE[0]), r"\(1, 14, 14\)"),
        (lambda: PSNR()(IMAGE, IMAGE[..., :7]), r"\(1, 1, 14, 7\)"),
        (lambda: PSNR()(IMAGE.byte(), IMAGE), "uint8"),
        (lambda: PSNR()(IMAGE.numpy(), IMAGE), "float torch tensors"),
        (lambda: PSNR()(IMAGE * 255, IMAGE * 255), "set data_range"),
        (lambda: PSNR(7)(IMAGE, IMAGE), "15 pixels a side"),
        (lambda: SSIM(2)(IMAGE, IMAGE), "15 pixels a side"),
    ],
)
def test_wrong_calls_are_explained(call, words):
    with pytest.raises(UsageError, match=words):
        call()
