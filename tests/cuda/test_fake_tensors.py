"""Fake CUDA tensors have shapes and devices but no values. They need no GPU, and raise when devices are mixed."""

from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import lsr_torch

pytestmark = pytest.mark.skipif(
    torch.__version__ < "2.10" and not torch.cuda.is_available(), reason="indexing a fake tensor asks for the driver"
)

CUDA = torch.device("cuda:0")
rand = partial(torch.rand, device=CUDA)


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


def test_chroma_that_follows_the_luma(fake, with_chroma):
    model = with_chroma([2])
    with fake:
        assert_on_cuda(on_cuda(model)(rand(1, 3, 5, 7)), 1, 3, 10, 14)


@pytest.mark.parametrize(("backend", "channels", "tile"), [("torch", 3, None), ("auto", 3, None), ("auto", 1, 5)])
def test_inference(fake, tiny_file, backend, channels, tile):
    model = lsr_torch.load(tiny_file, backend=backend, tile=tile)
    with fake:
        assert_on_cuda(on_cuda(model)(rand(1, channels, 5, 7)), 1, channels, 10, 14)
