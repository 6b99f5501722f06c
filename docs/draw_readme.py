"""Draws the README's picture. Run it again whenever `photo` or `graphics` changes: `python docs/draw_readme.py`."""

import logging
import tempfile
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image
from skimage.data import astronaut

from lsr_torch.figures import save_figure
from lsr_torch.upscaling import upscale_image

PICTURES = Path(__file__).with_name("pictures")
WIDTH, HEIGHT = 224, 172  # Of a panel, in output pixels.


def draw(folder: Path) -> Figure:
    photo = folder / "photo.jpg"
    Image.fromarray(astronaut()).resize((256, 256), Image.Resampling.BICUBIC).save(photo, quality=75)
    # Each input, with the corner of its panels. The screenshot is of this project's own site.
    inputs = {"JPEG": (photo, 104, 256), "Screenshot": (PICTURES / "screenshot.png", 20, 330)}
    figure = Figure((13, 2.8), layout="constrained")
    panels = iter(figure.subplots(1, 2 * len(inputs)))
    for kind, (source, left, top) in inputs.items():
        upscale_image(source, folder / "enlarged.png", "auto")
        with Image.open(source) as small, Image.open(folder / "enlarged.png") as ours:
            for method, image in (
                ("Lanczos", small.resize(ours.size, Image.Resampling.LANCZOS)),
                ("lsr upscale", ours),
            ):
                axes = next(panels)
                axes.imshow(image.crop((left, top, left + WIDTH, top + HEIGHT)), interpolation="nearest")
                axes.set(xticks=[], yticks=[])
                axes.set_xlabel(f"{kind}, {method}", fontsize=13)
    return figure


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")  # Shows which models are chosen.
    with tempfile.TemporaryDirectory() as scratch:
        save_figure(draw(Path(scratch)), PICTURES / "real.png")
