"""A benchmark's report as tables."""

from typing import Any

from lsr_torch.benchmark.contenders import LUMA, RGB
from lsr_torch.benchmark.race import Row, Rows, time_on
from lsr_torch.plain_text import printable, table

_NS, _RATIO, _MIB = ",.1f", ".2f", ",.0f"
# Each column as key: (heading, format).
_NAME = {"name": ("Name", "")}
_RACE = _NAME | {
    "runs_as": ("Backend", ""),
    "colour": ("Input", ""),
    "output": ("Output", ""),
    "ns_per_pixel": ("ns/pixel", _NS),
    "fastest_ns": ("Fastest", _NS),
    "runs": ("Runs", "d"),
    "peak_mib": ("Peak MiB", _MIB),
}
_TABLES = {
    "compare": ("Models and peers", _RACE | {"rgb_ns": ("On RGB", _NS)}),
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
        _NAME
        | {
            "output": ("Output", ""),
            "enlarging_ns": ("Enlarging", _NS),
            "choosing_ns": ("Choosing", _NS),
            "share": ("Share", ".1%"),
        },
    ),
    "video": (
        "Video",
        _NAME
        | {"input": ("Input", ""), "pipeline": ("Pipeline", ""), "frames_a_second": ("Frames per second", ",.1f")},
    ),
    "startup": (
        "A new process, in seconds",
        {
            "import_seconds": ("import torch", _RATIO),
            "upscale_seconds": ("lsr upscale on a tiny picture", _RATIO),
            "added_seconds": ("Difference", _RATIO),
        },
    ),
    "onnx": (
        "Exported models under ONNX Runtime, beside their own kernels",
        _RACE | {"one_thread_ns": ("On one thread", _NS)},
    ),
    "c": ("Models exported to C, on one thread", _RACE | {"over_kernels": ("Time over kernels", _RATIO)}),
    "shader": (
        "Shaders under FFmpeg {ffmpeg} on {device}, scored on {scored_on}. Counts are per output pixel.",
        _NAME
        | {
            "frame_ms": ("ms/frame", _NS),
            "frame_cpu_ms": ("CPU ms/frame", _NS),
            "psnr": ("PSNR (dB)", ".2f"),
            "layer_psnr": ("Layer's PSNR", ".2f"),
            "multiply_adds": ("Multiply-adds", ",.0f"),
            "texture_reads": ("Texture reads", _NS),
            "passes": ("Passes", "d"),
        },
    ),
}
_QUALITY = _NAME | {"psnr": ("PSNR (dB)", ".2f"), "source": ("Source", "")}
_PICTURE = {"picture": ("Picture", "")}


def _size(image: dict[str, Any]) -> str:
    return f"{image['width']}x{image['height']}"


def _flattened(row: Row, gpu: bool) -> Rows:
    """Return the lines that a row takes in its table."""
    if "sizes" in row:
        return [row | each | {"output": _size(each)} for each in row["sizes"]]
    if "backend" not in row:
        return [row]
    words = [row["backend"], row["detail"] if row["detail"] != row["colour"] else "", row["device"] if gpu else ""]
    return [
        row | {"runs_as": ", ".join(filter(None, words)), "output": _size(row), "picture": row["image"] or "sample"}
    ]


def _section(title: str, columns: dict[str, tuple[str, str]], rows: Rows) -> str:
    return f"{printable(title)}\n" + table(dict(columns.values()), ([row.get(key) for key in columns] for row in rows))


def _against_peers(rows: Rows, image: str | None) -> str:
    """One line for each peer, and one column for each of our models on its default backend."""
    ours: dict[str, dict[str, float]] = {}
    for row in rows:
        if row["kind"] == "model" and row["image"] == image:
            ours.setdefault(row["name"], row["speed_over_fastest"])
    lines = [
        [peer["name"], peer["runs_as"], peer["colour"], *(speeds[peer["name"]] for speeds in ours.values())]
        for peer in rows
        if peer["fastest_runtime"]
    ]
    columns = {"Peer": "", "Fastest runtime": "", "Input": ""} | {f"{name}'s": _RATIO for name in ours}
    title = f"Our speed{f' on {image}' if image else ''} as a multiple of each peer's, both on the peer's kind of input"
    return f"{printable(title)}\n{table(columns, lines)}"


def _comparison(title: str, columns: dict[str, tuple[str, str]], rows: Rows) -> list[str]:
    images = dict.fromkeys(row["image"] for row in rows)
    times = _section(title, _NAME | (_PICTURE if len(images) > 1 else {}) | columns, rows)
    return [times, *(_against_peers(rows, image) for image in images)]


def _quality(quality: dict[str, Any], timed: Rows) -> str:
    """Each PSNR, beside the time of a peer's fastest runtime, or of our default backend."""
    chosen: dict[str, Row] = {}
    for row in sorted(timed, key=lambda row: not row["fastest_runtime"]):
        chosen.setdefault(row["name"], {"runs_as": row["runs_as"], LUMA: time_on(row, LUMA), RGB: time_on(row, RGB)})
    rows = [row | chosen.get(row["name"], {}) for row in quality["scores"]]
    times = {"runs_as": _RACE["runs_as"], LUMA: ("Luma, ns/pixel", _NS), RGB: ("RGB, ns/pixel", _NS)}
    return _section(
        f"Quality on {quality['set']} ({quality['images']} images)", _QUALITY | (times if timed else {}), rows
    )


def report_text(report: dict[str, Any]) -> str:
    machine, image, crop = report["machine"], report["image"], report["crop"]
    heading = [
        ", ".join(filter(None, [machine["gpu"], machine["processor"], f"threads: {machine['threads']}"])),
        ", ".join(f"{library} {version}" for library, version in machine["versions"].items()),
        f"x{report['scale']} to {_size(image)} of {image['name']}, {image['hard_share']:.0%} hard pixels. "
        f"Slow contenders get a {_size(crop)} crop, {crop['hard_share']:.0%} hard.",
        *(f"{printable(each['name'])} has {each['hard_share']:.0%} hard pixels." for each in report["pictures"]),
        *(printable(f"{name} is timed on the torch reference: {why}.") for name, why in report["fallbacks"].items()),
        "Times are medians, per output pixel.",
        *report["notes"],
    ]
    sections = ["\n".join(heading)]
    lines = {
        part: [line for row in report.get(part, ()) for line in _flattened(row, bool(machine["gpu"]))]
        for part in _TABLES
    }
    for part, (title, columns) in _TABLES.items():
        if rows := lines[part]:
            title = title.format_map(rows[0])
            sections += _comparison(title, columns, rows) if part == "compare" else [_section(title, columns, rows)]
    if "quality" in report:
        sections.append(_quality(report["quality"], lines["compare"]))
    sections += [f"Skipped {part}: {reason}" for part, reason in report["skipped"].items()]
    return "\n\n".join(sections)
