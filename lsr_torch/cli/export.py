"""`lsr export`: write a model as ONNX."""

from pathlib import Path

import click

from lsr_torch.models.shipped import DEFAULT_MODEL


@click.command("export")
@click.argument("out", metavar="OUT.onnx", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--model", metavar="M", default=DEFAULT_MODEL, show_default=True, help="A shipped name or a model file.")
@click.option("--scale", type=int, help="The factor.  [default: the model's own; 2 if it is shipped]")
def command(out: Path, model: str, scale: int | None) -> None:
    """Write a model that ONNX Runtime runs by itself.

    Its input is float32 (N, C, H, W) in [0, 1], of any size, where C is 3 for RGB or 1 for luma.
    """
    from lsr_torch import load
    from lsr_torch.interop.onnx import export_onnx

    export_onnx(load(model, scale), out)
    click.echo(out)
