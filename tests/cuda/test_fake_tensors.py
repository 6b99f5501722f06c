"""Fake CUDA tensors have shapes and devices but no values. They need no GPU, and raise when devices are mixed."""

from functools import partial
from pathlib import Path

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode

import lsr_torch
from lsr_torch.features import HOG, Saab
from lsr_torch.features.representations import Representations
from lsr_torch.learning.kmeans import KMeans
from lsr_torch.learning.moments import Moments
from lsr_torch.learning.rft import RFT
from lsr_torch.training.cascade import recipe as cascade_recipe
from lsr_torch.training.config.files import load_config
from lsr_torch.training.data import sampling
from lsr_torch.training.data.corpus import Source
from lsr_torch.training.paper import recipe as paper_recipe

CUDA = torch.device("cuda:0")
FIXTURES = Path(__file__).parents[1] / "fixtures"
rand = partial(torch.rand, device=CUDA)


class EveryPosition(TorchFunctionMode):
    """Answers `nonzero`, whose shape depends on values, as if all were set."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        if function is torch.Tensor.nonzero:
            return arguments[0].new_empty(arguments[0].numel(), arguments[0].ndim, dtype=torch.long)
        return function(*arguments, **keywords or {})


@pytest.fixture
def fake():
    """The mode to enter, once the real modules of a test are built."""
    return FakeTensorMode(allow_non_fake_inputs=True)


def on_cuda(module):
    """Replace a module's tensors, since `.to` cannot swap a real tensor for a fake one."""
    for part in module.modules():
        for name, tensor in [*part.named_parameters(recurse=False), *part.named_buffers(recurse=False)]:
            moved = torch.empty(tensor.shape, dtype=tensor.dtype, device=CUDA)
            setattr(part, name, torch.nn.Parameter(moved, False) if isinstance(tensor, torch.nn.Parameter) else moved)
    return module


def assert_on_cuda(tensor, *shape):
    assert (tensor.device, tensor.shape) == (CUDA, shape)


def test_mixed_devices_are_noticed(fake):
    with fake, pytest.raises(RuntimeError, match="device"):
        rand(3) + torch.rand(3)


@pytest.mark.parametrize(("backend", "channels", "tile"), [("torch", 3, None), ("auto", 3, None), ("auto", 1, 5)])
def test_inference(fake, tiny_file, backend, channels, tile):
    model = lsr_torch.load(tiny_file, backend=backend, tile=tile)
    with fake:
        assert_on_cuda(on_cuda(model)(rand(1, channels, 5, 7)), 1, channels, 10, 14)


def test_saab_and_moments(fake):
    saab = Saab(3)
    with fake:
        images = rand(2, 1, 8, 8)
        assert_on_cuda(on_cuda(saab).fit(saab.moments(images) + saab.moments(images))(images), 2, 9, 6, 6)


def test_representations(fake):
    pool = Representations([1, 2, 3, 4, 5])
    with fake:
        on_cuda(pool).fit(Moments.of(rand(10, 225)))
        assert_on_cuda(pool.filters(CUDA), 225, pool.size)


def test_rft(fake):
    with fake:
        assert_on_cuda(RFT.score(rand(20, 6), rand(20, 2)), 6)


def test_hog_and_kmeans(fake):
    kmeans = KMeans(3, 32)
    with fake:
        points = HOG(3)(rand(1, 1, 10, 10)).movedim(1, -1).flatten(0, 2)
        on_cuda(kmeans).spread(points).refine(lambda: kmeans.sums(points), rounds=1)
        assert_on_cuda(kmeans.centroids, 3, 32)


@pytest.fixture
def views(monkeypatch):
    """One turned and shrunk view of 8x8 LR pixels."""
    monkeypatch.setattr(sampling, "read_luma", lambda path: torch.rand(1, 40, 40))
    return [sampling.View(Source(Path("a.png"), None, 40, 40, ""), 0.7, 2, 2, 8, 8, pose=5, rate=0.5, seed=0)]


def test_sampling_with_noise(fake, views):
    config = load_config({"family": "cascade", "degradation": {"noise_share": 1}})
    with fake, EveryPosition():
        (pair,) = sampling.read_pairs(views, config, CUDA)
        assert_on_cuda(pair.lr, 1, 1, 8, 8)
        assert_on_cuda(pair.draw(pair.hr > 0), 256)


def test_cascade_samples(fake, views):
    network = lsr_torch.load(FIXTURES / "format1_cascade.safetensors").network
    context = {"config": load_config({"family": "cascade"}), "device": CUDA}
    with fake, EveryPosition():
        assert_on_cuda(cascade_recipe._start_moments(views, **context).products, 53, 53)
        assert_on_cuda(cascade_recipe._pilot_shard(views, on_cuda(network), 1, **context)["target"], 100, 4)
        assert_on_cuda(cascade_recipe._coded_shard(views, network, 1, rand(16, 8), **context)["codes"], 100, 32)


def test_paper_samples(fake, views, monkeypatch):
    branch = lsr_torch.load(FIXTURES / "format1_paper.safetensors").network.hard
    monkeypatch.setattr(torch, "bincount", lambda labels, minlength: labels.new_empty(minlength))
    with fake, EveryPosition():
        shard = paper_recipe._coded_shard(views, on_cuda(branch), config=load_config({"family": "paper"}), device=CUDA)
        assert_on_cuda(shard["codes"], 256, 12)
