"""Writing a Matplotlib figure."""

from pathlib import Path

from matplotlib.figure import Figure

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import UsageError

_FORMATS = ("png", "svg", "pdf")


def figure_format(path: Path) -> str:
    """Return the format that a file's extension names, or raise."""
    if (name := path.suffix[1:].lower()) not in _FORMATS:
        raise UsageError(f"{path}: a plot's extension must be one of {', '.join(_FORMATS)}")
    return name


def save_figure(figure: Figure, path: Path) -> None:
    """Write a figure, whole or not at all."""
    with atomic_path(path) as partial:
        figure.savefig(partial, format=figure_format(path), dpi=130)
