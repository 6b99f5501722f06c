"""PSNR to set beside the times: measured for whatever has weights, and as published for the peers' shapes."""

from functools import partial
from typing import Any

from lsr_torch.benchmark.arena import Arena
from lsr_torch.benchmark.contenders import LANCZOS
from lsr_torch.errors import MediaError
from lsr_torch.evaluation.datasets import ImageSet
from lsr_torch.evaluation.methods import Enlarger, as_method
from lsr_torch.evaluation.protocol import Protocol
from lsr_torch.evaluation.published import peer_psnr
from lsr_torch.evaluation.scoring import score_set
from lsr_torch.imaging.resize import enlarge


def measure_quality(arena: Arena, images: ImageSet) -> dict[str, Any]:
    enlargers: dict[str, Enlarger] = {
        **arena.models,
        **arena.networks,
        LANCZOS: partial(enlarge, scale=arena.scale, kernel="lanczos"),
    }
    methods = {name: as_method(enlarger) for name, enlarger in enlargers.items()}
    result = score_set(images, methods, Protocol(arena.scale), arena.device)
    if not result.scores:
        raise MediaError(f"no image in {images.folder} could be scored")
    sources = {
        "measured": {name: result.mean(name).psnr for name in methods},
        "published": peer_psnr(images.name, arena.scale),
    }
    return {
        "set": images.name,
        "images": len(result.scores),
        "protocol": result.protocol,
        "scores": [
            {"name": name, "psnr": psnr, "source": source}
            for source, scores in sources.items()
            for name, psnr in scores.items()
        ],
    }
