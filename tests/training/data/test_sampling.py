from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data as samples

from lsr_torch import load_config
from lsr_torch.imaging.colour import round_to_8_bits
from lsr_torch.imaging.resize import enlarge, shrink
from lsr_torch.training.cascade.chroma_crops import draw_crops
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.data.degradation import degrade, vary_truth
from lsr_torch.training.data.sampling import MAX_VIEW_SIDE, drawn_cells, plan_pass, read_pairs


@pytest.mark.parametrize("count", [3, 300])
def test_every_pixel_has_the_same_chance_within_the_budget(count):
    sources = [Source(Path(f"{index}"), None, 500 * (1 + index % 3), 2000, "") for index in range(count)]
    config = load_config({"family": "cascade", "sizes": [1, 0.7]})
    views = [view for shard in plan_pass(sources, config, "test", 600_000, 1, 0.5) for view in shard]
    drawn = Counter()
    for view in views:
        drawn[view.source] += drawn_cells([view])
        assert max(view.rows, view.columns) <= MAX_VIEW_SIDE
        assert view.top + 2 * view.rows <= view.source.height * view.size
    assert [drawn[source] / source.height for source in sources] == pytest.approx([600 / count] * count)


def test_a_small_set_gives_each_sample_once():
    plan = plan_pass([Source(Path("a"), None, 41, 41, "")], load_config({"family": "cascade"}), "test", 10**6, 1, 0.5)
    views = sorted((view.top, view.left, view.rows, view.rate) for shard in plan for view in shard)
    assert views == [(0, 0, 20, 1), (0, 1, 20, 1), (1, 0, 20, 1), (1, 1, 20, 1)]


def test_without_shifts_cells_stay_on_the_images_own_grid():
    config = load_config({"family": "cascade", "scale": 3, "shifts": False})
    sources = [Source(Path(f"{index}"), None, 500, 2000, "") for index in range(9)]
    views = [view for shard in plan_pass(sources, config, "test", 50_000, 1, 0.5) for view in shard]
    assert {(view.top % 3, view.left % 3) for view in views} == {(0, 0)} and any(view.left for view in views)


def test_degradations(photo):
    hr = photo[:, :1, 100:228, 200:328]

    def lr(**mix):
        return degrade(hr, 2, Degradation(**mix), np.random.default_rng(0))

    assert torch.equal(lr(), round_to_8_bits(shrink(hr, 2)))
    assert (lr(kernels={"bicubic": 0, "box": 1}) - torch.nn.functional.avg_pool2d(hr, 2)).abs().max() < 0.51 / 255
    assert (lr(noise_share=1, noise_sigma=(4, 4)) - lr()).std() * 255 == pytest.approx(4, rel=0.1)
    assert lr(blur_share=1, blur_sigma=(1, 1)).diff().std() < 0.8 * lr().diff().std()
    low, high = ((lr(jpeg_share=1, jpeg_quality=(quality, quality)) - lr()).std() for quality in (30, 95))
    assert low > 2 * high > 0


@pytest.mark.parametrize("seed", range(4))  # Both ways of softening come up.
def test_the_truth_can_be_made_soft_or_faint(photo, seed):
    hr = photo[..., 100:163, 200:251]

    def truth(**mix):
        return vary_truth(hr, 2, Degradation(**mix), np.random.default_rng(seed))

    assert truth() is hr
    for sigma in (1, 40):
        soft = truth(soft_share=1, soft_sigma=(sigma, sigma))
        assert soft.shape == hr.shape and soft.diff(n=2).std() < 0.5 * hr.diff(n=2).std()
    torch.testing.assert_close(truth(faint_share=1, faint_contrast=(0.25, 0.25)) - hr.mean(), (hr - hr.mean()) / 4)


def test_luma_and_chroma_learn_the_varied_truth_but_a_users_pair_is_kept(tmp_path):
    picture, cpu = Image.fromarray(samples.astronaut()[100:228, 200:328]), torch.device("cpu")
    picture.save(tmp_path / "hr.png")
    picture.resize((64, 64)).save(tmp_path / "lr.png")
    config = load_config({"family": "cascade", "degradation": {"faint_share": 1, "faint_contrast": [0, 0]}})
    common = {"scale": 2, "degradation": config.degradation, "network": lambda lr: enlarge(lr, 2), "device": cpu}
    for own in (None, tmp_path / "lr.png"):
        source = Source(tmp_path / "hr.png", own, 128, 128, "")
        pair = next(read_pairs(plan_pass([source], config, "test", 1000, 1, 1)[0], config, cpu))
        crops = draw_crops(source, 1, (0,), **common)
        varies = {bool(image.diff().abs().max() > 1e-3) for image in (pair.lr, pair.hr, crops.planes, crops.chroma)}
        assert varies == {own is not None}
