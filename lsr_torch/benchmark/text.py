"""A benchmark's report as tables."""

from typing import Any

from lsr_torch.plain_text import printable, table

_NS, _RATIO, _MIB = ",.1f", ".2f", ",.0f"
# Each column as key: (heading, format).
_NAME = {"name": ("Name", "")}
_RACE = _NAME | {
    "runs_as": ("Backend", ""),
    "output": ("Output", ""),
    "ns_per_pixel": ("ns/pixel", _NS),
    "fastest_ns": ("Fastest", _NS),
    "runs": ("Runs", "d"),
    "peak_mib": ("Peak MiB", _MIB),
}
_TABLES = {
    "compare": ("Models and peers, on luma unless marked RGB", _RACE),
    "steps": (
        "Time by step, from the fastest runs",
        _NAME | {"step": ("Step", ""), "ns_per_pixel": ("ns/pixel", _NS), "share": ("Share", ".0%")},
    ),
    "threads": (
        "One thread against all, in ns/pixel",
        _NAME | {"one_thread_ns": ("One", _NS), "all_threads_ns": ("All", _NS), "speed_up": ("Speed-up", _RATIO)},
    ),
    "size": (
        "The frame against ten times the pixels. Working memory leaves out the output.",
        _NAME
        | {
            "frame_ns": ("Frame, ns/pixel", _NS),
            "tenfold_ns": ("Tenfold, ns/pixel", _NS),
            "ratio": ("Ratio", _RATIO),
            "frame_working_mib": ("Frame, working MiB", _MIB),
            "tenfold_working_mib": ("Tenfold, working MiB", _MIB),
        },
    ),
    "colour": (
        "RGB against luma, in ns/pixel",
        _NAME | {"luma_ns": ("Luma", _NS), "rgb_ns": ("RGB", _NS), "ratio": ("Ratio", _RATIO)},
    ),
    "choosing": (
        "Choosing a model against enlarging RGB, in ns/pixel",
        _NAME | {"enlarging_ns": ("Enlarging", _NS), "choosing_ns": ("Choosing", _NS), "share": ("Share", ".1%")},
    ),
    "video": (
        "Video, from 360p",
        _NAME | {"pipeline": ("Pipeline", ""), "frames_a_second": ("Frames a second", ",.1f")},
    ),
    "onnx": ("Exported models under ONNX Runtime, beside their own kernels", _RACE),
    "c": ("Models exported to C, on one thread", _RACE | {"over_kernels": ("Time over kernels", _RATIO)}),
}
_QUALITY = _NAME | {"psnr": ("PSNR (dB)", ".2f"), "source": ("Source", "")}
_IMAGE = {"image": ("Picture", "")}


def _size(image: dict[str, Any]) -> str:
    return f"{image['width']}x{image['height']}"


def _flattened(row: dict[str, Any], gpu: bool) -> dict[str, Any]:
    if "backend" not in row:
        return row
    runs_as = ", ".join(filter(None, [row["backend"], row["detail"], row["device"] if gpu else ""]))
    ratios = {f"x {peer}": ratio for peer, ratio in row.get("speed_over", {}).items()}
    return row | ratios | {"runs_as": runs_as, "output": _size(row), "image": row["image"] or "sample"}


def _section(title: str, columns: dict[str, tuple[str, str]], rows: list[dict[str, Any]]) -> str:
    return f"{printable(title)}\n" + table(dict(columns.values()), ([row[key] for key in columns] for row in rows))


def _comparison(title: str, columns: dict[str, tuple[str, str]], rows: list[dict[str, Any]]) -> list[str]:
    """The times and the ratios are two tables, which as one would not fit a terminal."""
    picture = _IMAGE if len({row["image"] for row in rows}) > 1 else {}
    ratios = {f"x {peer}": (peer, _RATIO) for peer in rows[0]["speed_over"]}
    subject = "Speed as a multiple of each peer's. The published shapes run under PyTorch."
    return [
        _section(title, _NAME | picture | columns, rows),
        _section(subject, _NAME | picture | {"runs_as": _RACE["runs_as"]} | ratios, rows),
    ]


def _quality(quality: dict[str, Any], timed: list[dict[str, Any]]) -> str:
    """Each PSNR, beside the time of the contender's first row."""
    times = {row["name"]: row["ns_per_pixel"] for row in reversed(timed)}
    rows = [row | {"ns_per_pixel": times.get(row["name"])} for row in quality["scores"]]
    columns = _QUALITY | ({"ns_per_pixel": _RACE["ns_per_pixel"]} if timed else {})
    return _section(f"Quality on {quality['set']} ({quality['images']} images)", columns, rows)


def report_text(report: dict[str, Any]) -> str:
    machine, image, crop = report["machine"], report["image"], report["crop"]
    heading = [
        ", ".join(filter(None, [machine["gpu"], machine["processor"], f"threads: {machine['threads']}"])),
        ", ".join(f"{library} {version}" for library, version in machine["versions"].items()),
        f"x{report['scale']} to {_size(image)} of {image['name']}, {image['hard_share']:.0%} hard pixels. "
        f"Slow contenders get a {_size(crop)} crop, {crop['hard_share']:.0%} hard.",
        *(f"{printable(each['name'])} has {each['hard_share']:.0%} hard pixels." for each in report["pictures"]),
        *(printable(f"{name} is timed on the torch reference: {why}.") for name, why in report["fallbacks"].items()),
        "Times are medians, for one output pixel.",
    ]
    sections = ["\n".join(heading)]
    for part, (title, columns) in _TABLES.items():
        if part in report:
            rows = [_flattened(row, bool(machine["gpu"])) for row in report[part]]
            sections += _comparison(title, columns, rows) if part == "compare" else [_section(title, columns, rows)]
    if "quality" in report:
        sections.append(_quality(report["quality"], report.get("compare", [])))
    sections += [f"Skipped {part}: {reason}" for part, reason in report["skipped"].items()]
    return "\n\n".join(sections)
