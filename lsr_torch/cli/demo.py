"""`lsr demo`: see a model at work, with no files of one's own."""

from pathlib import Path
from typing import Any

import click

from lsr_torch.cli.options import backend_option, compute_options


@click.command("demo")
@click.option(
    "-o",
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    default="lsr_demo.png",
    show_default=True,
    help="The picture to write.",
)
@click.option("--model", metavar="M", help="A shipped model's name or a model file.  [default: best]")
@click.option("--scale", type=click.IntRange(2, 8), help="[default: a model file's own, or else 2]")
@backend_option
@compute_options
def command(out: Path, **arguments: Any) -> None:
    """Enlarge a sample photo, and write a side-by-side picture with scores."""
    from lsr_torch.evaluation.demo import run_demo
    from lsr_torch.evaluation.reports import plain_table

    click.echo(plain_table([run_demo(out, **arguments)]))
    click.echo(f"Wrote {click.format_filename(out)}")
