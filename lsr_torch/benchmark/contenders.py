"""Everything that is timed side by side."""

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import median

import torch
from torch import Tensor, nn

from lsr_torch.benchmark.arena import Arena, Job
from lsr_torch.benchmark.onnx_runtime import model_session, peer_session
from lsr_torch.benchmark.timing import time_in_turns
from lsr_torch.benchmark.xgboost_trees import trees_alone, with_xgboost
from lsr_torch.imaging.resize import enlarge
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.models.layer import LSR
from lsr_torch.peers.peer import ONNX_RUNTIME, TORCH, Peer
from lsr_torch.peers.shapes import SHAPES, peer_network

LANCZOS = "Lanczos"
_KERNELS = {"cpu": "numba", "cuda": "triton"}
_FORMATS = {"contiguous": torch.contiguous_format, "channels-last": torch.channels_last}
# A network from a file gets the crop if the frame would take it longer than this.
_MOST_FRAME_SECONDS = 1.0


@dataclass(frozen=True)
class Contender:
    """`kind` is "model", "peer" (a published shape), "network" (a user's file) or "interpolation".

    `image` names the user's picture that it runs on, if it is not the sample photo.
    """

    name: str
    kind: str
    backend: str
    job: Job
    detail: str = ""
    image: str | None = None


def _backend(arena: Arena, name: str) -> str:
    """What really runs when the model is called."""
    model = arena.models[name]
    if name in arena.fallbacks or not uses_kernels(model.backend, model.device):
        return TORCH
    return _KERNELS[model.device.type]


def _slow_input(arena: Arena) -> Tensor:
    # A crop would leave a GPU idle.
    return arena.crop if arena.device.type == "cpu" else arena.luma


def _as_loaded(arena: Arena, name: str, model: LSR) -> Contender:
    return Contender(name, "model", _backend(arena, name), Job(model, arena.luma))


def model_contenders(arena: Arena) -> Iterator[Contender]:
    """Each model on each of the device's backends, and the paper's trees through XGBoost."""
    for name, model in arena.models.items():
        yield _as_loaded(arena, name, model)
        for image, luma in arena.pictures.items():
            yield Contender(name, "model", _backend(arena, name), Job(model, luma), image=image)
        if _backend(arena, name) != TORCH:
            reference = copy.deepcopy(model)
            reference.backend = TORCH
            yield Contender(name, "model", TORCH, Job(reference, _slow_input(arena)))
        if model.network.family == "paper":
            boosted = with_xgboost(model)
            yield Contender(name, "model", "xgboost", Job(boosted, arena.crop), "features by torch")
            yield Contender(name, "model", "xgboost", Job(trees_alone(boosted, arena.crop), arena.crop), "trees only")


def _network_job(arena: Arena, network: Peer) -> Job:
    """Time the network itself, on the channels that it takes, without the checks and conversions of scoring."""
    frame, crop = (arena.luma, arena.crop) if 1 in network.channels else (arena.rgb, arena.crop.repeat(1, 3, 1, 1))
    network(crop)  # It warms up, and reports a failure by the file's name.
    # A crop would leave a GPU idle, and most of a fixed size empty.
    if network.device.type == "cpu" and not network.fixed_size:
        trial = Job(network.run, crop)
        seconds = min(time_in_turns({"trial": trial}, 1, network.device)["trial"])
        if seconds * frame.numel() / crop.numel() > _MOST_FRAME_SECONDS:
            return trial
    return Job(network.run, frame.to(network.device).contiguous())


def network_contenders(arena: Arena) -> Iterator[Contender]:
    for name, network in arena.networks.items():
        job = _network_job(arena, network)
        yield Contender(name, "network", network.runtime, job, "RGB" if job.lr.shape[1] == 3 else "")


def _in_faster_format(name: str, scale: int, lr: Tensor) -> tuple[str, nn.Module]:
    """Try a peer on `lr` in both memory formats, and return the faster's name and network."""
    networks = {key: peer_network(name, scale).to(lr.device, memory_format=form) for key, form in _FORMATS.items()}  # type: ignore[call-overload]
    calls = {key: partial(network, lr) for key, network in networks.items()}
    for call in calls.values():
        call()
    times = time_in_turns(calls, 2, lr.device)
    faster = min(times, key=lambda key: median(times[key]))
    return faster, networks[faster]


def torch_peers(arena: Arena) -> Iterator[Contender]:
    lanczos = partial(enlarge, scale=arena.scale, kernel="lanczos")
    yield Contender(LANCZOS, "interpolation", TORCH, Job(lanczos, arena.luma))
    for name in SHAPES:
        lr = _slow_input(arena) if SHAPES[name].enlarges_first else arena.luma
        memory_format, network = _in_faster_format(name, arena.scale, lr)
        yield Contender(name, "peer", TORCH, Job(network, lr), memory_format)


def onnx_peers(arena: Arena, names: Iterable[str] | None = None) -> Iterator[Contender]:
    for name in names or SHAPES:
        lr = arena.crop if SHAPES[name].enlarges_first else arena.luma.cpu()
        yield Contender(name, "peer", ONNX_RUNTIME, Job(peer_session(peer_network(name, arena.scale)), lr))


def onnx_models(arena: Arena) -> Iterator[Contender]:
    """Each model as it is exported, beside its own kernels."""
    for name, model in arena.models.items():
        yield _as_loaded(arena, name, model)
        lr = arena.crop if model.network.family == "paper" else arena.luma.cpu()
        yield Contender(name, "model", ONNX_RUNTIME, Job(model_session(model), lr))
