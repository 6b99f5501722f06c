"""`lsr upscale`: enlarge files and folders."""

import warnings
from pathlib import Path
from typing import Any

import click

from lsr_torch.cli.clip_options import clip_options
from lsr_torch.cli.options import backend_option, compute_options
from lsr_torch.cli.printing import print_path

_PIXELS = click.IntRange(min=1)


@clip_options
@click.command("upscale")
@click.argument("inputs", metavar="INPUT...", nargs=-1, required=True, type=click.Path(readable=False, allow_dash=True))
@click.option("-o", "--out", metavar="OUT", help="The output file or folder, or -.  [default: beside each input]")
@click.option("--model", metavar="M", help="A shipped name or a model file.  [default: auto, chosen for each file]")
@click.option("--scale", type=float, help="Any factor above 1.  [default: the model's own; 2 if it is shipped]")
@click.option("--width", type=_PIXELS, help="The output's width in pixels, in place of a scale.")
@click.option("--height", type=_PIXELS, help="The output's height in pixels, in place of a scale.")
@click.option("--fit", metavar="WxH", help="The largest size inside this box that keeps the aspect ratio.")
@click.option("--cover", metavar="WxH", help="The smallest size that covers this box and keeps the aspect ratio.")
@click.option(
    "--format",
    metavar="NAME",
    help="png, jpeg, tiff, webp, avif, heic, jxl, jp2, j2k, exr, hdr, gif, bmp, tga, dds, ico, pnm or pfm.  "
    "[default: the input's]",
)
@click.option("--quality", type=click.IntRange(1, 100), help="For JPEG, WebP, AVIF, HEIC, JPEG XL and JPEG 2000.")
@click.option("--wrap", is_flag=True, help="Keep a texture that tiles seamless.")
@click.option("--overwrite", is_flag=True, help="Replace outputs that exist, instead of skipping them.")
@click.option(
    "--max-pixels",
    type=_PIXELS,
    default=200_000_000,
    show_default=True,
    help="Refuse an image with more, all frames counted.",
)
@backend_option
@compute_options
def command(inputs: tuple[str, ...], **options: Any) -> None:
    """Enlarge images, clips, CBZ comic books and folders of them.

    With one input file, an OUT that has an extension is the output file. Otherwise OUT is a folder, in which names and
    sub-folders are kept. With no OUT, photo.jpg gives photo_x2.jpg and photos/ gives photos_x2/.

    Each file written is printed. A file that fails is named, the rest go on, and the exit status is 1.

    An INPUT of - reads a Y4M stream or one picture from standard input. An OUT of - writes Y4M or the picture to
    standard output, and is the default for that input.
    """
    from lsr_torch.upscaling.batch import Batch
    from lsr_torch.upscaling.piping import STANDARD_STREAM, enlarge_piped
    from lsr_torch.upscaling.settings import Settings

    settings = Settings(**options)
    with warnings.catch_warnings():
        # Pillow's warnings name no file, and real problems are reported anyway.
        warnings.filterwarnings("ignore", module="PIL")
        if STANDARD_STREAM in (*inputs, settings.out):
            enlarge_piped(list(inputs), settings, on_written=print_path)
            return
        tally = Batch([Path(name) for name in inputs], settings).run(on_written=print_path)
    counts = {
        "written": tally.written,
        "skipped as the output exists (--overwrite replaces it)": tally.skipped,
        "failed": tally.failed,
        "passed over as neither images nor clips": tally.passed_over,
    }
    if tally.skipped or sum(counts.values()) > 1:
        click.echo(", ".join(f"{count} {what}" for what, count in counts.items() if count), err=True)
    if tally.failed:
        raise SystemExit(1)
