"""Where the work on shards runs. Recipes speak only to this interface, so one recipe serves one machine and many."""

import operator
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch

from lsr_torch.learning.boosting import Batch, binned_matrix, boost
from lsr_torch.training.runs.threads import in_order

if TYPE_CHECKING:
    from xgboost import Booster


class _Spilled:
    """A handle to tensors that were spilled to disk. The file is deleted with the handle."""

    def __init__(self, value: Any, folder: Path) -> None:
        self.path = folder / f"{uuid.uuid4().hex}.pt"
        weakref.finalize(self, self.path.unlink, missing_ok=True)
        with self.path.open("wb") as file:
            torch.save(value, file)


def _call(function: Callable[..., Any], *handles: Any, **common: Any) -> Any:
    values = (torch.load(h.path, mmap=True, weights_only=True) if isinstance(h, _Spilled) else h for h in handles)
    return function(*values, **common)


class Workers:
    """Runs work on this process's threads, each of which takes one shard at a time.

    Each method calls `function(*row, **common)` for every row of `columns`, whose items are plain values or the
    handles that `keep` returned. Once `spill` names a folder, what is kept waits there instead of in memory. A
    function must not change what it is given, which may be a copy.
    """

    spills_by_itself = False  # If true, kept results are in host memory whatever the device is.
    holds_samples = True  # Whether the samples are in this machine's memory.

    def __init__(self, device: torch.device, cores: int | None = None) -> None:
        self.device = device
        self.spill: Path | None = None
        self.cores = cores or torch.get_num_threads()
        self.threads = self.cores if device.type == "cpu" else 1
        self.decoders = self.cores  # The images that are being decoded at once.
        self.processes = 1

    def on_host(self) -> "Workers":
        """The workers for what needs no device, such as reading files."""
        return Workers(torch.device("cpu"), self.cores)

    def collect(self, function: Callable[..., Any], *columns: Sequence[Any], **common: Any) -> Iterator[Any]:
        """Yield the results in order."""
        rows = list(zip(*columns, strict=True))
        threads = max(min(self.threads, len(rows)), 1)
        return in_order(lambda row: _call(function, *row, **common), rows, threads, self.device, self.cores // threads)

    def total(self, function: Callable[..., Any], *columns: Sequence[Any], **common: Any) -> Any:
        """Add the results up, always in the same order."""
        return reduce(operator.add, self.collect(function, *columns, **common))

    def keep(self, function: Callable[..., Any], *columns: Sequence[Any], **common: Any) -> list[Any]:
        """Leave the results, which are tensors or dicts of them, where they are made, and return handles."""

        def kept(*row: Any) -> Any:
            value = function(*row, **common)
            return _Spilled(value, self.spill) if self.spill else value

        return list(self.collect(kept, *columns))

    def boost(
        self,
        batch: Callable[[Any], Batch],
        shards: Sequence[Any],
        parameters: dict[str, Any],
        trees: int,
        tick: Callable[[], None],
    ) -> "Booster":
        """Train one regressor on the (codes, target) that `batch` takes from each shard."""
        return self._boost_here([partial(_call, batch, shard) for shard in shards], parameters, trees, tick)

    def _boost_here(
        self, loaders: Sequence[Callable[[], Batch]], parameters: dict[str, Any], trees: int, tick: Callable[[], None]
    ) -> "Booster":
        matrix = binned_matrix(loaders, parameters["max_bin"], self.cores, self.spill)
        return boost(matrix, parameters | {"nthread": self.cores}, trees, self.device, tick)
