"""Model files: safetensors, with the format version and the card in the metadata."""

import copy
import os
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from lsr_torch.atomic import atomic_path
from lsr_torch.devices import resolve_device
from lsr_torch.errors import ModelFileError, UsageError
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.models.card import Card
from lsr_torch.models.layer import LSR, accept_earlier_shapes, check_options, require_model
from lsr_torch.models.shipped import AUTO, DEFAULT_MODEL, SHIPPED, shipped_path, shipped_scales

FORMAT = "lsr-torch"
FORMAT_VERSION = 3


@torch.inference_mode(False)  # Tensors that are made in inference mode could never take part in autograd.
def load(
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    scale: int | None = None,
    device: str | torch.device = "cpu",
    backend: str = "auto",
    *,
    pixel_range: float = 1.0,
    tile: int | None = None,
) -> LSR:
    """Load a shipped model by name, or a model file.

    Args:
        model: A shipped model's name, such as "fast" or "photo", or the path of a model file. The default is "best".
        scale: The factor by which each side is enlarged. The default is 2 for a shipped model, and a file's own scale.
        device: "cpu", "cuda", "cuda:N", "mps" or "meta", or "auto" for CUDA if there is a GPU.
        backend: "auto", "numba" or "triton" for compiled kernels, or "torch" for the plain PyTorch definition.
        pixel_range: The value of white, in the input and the output.
        tile: The side, in input pixels, of the largest square that is enlarged at once. The backend sets the default.

    Returns:
        A frozen module from float (N, C, H, W) to (N, C, scale * H, scale * W), where C is 1 or 3.

    Raises:
        ModelFileError: If the file is missing, damaged, from a newer release or not an lsr-torch model.
        UsageError: If the model does not come at that scale, or the device, the backend or an option cannot be used.

    Examples:
        >>> import torch, lsr_torch
        >>> model = lsr_torch.load("fast", scale=2)
        >>> model(torch.rand(1, 3, 24, 32)).shape
        torch.Size([1, 3, 48, 64])
    """
    target = torch.device("meta") if str(device) == "meta" else resolve_device(device)
    uses_kernels(backend, target)
    check_options(pixel_range, tile)
    path = shipped_path(str(model), scale) if shipped_scales(model) else Path(model)
    # Load on the CPU whatever the default device is, since checking the weights reads their values.
    with torch.device("cpu"):
        loaded = _read(path, pixel_range=pixel_range, backend=backend, tile=tile)
    if scale not in (None, loaded.scale):
        raise UsageError(f"{path} has scale {loaded.scale}, not {scale}")
    if shipped_scales(model):
        accept_earlier_shapes(loaded)
    return loaded.to(target)


def save(model: LSR, path: str | os.PathLike[str]) -> None:
    """Write a model and its card to a safetensors file, which appears whole or not at all.

    Args:
        model: The model. If it is unfrozen, a frozen copy is saved.
        path: The file, which is replaced if it exists.

    Raises:
        UsageError: If `model` is not an `LSR`.
        OSError: If the file cannot be written.

    Examples:
        >>> import lsr_torch
        >>> lsr_torch.save(lsr_torch.load("fast", scale=3), "copy.safetensors")
        >>> lsr_torch.load("copy.safetensors").scale
        3
    """
    require_model(model, "save")
    frozen = copy.deepcopy(model).freeze()
    tensors = {name: tensor.cpu().contiguous() for name, tensor in frozen.state_dict().items()}
    with atomic_path(path) as partial:
        metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION), **model.card.metadata()}
        partial.write_bytes(safetensors.torch.save(tensors, metadata))


def _read(path: Path, **options: Any) -> LSR:
    if not path.is_file():
        if str(path) == AUTO:
            raise ModelFileError(f"{AUTO} chooses only when files are upscaled; name a model ({', '.join(SHIPPED)})")
        problem = "is a folder" if path.is_dir() else "no such file"
        raise ModelFileError(f"{path}: {problem}, and not a shipped model ({', '.join(SHIPPED)})")
    with path.open("rb") as file:
        has_header = file.read(9)[8:] == b"{"
    try:
        with safetensors.safe_open(path, "pt") as stored:
            metadata = stored.metadata() or {}
            _check_format(path, metadata)
            state = {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    except safetensors.SafetensorError as error:
        if has_header or path.stat().st_size < 9:
            raise ModelFileError(f"{path} is cut short or damaged: {error}") from None
        raise ModelFileError(f"{path} is not an lsr-torch model: it is not a safetensors file") from None
    try:
        model = LSR.from_state_dict(state, **options)
        for name, expected in model.state_dict().items():
            if state[name].dtype != expected.dtype:
                raise UsageError(f"{name} is {state[name].dtype}, not {expected.dtype}")
        model.card = Card.from_metadata(metadata)
    except KeyError as error:
        raise ModelFileError(f"{path} is damaged: it has no {error}") from None
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise ModelFileError(f"{path} is damaged: {' '.join(str(error).split())}") from None
    return model


def _check_format(path: Path, metadata: dict[str, str]) -> None:
    if metadata.get("format") != FORMAT:
        raise ModelFileError(f"{path} is not an lsr-torch model: it holds some other program's tensors")
    version = metadata.get("format_version", "")
    if not version.isdecimal() or int(version) < 1:
        raise ModelFileError(f"{path} is damaged: its format version is {version!r}")
    if int(version) > FORMAT_VERSION:
        raise ModelFileError(
            f"{path} is from a newer lsr-torch: its format version is {version}, "
            f"and this release reads up to {FORMAT_VERSION}. Upgrade lsr-torch"
        )
