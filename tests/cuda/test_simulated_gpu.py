"""The simulation must refuse what CUDA refuses, or the tests that use it prove nothing."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

FIRST, SECOND = torch.device("cuda:0"), torch.device("cuda:1")


@pytest.mark.parametrize(
    "fault",
    [
        lambda on_gpu: on_gpu + torch.ones(3),
        lambda on_gpu: on_gpu + on_gpu.to(SECOND),
        lambda on_gpu: torch.cat([on_gpu, torch.ones(3)]),
        lambda on_gpu: torch.ones(3)[on_gpu.long()],
        lambda on_gpu: on_gpu.index_select(0, torch.tensor([0])),
        lambda on_gpu: on_gpu.__setitem__(on_gpu.long(), torch.ones(3)),
        lambda on_gpu: torch.zeros(()).add_(on_gpu.sum()),
        lambda on_gpu: on_gpu.long() @ on_gpu.long(),
        lambda on_gpu: torch.rand(3, device="cuda", generator=torch.Generator()),
        lambda on_gpu: on_gpu[1:].numpy(),
        lambda on_gpu: np.asarray(on_gpu),
    ],
)
def test_what_cuda_refuses(gpu, fault):
    with pytest.raises((RuntimeError, TypeError), match=r"(?i)device|cuda"):
        fault(torch.ones(3, device="cuda"))


def test_values_and_devices_are_kept(gpu):
    on_cpu = torch.arange(3.0)
    moved = (on_cpu.to(SECOND) * torch.tensor(2.0))[torch.tensor([2, 1])]
    for same in (moved, copy.deepcopy(moved), pickle.loads(pickle.dumps(moved)), moved.data, moved.double()):
        assert same.device == SECOND and same.cpu().numpy().tolist() == [4, 2]
    assert on_cpu.is_cpu and torch.nn.Linear(2, 2).cuda().weight.device == FIRST


def test_a_new_thread_starts_on_the_first_gpu(gpu):
    torch.cuda.set_device(1)
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: torch.ones(1, device="cuda")).result().device == FIRST
    assert torch.ones(1, device="cuda").device == SECOND
