"""`lsr reproduce`: experiments whose figures the docs quote."""

import contextlib
import io
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from lsr_torch.cli import upscale
from lsr_torch.cli.options import ListOptions, compute_options
from lsr_torch.models.shipped import AUTO, DEFAULT_VIDEO_MODEL

_FOLDER = click.Path(readable=False, path_type=Path)
_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


@click.group("reproduce")
def command() -> None:
    """Repeat the paper's tables, the gains on real files, or the video scores."""


def _add_table(name: str, subject: str) -> None:
    text = f"""Reproduce the paper's table of {subject}.

    It trains at a small budget, or with --full at that of v1, and prints its scores beside the published ones.
    KEY=VALUE changes the config, as in hard.samples=2e6 or hard.trees=500.
    """

    @command.command(name, cls=ListOptions, help=text)
    @click.option("--data", required=True, multiple=True, metavar="DIR...", type=_FOLDER, help="HR images to train on.")
    @click.option("--test", required=True, multiple=True, metavar="DIR...", type=_FOLDER, help="Sets to score on.")
    @click.option("--full", is_flag=True, help="Train at the budget of v1, which takes hours on a small CPU.")
    @click.option(
        "--run-dir",
        metavar="DIR",
        type=click.Path(file_okay=False, path_type=Path),
        help="Keep each finished step here, and reuse those that are here already.",
    )
    @_json_option
    @compute_options
    @click.argument("overrides", nargs=-1, metavar="[KEY=VALUE]...")
    def table(
        data: tuple[Path, ...], test: tuple[Path, ...], overrides: tuple[str, ...], as_json: bool, **options: Any
    ) -> None:
        from lsr_torch.inspection.paper_tables import reproduce_table, table_text
        from lsr_torch.plain_text import json_text

        report = reproduce_table(name, data, test, overrides, **options)
        click.echo(json_text(report) if as_json else table_text(report))
        if any(row["skipped"] for row in report["rows"]):
            raise SystemExit(1)


_add_table("types", "representation types")
_add_table("fusion", "clustering and fusion schemes")


@contextlib.contextmanager
def _choosing_quietly() -> Iterator[None]:
    log = logging.getLogger("lsr_torch.upscaling.choosing")
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.setLevel(logging.NOTSET)


@command.command("real", cls=ListOptions)
@click.option("--photos", multiple=True, metavar="DIR...", type=_FOLDER, help="Sets of clean photos.")
@click.option("--screens", multiple=True, metavar="DIR...", type=_FOLDER, help="Sets of screenshots.")
@click.option("--clips", multiple=True, metavar="DIR...", type=_FOLDER, help="Folders that each hold a clip's frames.")
@click.option("--model", metavar="M", default=AUTO, show_default=True, help="As for lsr upscale.")
@_json_option
@compute_options
def real(
    photos: tuple[Path, ...],
    screens: tuple[Path, ...],
    clips: tuple[Path, ...],
    model: str,
    as_json: bool,
    device: str,
) -> None:
    """Score lsr upscale against Lanczos on PNG, JPEG and H.264 files.

    The originals are shrunk and saved as such files, which lsr upscale then enlarges.
    """
    if not (photos or screens or clips):
        raise click.UsageError("give at least one of --photos, --screens and --clips")
    from lsr_torch.evaluation.real_files import real_files_text, score_real_files
    from lsr_torch.plain_text import json_text

    def run_upscale(arguments: list[str]) -> None:
        # Run the command itself, so that its defaults are measured. Its output names only scratch files, so it is
        # hidden.
        options = ["--device", device, "--model", model]
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO())), _choosing_quietly():
            upscale.command.main([*arguments, *options], "lsr upscale", standalone_mode=False)

    rows = score_real_files(photos, screens, clips, run_upscale)
    click.echo(json_text(rows) if as_json else real_files_text(rows))


@command.command("video")
@click.argument("folders", metavar="DIR...", nargs=-1, required=True, type=_FOLDER)
@click.option(
    "--model", metavar="M", default=DEFAULT_VIDEO_MODEL, show_default=True, help="A shipped name or a model file."
)
@click.option("--scale", type=int, help="[default: the model's own; 2 if it is shipped]")
@click.option("--crf", type=click.IntRange(min=0), help="First put the small frames through H.264 at this CRF.")
@_json_option
@compute_options
def video(
    folders: tuple[Path, ...], model: str, scale: int | None, crf: int | None, as_json: bool, device: str
) -> None:
    """Score PSNR and flicker on video.

    Each DIR holds one clip's HR frames, in the order of their names. A still scene with noise is scored too.
    """
    from lsr_torch import load
    from lsr_torch.evaluation.video import score_video
    from lsr_torch.plain_text import json_text, table

    scores = score_video(load(model, scale, device), folders, crf)
    rows = [
        (clip, method, score["psnr"], score["flicker"])
        for clip, by_method in scores.items()
        for method, score in by_method.items()
    ]
    columns = {"Clip": "", "Method": "", "PSNR (dB)": ".2f", "Flicker (RMS, 0-255)": ".3f"}
    click.echo(json_text(scores) if as_json else table(columns, rows))
