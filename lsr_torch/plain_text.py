"""Results for standard output: aligned tables, and JSON."""

import json
from collections.abc import Iterable, Mapping, Sequence


def printable(name: str) -> str:
    """Spell out line ends, terminal escapes and undecodable bytes, all of which a file name may hold."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name)


def table(columns: Mapping[str, str], rows: Iterable[Sequence[object]]) -> str:
    """Lay out rows under `columns`, which map each heading to its number format, or to "" for text. None is a dash."""
    formats = list(columns.values())
    lines = [[printable(heading) for heading in columns]]
    for row in rows:
        cells = zip(row, formats, strict=True)
        lines.append(["-" if value is None else printable(format(value, form)) for value, form in cells])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    layout = "  ".join(f"{{:{'>' if form else '<'}{width}}}" for form, width in zip(formats, widths, strict=True))
    return "\n".join(layout.format(*line).rstrip() for line in lines)


def json_text(data: object) -> str:
    """JSON has no infinity, which is the PSNR of an exact match, so that becomes null."""
    return json.dumps(json.loads(json.dumps(data), parse_constant=lambda name: None), indent=2)
