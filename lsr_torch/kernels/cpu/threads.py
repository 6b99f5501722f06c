"""Sharing rows among threads.

Numba's own thread pools are each unsafe either after a fork or from several Python threads. Kernels release the GIL
instead, and run on plain threads.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch

Result = TypeVar("Result")

FRAMES_AT_ONCE = 2  # This many frames of a clip are enlarged at once, each on its share of the threads.

_threads: ContextVar[int | None] = ContextVar("threads", default=None)


@contextmanager
def kernel_threads(count: int) -> Iterator[None]:
    """Give this thread's kernels `count` threads, whatever PyTorch's setting is, so that its threads stay idle."""
    token = _threads.set(count)
    try:
        yield
    finally:
        _threads.reset(token)


def thread_count() -> int:
    return _threads.get() or torch.get_num_threads()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Return this process's pool. A forked child needs its own, because it has none of its parent's threads."""
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 32), thread_name_prefix="lsr")


def for_bands(work: Callable[..., None], rows: int, band: int, *arguments: object) -> None:
    """Call `work(top, bottom, *arguments)` on bands that cover `rows`, on `torch.get_num_threads()` threads."""
    threads = thread_count()
    band = max(min(band, -(-rows // threads)), 1)
    tops = iter(range(0, rows, band))

    def drain() -> None:
        for top in tops:
            work(top, min(top + band, rows), *arguments)

    helpers = [_pool(os.getpid()).submit(drain) for _ in range(min(threads, -(-rows // band)) - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def in_parallel(tasks: Sequence[Callable[[], Result]]) -> list[Result]:
    """Run the tasks at once, each with its share of the threads for its own kernels."""
    share, results = max(thread_count() // len(tasks), 1), {}

    def run(index: int, _: int) -> None:
        with kernel_threads(share):
            results[index] = tasks[index]()

    for_bands(run, len(tasks), 1)
    return [results[index] for index in range(len(tasks))]
