"""The small networks that LSR is compared with."""

from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor, nn

from lsr_torch.errors import ModelFileError
from lsr_torch.imaging.resize import enlarge

_SRCNN_TENSORS = {f"conv{layer}.{part}" for layer in (1, 2, 3) for part in ("weight", "bias")}


class SRCNN(nn.Module):
    """Dong, Loy, He and Tang's 9-5-5 network, from LR luma (N, 1, H, W) in [0, 1] to (N, 1, sH, sW)."""

    # The LR pixels of context that an output depends on at x2, and so at any scale: 2 for bicubic and 4 for the layers.
    reach = 6

    def __init__(self, scale: int) -> None:
        super().__init__()
        self.scale = scale
        self.conv1 = nn.Conv2d(1, 64, 9, padding="same", padding_mode="replicate")
        self.conv2 = nn.Conv2d(64, 32, 5, padding="same", padding_mode="replicate")
        self.conv3 = nn.Conv2d(32, 1, 5, padding="same", padding_mode="replicate")

    def forward(self, lr: Tensor) -> Tensor:
        return self.conv3(self.conv2(self.conv1(enlarge(lr, self.scale)).relu_()).relu_())


def holds_srcnn(path: Path) -> bool:
    """Whether `path` is a safetensors file with the names of SRCNN's tensors."""
    try:
        with safetensors.safe_open(path, "pt") as stored:
            return set(stored.keys()) == _SRCNN_TENSORS
    except (safetensors.SafetensorError, OSError):
        return False


def load_srcnn(path: Path, scale: int) -> SRCNN:
    """The weights do not tell which scale they were trained for, so the caller must."""
    network = SRCNN(scale)
    try:
        network.load_state_dict(safetensors.torch.load_file(path))
    except RuntimeError as error:
        raise ModelFileError(f"{path} is not a 9-5-5 SRCNN on luma: {' '.join(str(error).split())}") from None
    return network.eval()
