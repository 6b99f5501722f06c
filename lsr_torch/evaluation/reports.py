"""Scores as text: a table for the terminal, Markdown, LaTeX, CSV and JSON. A name stays plain text in each."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import UsageError
from lsr_torch.evaluation.protocol import Score
from lsr_torch.evaluation.scoring import SetResult
from lsr_torch.plain_text import printable

Results = Sequence[SetResult]

_LATEX_ESCAPES = str.maketrans(
    {letter: rf"\{letter}" for letter in "&%$#_{}"}
    # Braces keep [ and * from being read as options of the line break before them.
    | {letter: f"{{{letter}}}" for letter in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def escape_markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|~&$!#]", r"\\\g<0>", printable(text))


def escape_latex(text: str) -> str:
    return printable(text).translate(_LATEX_ESCAPES)


def escape_csv(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula."""
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _methods(results: Results) -> list[str]:
    return list(next(iter(results[0].scores.values())))


def _cells(results: Results, escape: Callable[[str], str]) -> list[list[str]]:
    """A heading and then a row for each method, with the cells of a column padded to one width."""
    rows = [["Method", *(escape(result.name) for result in results)]]
    rows += [[escape(method), *(str(result.mean(method)) for result in results)] for method in _methods(results)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]


def notes(results: Results) -> list[str]:
    """Lines that name the protocol, for each set if they differ, and the sets that are not whole."""
    protocols = {
        result.protocol: [each.name for each in results if each.protocol == result.protocol] for result in results
    }
    lines = [
        f"PSNR (dB) / SSIM{' on ' + ', '.join(names) if len(protocols) > 1 else ''}: {protocol}."
        for protocol, names in protocols.items()
    ]
    lines += [
        f"Skipped {len(result.skipped)} of the {len(result.skipped) + len(result.scores)} images in {result.name}."
        for result in results
        if result.skipped
    ]
    return list(map(printable, lines))


def plain_table(results: Results) -> str:
    rows = ["  ".join(row).rstrip() for row in _cells(results, printable)]
    return "\n".join([*rows, "", *notes(results)])


def markdown_table(results: Results) -> str:
    heading, *rows = _cells(results, escape_markdown)
    lines = [f"| {' | '.join(row)} |" for row in (heading, ["-" * len(cell) for cell in heading], *rows)]
    return "\n".join([*lines, "", *map(escape_markdown, notes(results))])


def latex_table(results: Results) -> str:
    heading, *rows = (rf"{' & '.join(row)} \\" for row in _cells(results, escape_latex))
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{escape_latex(' '.join(notes(results)))}}}",
            rf"\begin{{tabular}}{{l{'c' * len(results)}}}",
            *(r"\hline", heading, r"\hline", *rows, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
    )


def per_image_csv(results: Results) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["set", "image", "method", *Score._fields, "protocol"])
    for result in results:
        for image, by_method in result.scores.items():
            for method, score in by_method.items():
                names = map(escape_csv, (result.name, image, method))
                writer.writerow([*names, *(round(value, 6) for value in score), result.protocol])
    return text.getvalue().removesuffix("\n")


def _json_score(score: Score) -> dict[str, float | None]:
    # JSON has no infinity.
    return {name: round(value, 6) if math.isfinite(value) else None for name, value in score._asdict().items()}


def per_image_json(results: Results) -> str:
    report = {
        result.name: {
            "protocol": result.protocol,
            "mean": {method: _json_score(result.mean(method)) for method in _methods(results)},
            "images": {
                image: {method: _json_score(score) for method, score in by_method.items()}
                for image, by_method in result.scores.items()
            },
            "skipped": result.skipped,
        }
        for result in results
    }
    return json.dumps(report, indent=2)


def summary_json(results: Results) -> str:
    """The means by set, under each method's name if there are several."""
    means = {method: {each.name: _json_score(each.mean(method)) for each in results} for method in _methods(results)}
    return json.dumps(means if len(means) > 1 else next(iter(means.values())))


_FORMATS = {".csv": per_image_csv, ".json": per_image_json, ".md": markdown_table, ".tex": latex_table}


def check_report_path(path: Path) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"{path}: a report's extension must be one of {', '.join(_FORMATS)}")


def write_report(path: Path, results: Results) -> None:
    """Write the format that the extension names, whole or not at all."""
    with atomic_path(path) as partial:
        partial.write_text(_FORMATS[path.suffix.lower()](results) + "\n", encoding="utf-8")
