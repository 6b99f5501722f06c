"""Dask under CUDA's rules. The workers are threads, so that they share the simulation, but talk through sockets."""

import logging
import pickle
import sys
import uuid
from functools import partial
from types import SimpleNamespace

import pytest
import torch

import lsr_torch
from lsr_torch.errors import TrainingError
from lsr_torch.learning import Moments

distributed = pytest.importorskip("distributed")

from lsr_torch.training.runs import cluster, memory  # noqa: E402
from lsr_torch.training.runs.serialising import Serialised  # noqa: E402

ThreadCluster = partial(distributed.LocalCluster, processes=False, protocol="tcp://")


@pytest.fixture
def local(gpu, monkeypatch):
    monkeypatch.setattr(cluster, "LocalCluster", ThreadCluster)


def test_local_workers_share_the_gpu(gpu, local, config, images, score):
    model = lsr_torch.train(config, images, device="cuda:1", workers=2)
    assert set(gpu.boosted_on) == {"cuda:1"}
    assert score(model) == pytest.approx(score(lsr_torch.train(config, images, device="cpu")), abs=0.05)


def test_tuning_and_chroma_follow_a_clusters_fit(gpu, local, configs, images):
    steps = {"tuning": {"steps": 2, "crops": 2, "crop_side": 20}, "chroma": {"spacings": [], "crops": 2, "updates": 2}}
    model = lsr_torch.train(configs["cascade"] | steps | {"carry": 1}, images, device="cuda:1", workers=2)
    assert model.chroma.weights.any() and model.network.stages[1].basis[-1].any()


def test_distant_workers_grow_trees_on_gpus_of_their_own(gpu, configs, images, score, monkeypatch, caplog):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    config = lsr_torch.load_config(configs["paper"], ["hard.clusters=1"])
    with ThreadCluster(n_workers=2, threads_per_worker=1, **options) as distant:
        with cluster.dask_workers(torch.device("cuda:1"), None, distant.scheduler_address, None) as sharing_one:
            assert not sharing_one._has_a_gpu_each and "CUDA_VISIBLE_DEVICES" in caplog.text
        monkeypatch.setattr(torch.cuda, "get_device_properties", lambda device: SimpleNamespace(uuid=uuid.uuid4()))
        model = lsr_torch.train(config, images, device="cuda:1", scheduler=distant.scheduler_address)
    assert gpu.boosted_on[-1] == "cuda"
    assert score(model) == pytest.approx(score(lsr_torch.train(config, images, device="cpu")), abs=0.1)


def test_only_the_samples_are_left_to_dask_to_spill(gpu, configs):
    config = lsr_torch.load_config(configs["paper"], ["hard.samples=1e8", "hard.clusters=8", "hard.features=135"])
    workers = cluster.DaskWorkers(torch.device("cuda:0"), SimpleNamespace(nthreads=lambda: {"only": 1}), local=True)
    plan = partial(memory.plan_memory, config, [SimpleNamespace(height=100, width=100)], workers, None)
    gpu.free = 8 * 2**30  # The samples take 13 GiB, and one cluster's matrix 4.
    plan()
    gpu.free = 4 * 2**30
    with pytest.raises(TrainingError, match=r"GPU memory.*Lower hard.samples"):
        plan()


@pytest.mark.parametrize("there", ["cpu", "cuda:0"])
def test_a_serialised_value_travels_without_its_gpu(gpu, there):
    here, there = torch.device("cuda:1"), torch.device(there)
    layer, moments = torch.nn.Linear(100, 100).to(here), Moments.of(torch.ones(3, 2, device=here))
    serialised = Serialised((layer, moments, moments.total, here, torch.ones(1)), here)
    sent = pickle.dumps(serialised)
    assert b"cuda" not in sent and sys.getsizeof(serialised) > 40_000
    other, sums, total, device, on_cpu = pickle.loads(sent).open(there)
    assert other.weight.device == sums.products.device == device == there and on_cpu.is_cpu
    assert isinstance(other.weight, torch.nn.Parameter) and other.weight.tolist() == layer.weight.tolist()
    assert total is sums.total and total.tolist() == [3, 3]
