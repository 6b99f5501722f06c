"""Replaying work as a CUDA graph, which saves the host from launching each kernel again."""

import warnings
from collections.abc import Callable
from typing import Generic, TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")


def upload(target: Tensor, source: Tensor) -> None:
    """Queue a copy from the host. PyTorch keeps the pinned memory from other uses until the copy is done."""
    if source.numel():
        target.copy_(source.pin_memory(), non_blocking=True)


class GraphedCall(Generic[Result]):
    """Calls `work` directly the first time, which compiles its kernels. Later calls replay it as a CUDA graph.

    The tensors that `work` reads must only be changed in place. Every replay returns the same tensors, with new values.
    """

    def __init__(self, work: Callable[[], Result], device: torch.device) -> None:
        self._work, self._device, self._calls = work, device, 0
        self._captured: tuple[torch.cuda.CUDAGraph, Result] | None = None

    def __call__(self) -> Result:
        self._calls += 1
        with torch.cuda.device(self._device):
            if self._calls == 2:
                self._capture()
            if not self._captured:
                return self._work()
            graph, result = self._captured
            graph.replay()
            return result

    def _capture(self) -> None:
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(self._device)
        try:
            # A failed capture does not restore the previous stream, so the outer context manager does that.
            with torch.cuda.stream(stream), torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
                result = self._work()
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            message = f"On {self._device} tuning is slower, since capturing a CUDA graph failed ({error})"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        else:
            self._captured = graph, result
