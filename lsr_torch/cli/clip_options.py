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
    click.Option(
        ["--deinterlace"],
        type=click.Choice(["auto", "on", "off"]),
        default="auto",
        show_default=True,
        help="Deinterlace clips; auto follows their tags.",
    ),
    click.Option(
        ["--field-order"],
        type=click.Choice(["auto", "tff", "bff"]),
        default="auto",
        show_default=True,
        help="Top or bottom field first, where the tag is wrong.",
    ),
    click.Option(["--field-rate"], is_flag=True, help="Make a frame of each field, which doubles the rate."),
    click.Option(["--detelecine"], is_flag=True, help="Undo 3:2 pulldown, from 30 frames a second to the film's 24."),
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
