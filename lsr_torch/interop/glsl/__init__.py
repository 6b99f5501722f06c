"""Export to a shader for mpv and FFmpeg. `source/` holds the GLSL, and only sizes and tables are generated."""

import os
from pathlib import Path

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import UsageError
from lsr_torch.interop.glsl.text import glsl_text
from lsr_torch.models.layer import LSR

__all__ = ["export_glsl"]


def export_glsl(model: LSR, path: str | os.PathLike[str]) -> None:
    """Write a cascade as a user shader for mpv and FFmpeg, which doubles the width and height of luma.

    Args:
        model: A cascade at scale 2.
        path: The file to write, whose name must end in `.glsl`. The shader's passes are named after it.

    Raises:
        UsageError: If the model is not a cascade at scale 2, its trees are too large for a texture, or the path is
            wrong.

    Examples:
        >>> from pathlib import Path
        >>> import lsr_torch
        >>> from lsr_torch.interop.glsl import export_glsl
        >>> export_glsl(lsr_torch.load("video"), "video.glsl")
        >>> "//!HOOK LUMA" in Path("video.glsl").read_text()
        True
    """
    if Path(path).suffix.lower() != ".glsl":
        raise UsageError(f"{path}: the output's name must end in .glsl")
    text = glsl_text(model, Path(path).stem)
    with atomic_path(path) as partial:
        partial.write_text(text, "ascii", newline="\n")
