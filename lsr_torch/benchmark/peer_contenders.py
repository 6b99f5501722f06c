"""The published shapes and the user's networks, under each runtime that is installed."""

import logging
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from statistics import median

import torch
from torch import Tensor

from lsr_torch.benchmark.arena import Arena, Job
from lsr_torch.benchmark.contenders import RGB, Contender
from lsr_torch.benchmark.onnx_runtime import peer_graph, require_onnx_timing, session_of
from lsr_torch.benchmark.openvino_runtime import OpenVinoNetwork
from lsr_torch.benchmark.timing import time_in_turns
from lsr_torch.errors import MissingExtraError
from lsr_torch.extras import require_extra
from lsr_torch.imaging.colour import WHITE
from lsr_torch.peers.peer import ONNX_RUNTIME, TORCH, Peer, one_line
from lsr_torch.peers.shapes import SHAPES, peer_network

log = logging.getLogger(__name__)

OPENVINO = "openvino"
_FORMATS = {"contiguous": torch.contiguous_format, "channels-last": torch.channels_last}
# A network from a file gets the crop if the frame would take it longer than this.
_MAX_FRAME_SECONDS = 1.0
# The RMS difference between two runtimes' outputs beyond which they did not run the same network.
_MAX_DIFFERENCE = 1 / WHITE


def _passes(requirement: Callable[[], None]) -> bool:
    try:
        requirement()
    except MissingExtraError as error:
        log.warning("%s", error)
        return False
    return True


def installed_runtimes() -> list[str]:
    """List the runtimes other than PyTorch that are here, and say how to install the rest."""
    requirements: dict[str, Callable[[], None]] = {
        ONNX_RUNTIME: require_onnx_timing,
        OPENVINO: partial(require_extra, "openvino", "Timing the peers under OpenVINO, often their fastest runtime,"),
    }
    return [runtime for runtime, requirement in requirements.items() if _passes(requirement)]


def _shape_input(arena: Arena, name: str, on_cpu: bool) -> Tensor:
    shape = SHAPES[name]
    if shape.enlarges_first and on_cpu:  # A crop would leave a GPU idle.
        return arena.crop
    frame = arena.rgb if shape.channels == 3 else arena.luma
    return frame.cpu() if on_cpu else frame


def _under_torch(arena: Arena, name: str) -> Contender:
    """Try a peer in both memory formats, and enter the faster."""
    lr = _shape_input(arena, name, arena.device.type == "cpu")
    jobs = {
        key: Job(peer_network(name, arena.scale).to(lr.device, memory_format=form), lr.contiguous(memory_format=form))  # type: ignore[call-overload]
        for key, form in _FORMATS.items()
    }
    for job in jobs.values():
        job()
    times = time_in_turns(jobs, 2, lr.device)
    faster = min(times, key=lambda key: median(times[key]))
    return Contender(name, "peer", TORCH, jobs[faster], faster)


def _under_openvino(name: str, kind: str, build: Callable[[bool], tuple[OpenVinoNetwork, Job]]) -> Iterator[Contender]:
    """Enter a network as it is, and in int8. Each is labelled by the kernels that OpenVINO really picks for it."""
    for quantised in (False, True):
        network, job = build(quantised)
        job = Job(job.run, job.lr.contiguous(memory_format=torch.channels_last))
        job.warm_up()
        in_int8, count = network.int8_convolutions()
        if in_int8:
            detail = "int8" if in_int8 == count else f"int8 in {in_int8} of {count} convolutions"
            yield Contender(name, kind, OPENVINO, job, detail, int8=True)
            return  # A file may be in int8 already.
        if not quantised:
            yield Contender(name, kind, OPENVINO, job, "floats")
    log.warning("%s is not timed in int8, since OpenVINO runs no convolution of it in int8 here.", name)


def _shape_job(graph: bytes, lr: Tensor, quantised: bool) -> tuple[OpenVinoNetwork, Job]:
    network = OpenVinoNetwork(graph, quantised)
    return network, Job(network, lr)


def shape_contenders(arena: Arena, runtimes: Iterable[str], names: Iterable[str] | None = None) -> Iterator[Contender]:
    """Each of the published shapes, or those in `names`, under each of `runtimes`."""
    for runtime in runtimes:
        for name in names or SHAPES:
            if runtime == TORCH:
                yield _under_torch(arena, name)
                continue
            graph, lr = peer_graph(peer_network(name, arena.scale)), _shape_input(arena, name, on_cpu=True)
            if runtime == ONNX_RUNTIME:
                yield Contender(name, "peer", runtime, Job(session_of(graph), lr))
            else:
                yield from _under_openvino(name, "peer", partial(_shape_job, graph, lr))


def _network_crop(arena: Arena, network: Peer) -> Tensor:
    return arena.crop if 1 in network.channels else arena.crop.repeat(1, 3, 1, 1)


def _network_job(arena: Arena, network: Peer) -> Job:
    """Time the network itself, on the channels that it takes, without the checks and conversions of scoring."""
    frame, crop = arena.luma if 1 in network.channels else arena.rgb, _network_crop(arena, network)
    network(crop)  # It warms up, and reports a failure by the file's name.
    # A crop would leave a GPU idle, and most of a fixed size empty.
    if network.device.type == "cpu" and not network.fixed_size:
        trial = Job(network.run, crop)
        seconds = min(time_in_turns({"trial": trial}, 1, network.device)["trial"])
        if seconds * frame.numel() / crop.numel() > _MAX_FRAME_SECONDS:
            return trial
    return Job(network.run, frame.to(network.device).contiguous())


def _file_job(network: Peer, crop: Tensor, lr: Tensor, quantised: bool) -> tuple[OpenVinoNetwork, Job]:
    assert network.run_through is not None
    under_openvino = OpenVinoNetwork(network.path, quantised)
    run = network.run_through(under_openvino)
    # The file is scored under ONNX Runtime, and that score holds for OpenVINO only if both give the same picture.
    if not quantised and not (run(crop) - network.run(crop)).square().mean().sqrt() <= _MAX_DIFFERENCE:
        raise ValueError("its output differs from that under ONNX Runtime")
    return under_openvino, Job(run, lr)


def network_contenders(arena: Arena, runtimes: Iterable[str]) -> Iterator[Contender]:
    """Each of the user's networks as it was saved, and an ONNX file under OpenVINO too if that is in `runtimes`."""
    for name, network in arena.networks.items():
        job = _network_job(arena, network)
        yield Contender(name, "network", network.runtime, job, RGB if job.lr.shape[1] == 3 else "")
        if network.run_through and OPENVINO in runtimes:
            build = partial(_file_job, network, _network_crop(arena, network), job.lr)
            try:
                yield from _under_openvino(name, "network", build)
            except Exception as error:  # OpenVINO lacks some operators, and its errors share no other base.
                log.warning("OpenVINO cannot time %s: %s", network.path, one_line(error))
