"""The networks that the models compete with, as shapes only: a network's time does not depend on its weights."""

from functools import partial
from statistics import median

import torch
from torch import Tensor, nn

from lsr_torch.benchmark.timing import time_in_turns

# Each convolution as (channels, kernel size), up to the last one, which is 5x5 in all three.
SHAPES = {
    "SRCNN": [(64, 9), (32, 5)],
    "FSRCNN": [(56, 5), (12, 1), *[(12, 3)] * 4, (56, 1)],
    "SESR-M5": [(16, 5), *[(16, 3)] * 5],
}
# SRCNN works on the enlarged image. The others end in a pixel shuffle, which is quicker than FSRCNN's deconvolution.
ENLARGES_FIRST = "SRCNN"
_FORMATS = {"contiguous": torch.contiguous_format, "channels-last": torch.channels_last}


def peer_network(name: str, scale: int) -> nn.Sequential:
    """Build a peer for (N, 1, H, W) luma. It has ReLU for PReLU and no skip connections, which only makes it faster."""
    first = name == ENLARGES_FIRST
    layers: list[nn.Module] = [nn.Upsample(scale_factor=scale, mode="bicubic")] if first else []
    inputs = 1
    with torch.random.fork_rng(devices=[]):
        for channels, size in SHAPES[name]:
            layers += [nn.Conv2d(inputs, channels, size, padding=size // 2), nn.ReLU(inplace=True)]
            inputs = channels
        layers.append(nn.Conv2d(inputs, 1 if first else scale**2, 5, padding=2))
    return nn.Sequential(*layers, *([] if first else [nn.PixelShuffle(scale)])).eval().requires_grad_(False)


def in_faster_format(name: str, scale: int, lr: Tensor) -> tuple[str, nn.Module]:
    """Try a peer on `lr` in both memory formats, and return the faster's name and network."""
    networks = {key: peer_network(name, scale).to(lr.device, memory_format=form) for key, form in _FORMATS.items()}  # type: ignore[call-overload]
    calls = {key: partial(network, lr) for key, network in networks.items()}
    for call in calls.values():
        call()
    times = time_in_turns(calls, 2, lr.device)
    faster = min(times, key=lambda key: median(times[key]))
    return faster, networks[faster]
