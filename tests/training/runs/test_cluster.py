"""A real cluster of two worker processes on loopback."""

import logging
import os
import signal

import pytest

import lsr_torch
from lsr_torch.errors import TrainingError
from lsr_torch.training.runs.job import Job

distributed = pytest.importorskip("distributed")


@pytest.fixture
def client():
    """A cluster for each test, since Dask does not always replace a killed worker."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def kill_one(client):
    os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)


def test_a_cluster_matches_one_process_even_if_a_worker_is_lost(config, images, gain, client, tmp_path, monkeypatch):
    """One test, since starting the workers takes longer than training."""
    alone = pytest.approx(gain(lsr_torch.train(config, images)), abs=0.05)
    assert gain(lsr_torch.train(config, images, scheduler=client.scheduler.address)) == alone

    advance, killed = Job.advance, []

    def killing(job, share):
        if not killed and job.bar.desc in ("stage 2", "hard cluster 2"):
            killed.append(kill_one(client))
        advance(job, share)

    options = {"scheduler": client.scheduler.address, "run_dir": tmp_path / "run"}
    monkeypatch.setattr(Job, "advance", killing)
    try:
        model = lsr_torch.train(config, images, **options)
    except TrainingError as error:
        assert "--resume" in str(error)
        model = lsr_torch.train(config, images, resume=True, **options)
    assert killed
    assert gain(model) == alone


def test_workers_starts_its_own_cluster(configs, images, gain):
    alone, spread = (lsr_torch.train(configs["cascade"], images, workers=workers) for workers in (None, 2))
    assert gain(spread) == pytest.approx(gain(alone), abs=1e-3)
