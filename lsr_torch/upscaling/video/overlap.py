"""Running one stage of a pipeline ahead of the next."""

from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")

# Enough to cover three frames and the sound between them. It bounds the pipeline's memory.
ITEMS_AHEAD = 9


@contextmanager
def prefetched(items: Iterator[Item]) -> Iterator[Iterator[Item]]:
    """Prefetch `items`, which must not include None, on another thread. That thread has stopped when the block ends."""
    worker = ThreadPoolExecutor(1, thread_name_prefix="lsr-video")

    def drawn() -> Iterator[Item]:
        pending = deque(worker.submit(next, items, None) for _ in range(ITEMS_AHEAD))
        while (item := pending.popleft().result()) is not None:
            pending.append(worker.submit(next, items, None))
            yield item

    try:
        yield drawn()
    finally:
        worker.shutdown(cancel_futures=True)
