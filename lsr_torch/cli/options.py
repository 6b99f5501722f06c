"""Options that several commands share."""

from collections.abc import Callable
from typing import Any

import click


def _set_threads(ctx: click.Context, param: click.Parameter, threads: int | None) -> None:
    if threads is not None:
        import torch

        torch.set_num_threads(threads)


def compute_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--threads`, which takes effect by itself, and `--device`, which the command receives."""
    threads = click.option(
        "--threads", type=click.IntRange(min=1), callback=_set_threads, expose_value=False, help="CPU threads to use."
    )
    device = click.option("--device", default="auto", show_default=True, help="cpu, cuda, cuda:N, or auto.")
    return threads(device(command))


backend_option = click.option(
    "--backend",
    type=click.Choice(["auto", "torch", "numba", "triton"]),
    default="auto",
    show_default=True,
    help="The kernels to run; torch is the plain reference.",
)
