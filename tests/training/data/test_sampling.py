from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

from lsr_torch import load_config
from lsr_torch.imaging.colour import round_to_8_bits
from lsr_torch.imaging.resize import shrink
from lsr_torch.training.config.degradation import Degradation
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.data.degradation import degrade
from lsr_torch.training.data.sampling import MAX_VIEW_SIDE, drawn_cells, plan_pass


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
