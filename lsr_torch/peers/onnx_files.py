"""ONNX files, under ONNX Runtime on the CPU. What a file does not declare is found by trying it."""

import os
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lsr_torch.errors import MissingExtraError, ModelFileError
from lsr_torch.imaging.colour import WHITE
from lsr_torch.imaging.padding import mirror
from lsr_torch.models.tiling import in_tiles
from lsr_torch.peers.peer import ONNX_RUNTIME, Peer, Run, one_line

_TYPES = {
    "tensor(float)": torch.float32,
    "tensor(float16)": torch.float16,
    "tensor(double)": torch.float64,
    "tensor(uint8)": torch.uint8,
}
_PROBE_SIDE = 64
_MULTIPLES = (1, 2, 4, 8, 16, 32, _PROBE_SIDE)
_MAX_OVERLAP = 16  # In LR pixels on each side of a tile, for a file of fixed size.
_ONLY_FATAL = 4


def require_onnx_runtime(purpose: str) -> None:
    if find_spec("onnxruntime") is None:
        raise MissingExtraError(f"{purpose} needs onnxruntime. Install lsr-torch[onnx]")


def open_session(model: bytes | Path) -> Any:
    """Return an `InferenceSession` with as many threads as PyTorch has."""
    # ONNX Runtime reports to Microsoft unless this is set when it starts.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.log_severity_level = _ONLY_FATAL  # Errors are raised as well as logged.
    # Idle threads would otherwise keep spinning during whatever is timed next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])


def run_session(session: Any, image: Tensor) -> Tensor:
    return torch.from_numpy(session.run(None, {session.get_inputs()[0].name: image.contiguous().numpy()})[0])


def _converted(bare: Run, dtype: torch.dtype, white: float, channels_last: bool, lr: Tensor) -> Tensor:
    """Run a file in its own type, range and order of axes."""
    if white != 1:
        lr = lr * white if dtype.is_floating_point else (lr * white).round().clamp(0, WHITE)
    sr = bare((lr.movedim(1, -1) if channels_last else lr).to(dtype)).float()
    sr = sr.movedim(-1, 1) if channels_last else sr
    return sr if white == 1 else sr / white


def _padded(run: Run, scale: int, multiples: list[int], lr: Tensor) -> Tensor:
    """Mirror the bottom and the right up to a multiple of `multiples`, and crop the result."""
    height, width = lr.shape[-2:]
    for axis, multiple in enumerate(multiples, start=-2):
        if extra := -lr.shape[axis] % multiple:
            lr = lr.index_select(axis, mirror(torch.arange(lr.shape[axis] + extra), lr.shape[axis]))
    return run(lr)[..., : height * scale, : width * scale]


def _scale_on(run: Run, channels: int, size: list[int]) -> int:
    """Try a flat image, and return the factor by which it grows. Raise if there is none."""
    shape = run(torch.full((1, channels, *size), 0.5)).shape
    scale = shape[-1] // size[1] if shape else 0
    if scale < 2 or shape != (1, channels, size[0] * scale, size[1] * scale):
        raise ValueError(f"it turns the shape {(1, channels, *size)} into {tuple(shape)}")
    return scale


def _takes(run: Run, channels: int, size: list[int]) -> bool:
    try:
        return bool(_scale_on(run, channels, size))
    except Exception:
        return False


def _on_any_size(run: Run, channels: int, fixed: list[int | None]) -> tuple[Run, int]:
    """Wrap a network whose sides are fixed, or must be multiples of some number. Return it with its scale."""
    scale = _scale_on(run, channels, [side or _PROBE_SIDE for side in fixed])
    takes = (m for m in _MULTIPLES if _takes(run, channels, [side or _PROBE_SIDE + m for side in fixed]))
    multiple = next(takes, _PROBE_SIDE)
    run = partial(_padded, run, scale, [side or multiple for side in fixed])
    if least := min(filter(None, fixed), default=None):
        overlap = min(_MAX_OVERLAP, least // 4)
        run = partial(in_tiles, run, scale=scale, tile=least - 2 * overlap, reach=overlap)
    return run, scale


def _peer(path: Path) -> Peer:
    session = open_session(path)
    inputs = session.get_inputs()
    if len(inputs) != 1 or len(inputs[0].shape) != 4 or inputs[0].type not in _TYPES:
        raise ValueError(f"it takes {', '.join(f'{each.type} {each.shape}' for each in inputs)}, not one image")
    _, *sides = (side if isinstance(side, int) and side > 0 else None for side in inputs[0].shape)
    channels_last = sides[-1] in (1, 3) and sides[0] not in (1, 3)
    declared = sides.pop(-1 if channels_last else 0)
    if declared not in (None, 1, 3):
        raise ValueError(f"it takes {declared} channels, and only luma and RGB are compared")
    dtype, metadata = _TYPES[inputs[0].type], session.get_modelmeta().custom_metadata_map
    white = float(metadata.get("pixel_range", 1 if dtype.is_floating_point else WHITE))
    run: Run = partial(_converted, partial(run_session, session), dtype, white, channels_last)
    size = [side or _PROBE_SIDE for side in sides]
    channels = (declared,) if declared else (tuple(count for count in (1, 3) if _takes(run, count, size)) or (3,))
    run, scale = _on_any_size(run, channels[0], sides)

    def run_through(bare: Run) -> Run:
        return _on_any_size(partial(_converted, bare, dtype, white, channels_last), channels[0], sides)[0]

    return Peer(path, "ONNX", run, scale, channels, torch.device("cpu"), ONNX_RUNTIME, any(sides), run_through)


def onnx_peer(path: Path) -> Peer:
    require_onnx_runtime(f"{path}: running an ONNX file")
    try:
        return _peer(path)
    except Exception as error:  # ONNX Runtime's errors share no other base.
        raise ModelFileError(f"{path} is not an ONNX network that enlarges images: {one_line(error)}") from None
