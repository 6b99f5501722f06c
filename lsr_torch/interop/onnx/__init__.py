"""ONNX export.

The arithmetic is traced from the PyTorch definition. Only the trees and the loops are written in ONNX itself.
"""

import os
from pathlib import Path

from lsr_torch.atomic import atomic_path
from lsr_torch.errors import UsageError
from lsr_torch.extras import require_extra
from lsr_torch.models.layer import LSR, require_model

__all__ = ["export_onnx"]


def export_onnx(model: LSR, path: str | os.PathLike[str]) -> None:
    """Write a model as one self-contained ONNX file, which appears whole or not at all.

    Args:
        model: A model of either family. The file keeps its `pixel_range` and `tile`.
        path: The file to write, whose name must end in `.onnx`.

    Shape:
        - Input `lr`: float32 (N, C, H, W) in [0, pixel_range], where C is 1 or 3 and the other sizes are free.
        - Output `sr`: float32 (N, C, scale * H, scale * W).

    Raises:
        UsageError: If `model` is not an `LSR`, or the path is wrong.
        MissingExtraError: If the `onnx` extra is not installed.

    Examples:
        >>> import lsr_torch, numpy, onnxruntime
        >>> from lsr_torch.interop.onnx import export_onnx
        >>> export_onnx(lsr_torch.load("fast"), "fast.onnx")
        >>> session = onnxruntime.InferenceSession("fast.onnx")
        >>> session.run(["sr"], {"lr": numpy.zeros((1, 3, 8, 8), "float32")})[0].shape
        (1, 3, 16, 16)
    """
    require_model(model, "export_onnx")
    # This also keeps a model file that is named by mistake from being replaced.
    if Path(path).suffix.lower() != ".onnx":
        raise UsageError(f"{path}: the output's name must end in .onnx")
    require_extra("onnx", "ONNX export")
    from lsr_torch.interop.onnx.assembly import assemble

    # Opened first, so that a path that cannot be written fails before the slow part.
    with atomic_path(path) as partial, partial.open("wb") as file:
        file.write(assemble(model).SerializeToString())
