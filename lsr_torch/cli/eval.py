"""`lsr eval`: score methods on folders of images."""

from pathlib import Path
from typing import Any

import click

from lsr_torch.cli.options import backend_option, compute_options

_INPUT = click.Path(readable=False, path_type=Path)


@click.command("eval")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=_INPUT)
@click.option(
    "--model",
    "models",
    metavar="M",
    multiple=True,
    help="A shipped name, bicubic, lanczos, or a file: one of ours, a checkpoint that spandrel loads, ONNX, or SRCNN's "
    "weights. Repeatable.  [default: best]",
)
@click.option("--outputs", metavar="DIR", multiple=True, type=_INPUT, help="Another method's images. Repeatable.")
@click.option("--scale", type=click.IntRange(min=2), help="[default: a model file's own, or else 2]")
@click.option("--lr", "lr_folders", metavar="DIR", multiple=True, type=_INPUT, help="LR images, once for each DIR.")
@click.option(
    "--shrink",
    type=click.Choice(["bicubic", "box"]),
    help="Make the LR images this way.  [default: the set's own LR images, or else bicubic]",
)
@click.option("--jpeg", "jpeg_quality", metavar="Q", type=click.IntRange(1, 100), help="Make them JPEGs of quality Q.")
@click.option("--rgb", is_flag=True, help="Enlarge and score RGB, not luma.")
@click.option(
    "--ssim-window",
    "window",
    type=click.Choice(["gaussian", "uniform"]),
    default="gaussian",
    show_default=True,
    help="The standard 11x11, or scikit-image's 7x7.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the means as JSON.")
@click.option(
    "--report",
    "reports",
    multiple=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write per-image scores (.csv, .json) or a table (.md, .tex). Repeatable.",
)
@click.option(
    "--crops", metavar="DIR", type=click.Path(file_okay=False, path_type=Path), help="Write side-by-side crops here."
)
@click.option("--crop-size", type=click.IntRange(min=8), default=96, show_default=True, help="In HR pixels.")
@click.option(
    "--crop-at",
    metavar="X Y",
    nargs=2,
    type=click.IntRange(min=0),
    help="The crop's top left corner.  [default: where bicubic loses most]",
)
@backend_option
@compute_options
def command(as_json: bool, **arguments: Any) -> None:
    """Score methods by PSNR and SSIM.

    Each DIR is a set: a folder of HR images, or one with HR and LR images in a usual layout.

    An image that cannot be scored is named and skipped for every method, the rest go on, and the exit status is 1.
    """
    from lsr_torch.evaluation.comparison import Comparison
    from lsr_torch.evaluation.reports import notes, plain_table, summary_json

    comparison = Comparison(**arguments)
    results = comparison.run()
    if as_json:
        click.echo("\n".join(notes(results)), err=True)
    click.echo(summary_json(results) if as_json else plain_table(results))
    comparison.write_reports(results)
    if len(results) < len(comparison.folders) or any(result.skipped for result in results):
        raise SystemExit(1)
