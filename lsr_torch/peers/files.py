"""Loading whatever `--model` names: one of our models, or a peer."""

from collections.abc import Sequence
from pathlib import Path

import safetensors
import torch

from lsr_torch.datasets.pairs import named_scale
from lsr_torch.errors import UsageError
from lsr_torch.models.files import FORMAT, load
from lsr_torch.models.layer import LSR
from lsr_torch.models.shipped import SHIPPED
from lsr_torch.peers.checkpoints import read_checkpoint, spandrel_peer
from lsr_torch.peers.onnx_files import onnx_peer
from lsr_torch.peers.peer import Peer
from lsr_torch.peers.srcnn import is_srcnn, srcnn_peer

# A zip archive, and the pickle that torch.save wrote before it.
_CHECKPOINT_STARTS = (b"PK\x03\x04", b"\x80")


def _foreign_tensors(path: Path) -> dict[str, torch.Tensor] | None:
    """Return a file's tensors, unless it is an lsr-torch model or is damaged or unknown, which `load` reports."""
    with path.open("rb") as file:
        start = file.read(9)
    if start[8:] != b"{" and start.startswith(_CHECKPOINT_STARTS):
        return read_checkpoint(path)
    try:
        with safetensors.safe_open(path, "pt") as stored:
            if (stored.metadata() or {}).get("format") == FORMAT:
                return None
            return {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    except safetensors.SafetensorError:
        return None


def _load_peer(path: Path, scale: int | None, device: torch.device) -> Peer | None:
    if path.suffix.lower() == ".onnx":
        return onnx_peer(path)
    if (state := _foreign_tensors(path)) is None:
        return None
    return srcnn_peer(path, state, scale, device) if is_srcnn(state) else spandrel_peer(path, state, device)


def _load(source: str, scale: int | None, device: torch.device, backend: str) -> LSR | Peer:
    peer = _load_peer(Path(source), scale, device) if source not in SHIPPED and Path(source).is_file() else None
    if peer is None:
        return load(source, scale, device, backend)
    if scale not in (None, peer.scale):
        raise UsageError(f"{source} has scale {peer.scale}, not {scale}")
    return peer


def _follows_others(source: str) -> bool:
    """Say whether a model takes its scale from the others: a shipped one, or SRCNN with no scale in its file's name."""
    if source in SHIPPED:
        return True
    try:
        with safetensors.safe_open(source, "pt") as stored:
            return is_srcnn(stored.keys()) and not named_scale(Path(source).stem)
    except (safetensors.SafetensorError, OSError):
        return False


def load_models(
    sources: Sequence[str], scale: int | None, device: torch.device, backend: str = "auto"
) -> dict[str, LSR | Peer]:
    """Load each source, by which the result is keyed. All have `scale`, or else that of the first file."""
    loaded = {}
    for source in sorted(dict.fromkeys(sources), key=_follows_others):
        loaded[source] = _load(source, scale, device, backend)
        scale = loaded[source].scale
    return {source: loaded[source] for source in sources}
