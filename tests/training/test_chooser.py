import numpy as np
import safetensors.torch
from click.testing import CliRunner
from PIL import Image
from skimage import data as samples

from lsr_torch.training.chooser import command
from lsr_torch.upscaling.choosing.classifier import Classifier
from lsr_torch.upscaling.choosing.patches import take_patches


def test_fitting_learns_and_repeats(tmp_path):
    pictures = {"photos": samples.astronaut()[100:230, 150:280], "graphics": samples.checkerboard()[:130, :130]}
    for name, pixels in pictures.items():
        Image.fromarray(pixels).save(tmp_path / f"{name}.png")
    options = [f"--{name}={tmp_path / name}.png" for name in pictures]
    for out in ("a", "b"):
        assert CliRunner().invoke(command, [str(tmp_path / out), *options, "--steps=100"]).exit_code == 0
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    classifier = Classifier()
    classifier.load_state_dict(safetensors.torch.load_file(tmp_path / "a"))
    verdicts = [classifier.verdict(take_patches(np.atleast_3d(pixels))) for pixels in pictures.values()]
    assert [verdict.is_drawn for verdict in verdicts] == [False, True]
