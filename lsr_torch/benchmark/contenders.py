"""Everything that is timed side by side."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from lsr_torch.benchmark.arena import Arena, Job
from lsr_torch.benchmark.onnx_runtime import model_session, peer_session
from lsr_torch.benchmark.peers import SHAPES, in_faster_format, peer_network
from lsr_torch.benchmark.xgboost_trees import trees_alone, with_xgboost
from lsr_torch.imaging.resize import enlarge
from lsr_torch.kernels.choice import uses_kernels
from lsr_torch.models.layer import LSR

LANCZOS = "Lanczos"
TORCH, ONNX_RUNTIME = "torch", "onnxruntime"
_KERNELS = {"cpu": "numba", "cuda": "triton"}
_SLOW_PEER = "SRCNN"


@dataclass(frozen=True)
class Contender:
    """`kind` is "model", "peer" or "interpolation"."""

    name: str
    kind: str
    backend: str
    job: Job
    detail: str = ""


def default_backend(model: LSR) -> str:
    """What `backend="auto"` runs."""
    return _KERNELS[model.device.type] if uses_kernels("auto", model.device) else TORCH


def _slow_input(arena: Arena) -> Tensor:
    # A crop would leave a GPU idle.
    return arena.crop if arena.device.type == "cpu" else arena.luma


def _as_loaded(arena: Arena, name: str, model: LSR) -> Contender:
    return Contender(name, "model", default_backend(model), Job(model, arena.luma))


def model_contenders(arena: Arena) -> Iterator[Contender]:
    """Each model on each of the device's backends, and the paper's trees through XGBoost."""
    for name, model in arena.models.items():
        yield _as_loaded(arena, name, model)
        if default_backend(model) != TORCH:
            reference = copy.deepcopy(model)
            reference.backend = TORCH
            yield Contender(name, "model", TORCH, Job(reference, _slow_input(arena)))
        if model.network.family == "paper":
            boosted = with_xgboost(model)
            yield Contender(name, "model", "xgboost", Job(boosted, arena.crop), "features by torch")
            yield Contender(name, "model", "xgboost", Job(trees_alone(boosted, arena.crop), arena.crop), "trees only")


def torch_peers(arena: Arena) -> Iterator[Contender]:
    lanczos = partial(enlarge, scale=arena.scale, kernel="lanczos")
    yield Contender(LANCZOS, "interpolation", TORCH, Job(lanczos, arena.luma))
    for name in SHAPES:
        lr = _slow_input(arena) if name == _SLOW_PEER else arena.luma
        memory_format, network = in_faster_format(name, arena.scale, lr)
        yield Contender(name, "peer", TORCH, Job(network, lr), memory_format)


def onnx_peers(arena: Arena) -> Iterator[Contender]:
    for name in SHAPES:
        lr = arena.crop if name == _SLOW_PEER else arena.luma.cpu()
        yield Contender(name, "peer", ONNX_RUNTIME, Job(peer_session(peer_network(name, arena.scale)), lr))


def onnx_models(arena: Arena) -> Iterator[Contender]:
    """Each model as it is exported, beside its own kernels."""
    for name, model in arena.models.items():
        yield _as_loaded(arena, name, model)
        lr = arena.crop if model.network.family == "paper" else arena.luma.cpu()
        yield Contender(name, "model", ONNX_RUNTIME, Job(model_session(model), lr))
