"""`lsr info`: what a model holds and what it costs."""

import os
from pathlib import Path

import click


@click.command("info")
@click.argument("source", metavar="M")
@click.option("--scale", type=int, help="The scale of a shipped model.  [default: 2]")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.option("--plots", metavar="DIR", type=click.Path(file_okay=False, path_type=Path), help="Draw pictures here.")
@click.option(
    "--image",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The input to count operations and draw maps on.  [default: a sample photo]",
)
def command(source: str, scale: int | None, as_json: bool, plots: Path | None, image: Path | None) -> None:
    """Show a model's config, training data, size and operation counts.

    M is a shipped model's name or a model file. Counts are given by the formulas in the paper's appendix, and for
    what this code really does.
    """
    from lsr_torch import load
    from lsr_torch.inspection.summary import inspected_image, network_of, summarise, summary_text
    from lsr_torch.plain_text import json_text

    model = load(source, scale)
    lr = inspected_image(image, model.scale)
    summary = summarise(model, source, lr, image)
    click.echo(json_text(summary) if as_json else summary_text(summary))
    if plots:
        from lsr_torch.inspection.plots import draw_plots

        for path in draw_plots(network_of(model), lr, plots):
            click.echo(b"Wrote " + os.fsencode(path), err=True)
