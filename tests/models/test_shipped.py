import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

import lsr_torch
from lsr_torch.errors import UsageError
from lsr_torch.imaging.colour import round_to_8_bits, to_luma
from lsr_torch.imaging.resize import enlarge, shrink
from lsr_torch.models.cascade import reference
from lsr_torch.models.shipped import SHIPPED, shipped_path
from lsr_torch.stages.fixed_point import INT16_MAX, PLANE_BITS

# PSNR in dB over RGB, by scale. Change a figure only together with the model's weights.
PINNED = {
    "best": {2: 34.373, 3: 30.724, 4: 28.586},
    "balanced": {2: 34.302, 3: 30.617, 4: 28.436},
    "fast": {2: 33.992, 3: 30.563, 4: 28.422},
    "lossless": {2: 33.613, 3: 30.172, 4: 28.120},
    "photo": {2: 33.380, 3: 29.899, 4: 28.032},
    "video": {2: 33.084, 3: 29.553, 4: 27.584},
    "live": {2: 32.991},
    "graphics": {2: 33.059, 3: 29.581, 4: 27.525},
    "v1": {2: 33.206},
    "v2": {2: 33.168},
}

pytestmark = pytest.mark.parametrize(("name", "scale"), [(n, s) for n, scales in SHIPPED.items() for s in scales])


def test_comes_from_its_config_and_fits_its_size(name, scale):
    config = lsr_torch.load_config(name if scale == 2 else f"{name}_x{scale}")
    assert lsr_torch.load_config(lsr_torch.load(name, scale).card.config).model_dump() == config.model_dump()
    most = 1e6 if name in ("fast", "live") and scale == 2 else 5e6
    assert shipped_path(name, scale).stat().st_size <= most


def test_scores_its_pinned_psnr_on_a_colour_photo(name, scale, photo):
    hr = photo[..., :252, 128:380]
    sr = round_to_8_bits(lsr_torch.load(name, scale)(round_to_8_bits(shrink(hr, scale))))
    assert -10 * float((sr - hr).square().mean().log10()) == pytest.approx(PINNED[name][scale], abs=0.01)


def test_rgb_is_the_model_on_luma_with_its_own_chroma_or_bicubic(name, scale, photo):
    model, lr = lsr_torch.load(name, scale), photo[..., 80:112, 200:232] / 2 + 0.25
    rgb = model(lr)
    torch.testing.assert_close(to_luma(rgb), model(to_luma(lr)))
    interpolated = torch.allclose(rgb[:, 0] - rgb[:, 2], enlarge(lr[:, 0] - lr[:, 2], scale), atol=1e-5)
    assert interpolated == (model.chroma is None)


def test_black_and_white_text_stays_within_16_bits(name, scale):
    network, page = lsr_torch.load(name, scale).network, Image.new("1", (48, 30), 1)
    if not network.arguments.get("int16"):
        pytest.skip("it runs in floats")
    ImageDraw.Draw(page).text((0, 0), "The quick\nbrown fox", 0)
    lr, stages = torch.from_numpy(np.array(page, np.float32))[None, None], [stage.tables() for stage in network.stages]
    for planes in reference.states(lr, network.start.weight, stages, network.spec):
        assert max(plane.abs().max() for plane in planes) * 2**PLANE_BITS < INT16_MAX


def test_flat_stays_flat_at_any_size(name, scale):
    model = lsr_torch.load(name, scale)
    for level, shape in ((0.0, (1, 3, 1, 1)), (1.0, (2, 1, 1, 9)), (0.4, (1, 3, 20, 3)), (1.0, (1, 3, 5, 5))):
        expected = torch.full((*shape[:2], shape[2] * scale, shape[3] * scale), level)
        torch.testing.assert_close(model(torch.full(shape, level)), expected)


def test_wrong_tensors_are_named(name, scale):
    model = lsr_torch.load(name, scale)
    for shape in ((3, 8, 8), (1, 2, 8, 8), (1, 8, 8, 3), (1, 1, 0, 8)):
        with pytest.raises(UsageError, match=r"\(N, C, H, W\)"):
            model(torch.zeros(shape))
    with pytest.raises(UsageError, match="uint8"):
        model(torch.zeros(1, 1, 8, 8, dtype=torch.uint8))
