import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.functional import avg_pool2d, interpolate

from lsr_torch.imaging.padding import pad_symmetric
from lsr_torch.imaging.resize import KERNELS, crop_to_multiple, enlarge, resize, shrink
from lsr_torch.media import read_image


@pytest.fixture
def noise():
    return torch.rand(2, 3, 24, 36, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_shrinking_gives_matlabs_pixels(data, scale):
    hr_files = sorted((data / "matlab-resize").glob(f"*_x{scale}_HR.png"))
    assert hr_files
    for path in hr_files:
        image, expected = (
            (read_image(file) * 255).round().double() for file in (path, path.with_name(path.name.replace("HR", "LR")))
        )
        # On 8-bit input MATLAB rounds after the height, and again after the width.
        for size in ((expected.shape[1], image.shape[2]), expected.shape[1:]):
            image = (resize(image, size).clamp(0, 255) + 0.5).floor()
        assert torch.equal(image[:, 2:-2, 2:-2], expected[:, 2:-2, 2:-2])


def test_bicubic_has_matlabs_weights():
    impulse = torch.eye(9, dtype=torch.float64)[4:5]
    assert (enlarge(impulse, 2)[0, 5:13] * 128).tolist() == [-3, -9, 29, 111, 111, 29, -9, -3]


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_bicubic_is_pytorchs_antialiased_one_on_a_mirrored_image(noise, scale):
    def by_pytorch(margin, new_margin, size):
        padded_size = [side + 2 * new_margin for side in size]
        resized = interpolate(pad_symmetric(noise, margin), padded_size, mode="bicubic", antialias=True)
        return resized[..., new_margin:-new_margin, new_margin:-new_margin]

    torch.testing.assert_close(shrink(noise, scale), by_pytorch(2 * scale, 2, (24 // scale, 36 // scale)))
    torch.testing.assert_close(enlarge(noise, scale), by_pytorch(2, 2 * scale, (24 * scale, 36 * scale)))


@pytest.mark.parametrize("kernel", ["bicubic", "lanczos", "bilinear"])
@pytest.mark.parametrize("size", [(48, 72), (37, 50), (17, 25), (16, 60)])
def test_any_size_is_pillows_away_from_the_edge(noise, kernel, size):
    expected = np.array(Image.fromarray(noise[0, 0].numpy()).resize(size[::-1], Image.Resampling[kernel.upper()]))
    torch.testing.assert_close(resize(noise[0, 0], size, kernel)[6:-6, 6:-6], torch.tensor(expected)[6:-6, 6:-6])


@pytest.mark.parametrize("scale", [2, 3, 4, 5])
def test_box_shrinking_is_the_mean_of_each_cell(noise, scale):
    torch.testing.assert_close(shrink(noise, scale, "box"), avg_pool2d(noise, scale))


@pytest.mark.parametrize("kernel", KERNELS)
def test_flat_stays_flat_from_one_pixel_up(kernel):
    for size, new_size in (((1, 1), (3, 4)), ((2, 7), (5, 3)), ((9, 9), (1, 1))):
        torch.testing.assert_close(resize(torch.full(size, 0.3), new_size, kernel), torch.full(new_size, 0.3))


def test_batch_and_memory_layout_change_nothing(noise):
    before, whole = noise.clone(), enlarge(noise, 3, "lanczos")
    assert torch.equal(enlarge(noise[1, 2], 3, "lanczos"), whole[1, 2])
    assert torch.equal(enlarge(noise.to(memory_format=torch.channels_last), 3, "lanczos"), whole)
    assert torch.equal(noise, before)


def test_gradients_are_right(noise):
    image = noise[0, 0, :4, :6].double().requires_grad_()
    assert torch.autograd.gradcheck(lambda pixels: enlarge(shrink(pixels, 2), 2, "lanczos"), image)


def test_cropping_keeps_the_top_left(noise):
    assert torch.equal(crop_to_multiple(noise, 5), noise[..., :20, :35])
