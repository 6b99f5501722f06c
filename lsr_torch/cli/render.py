"""`lsr render`: make training pictures for `graphics`."""

from pathlib import Path

import click


@click.command("render")
@click.argument("out", type=click.Path(file_okay=False, path_type=Path))
@click.option("--count", type=click.IntRange(min=1), default=400, show_default=True, help="How many pictures.")
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, help="Which series of pictures.")
@click.option(
    "--fonts",
    "folders",
    metavar="DIR",
    multiple=True,
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Use the fonts in and below this folder, besides Matplotlib's own. Can be repeated.",
)
@click.option(
    "--density",
    type=click.IntRange(1, 8),
    help="Draw only screens with this many pixels to a logical one, laid out on logical pixels.  [default: a mix]",
)
def command(out: Path, count: int, seed: int, folders: tuple[Path, ...], density: int | None) -> None:
    """Render screenshots, charts and drawings to train on.

    They are written to the folder OUT as PNG files named SEED-NUMBER.png, for `lsr train --data OUT`. The same seed and
    fonts give the same pictures.
    """
    from lsr_torch.atomic import atomic_path
    from lsr_torch.progress import progress_bar
    from lsr_torch.training.rendering.fonts import find_fonts
    from lsr_torch.training.rendering.pictures import render_picture

    fonts = find_fonts(folders)
    for index in progress_bar(range(count), desc="Rendering"):
        with atomic_path(out / f"{seed}-{index:05}.png") as partial:
            render_picture(seed, index, fonts, density=density).save(partial, "PNG", compress_level=3)
    click.echo(f"Wrote {count} pictures in {len(fonts.families)} font families to {click.format_filename(out)}")
