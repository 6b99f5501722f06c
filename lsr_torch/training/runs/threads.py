"""Running a function over items on threads, in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()


def prepare_thread(device: torch.device, readers: int = 1) -> None:
    """Ready this thread to work on a shard, with `readers` threads to decode its images."""
    torch.set_num_threads(1)
    _this_thread.readers = readers
    if device.type == "cuda":
        torch.cuda.set_device(device)  # A new thread starts on the first GPU.


def in_order(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int, device: torch.device, readers: int = 1
) -> Iterator[Result]:
    """Like `map`, on `threads` threads, which stay at most two items per thread ahead of the caller."""
    pool = ThreadPoolExecutor(threads, initializer=prepare_thread, initargs=(device, readers))
    waiting: deque[Future[Result]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def read_ahead(read: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on the cores that no shard is using: all of them with a GPU, and the spare ones on a large CPU."""
    readers = getattr(_this_thread, "readers", 1)
    return in_order(read, items, readers, torch.device("cpu")) if readers > 1 else map(read, items)
