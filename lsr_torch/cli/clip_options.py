"""The options of `lsr upscale` that concern clips alone. Each is named as an argument of `upscale_video`."""

import functools
from collections.abc import Callable
from typing import Any

import click

_OPTIONS = (
    click.Option(["--codec"], metavar="NAME", help="The video encoder for clips."),
    click.Option(["--crf"], type=click.IntRange(min=0), help="The quality of clips; lower is better."),
    click.Option(
        ["--no-smoothing", "smoothing"], flag_value=False, default=True, help="Enlarge each frame of a clip alone."
    ),
)


def clip_options(command: click.Command) -> click.Command:
    """Add the options to a command, which receives their values together, as the mapping `clip`."""
    callback: Callable[..., Any] | None = command.callback
    assert callback is not None

    @functools.wraps(callback)
    def gathered(**values: Any) -> Any:
        clip = {option.name: values.pop(str(option.name)) for option in _OPTIONS}
        return callback(**values, clip=clip)

    command.params += _OPTIONS
    command.callback = gathered
    return command
