"""The `lsr` command. Each command imports torch inside its function, so that `--help` is instant."""

import logging
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

import click

from lsr_torch.cli.printing import escape_what_cannot_be_encoded
from lsr_torch.errors import LSRError, UsageError

COMMANDS = ("upscale", "train", "render", "eval", "demo", "bench", "info", "export", "reproduce", "doctor")


class _Commands(click.Group):
    """Finds each command as `command` in the module of its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return import_module(f"{__name__}.{cmd_name}").command if cmd_name in COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="lsr-torch")
def lsr() -> None:
    """Light-weight super-resolution with filter banks and boosted trees."""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run `lsr` and exit: 0 for success, 1 when an input failed, 2 for a wrong call."""
    escape_what_cannot_be_encoded()
    log = logging.getLogger("lsr_torch")
    log.handlers = [logging.StreamHandler()]
    log.setLevel(logging.INFO)
    # SIGTERM then removes partial files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        lsr.main(arguments, prog_name="lsr")
    except (LSRError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        click.echo(f"Error: {error.filename}: {error.strerror}" if named else f"Error: {error}", err=True)  # type: ignore[union-attr]
        sys.exit(2 if isinstance(error, UsageError) else 1)
