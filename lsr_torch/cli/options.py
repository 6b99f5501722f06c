"""Options that several commands share."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

_OVERRIDE = re.compile(r"[\w.-]+=")


class ListOptions(click.Command):
    """Lets `--data a b` stand for `--data a --data b`, which is all that click knows, for each repeatable option."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        lists = [name for param in self.params if param.multiple for name in param.opts]
        spelt_out: list[str] = []
        option = None
        for argument in args:
            if argument.startswith("-") or (_OVERRIDE.match(argument) and not Path(argument).exists()):
                name = argument.partition("=")[0]
                option = name if name in lists else None
            elif option and spelt_out[-1] != option:
                spelt_out.append(option)
            spelt_out.append(argument)
        return super().parse_args(ctx, spelt_out)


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
