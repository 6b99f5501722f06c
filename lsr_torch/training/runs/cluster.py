"""`Workers` on a Dask cluster. Dask places the tasks, and recomputes what a lost worker held."""

import logging
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array
import numpy as np
import torch
from distributed import Client, Future, KilledWorker, LocalCluster, wait
from distributed.comm import CommClosedError

from lsr_torch.devices import full_precision, resolve_device
from lsr_torch.errors import TrainingError, UsageError
from lsr_torch.learning.boosting import Batch
from lsr_torch.learning.xgboost_support import trained_on_gpu, xgboost_support
from lsr_torch.training.runs.serialising import Serialised
from lsr_torch.training.runs.threads import prepare_thread
from lsr_torch.training.runs.workers import Workers

if TYPE_CHECKING:
    from xgboost import Booster

log = logging.getLogger(__name__)

_TIMEOUT = 30  # Seconds to wait for a scheduler, or for any worker to join.
_PEER_TIMEOUT = 300  # Seconds after which XGBoost frees a worker that waits for a dead one.
_RESUME = "Finished steps are saved: once the cluster is back, run the same command with --resume"


def _call(shared: Serialised, where: str, *row: Serialised) -> Serialised:
    device = resolve_device(where)
    prepare_thread(device)  # Dask's threads each take a shard.
    function, common = shared.open(device)
    with torch.no_grad(), full_precision(device):
        return Serialised(function(*(item.open(device) for item in row), **common), device)


def _hold(serialised: Serialised) -> Serialised:
    return serialised


def _array(batch: Serialised, part: int) -> np.ndarray:
    return batch.open(torch.device("cpu"))[part].contiguous().numpy()


def _shape(batch: Serialised) -> tuple[int, ...]:
    return _array(batch, 0).shape


def _gpu_for_xgboost() -> str | None:
    """Identify this worker's GPU, if XGBoost can use it."""
    device = xgboost_support(resolve_device("auto")).trains_on
    return str(torch.cuda.get_device_properties(device).uuid) if device.type == "cuda" else None


class DaskWorkers(Workers):
    """Everything that is kept or sent is `Serialised`."""

    spills_by_itself = True

    def __init__(self, device: torch.device, client: Client, local: bool) -> None:
        super().__init__(device)
        self.client = client
        threads = list(client.nthreads().values())
        self.threads, self.processes = (sum(threads), len(threads) + 1) if local else (1, 1)
        self.holds_samples = self._local = local
        self.decoders = self.threads
        # Another machine numbers its GPUs in its own way, and may have none.
        self._where = str(device) if local or device.type == "cpu" else "auto"

    def on_host(self) -> Workers:
        return self

    def _submit(self, function: Callable[..., Any], columns: Sequence[Sequence[Any]], common: Any) -> list[Future]:
        # The shared arguments are submitted as a task, so they are sent once per worker and can be recomputed if a
        # worker is lost. Scattered data could not be.
        shared = self.client.submit(_hold, Serialised((function, common), self.device), pure=False)
        rows = (
            [item if isinstance(item, Future) else Serialised(item, self.device) for item in row]
            for row in zip(*columns, strict=True)
        )
        return [self.client.submit(_call, shared, self._where, *row, pure=False) for row in rows]

    def _wait(self, future: Future) -> None:
        """Wait while any worker is alive. Dask itself would wait for ever."""
        while True:
            try:
                wait(future, timeout=_TIMEOUT / 3)
                return
            except TimeoutError:
                self.client.wait_for_workers(1, timeout=_TIMEOUT)

    def _fetch(self, futures: list[Future]) -> Iterator[Any]:
        """Yield the results in order. The list is emptied on the way, so that the workers can free them."""
        while futures:
            self._wait(futures[0])
            yield futures.pop(0).result()

    def collect(self, function: Callable[..., Any], *columns: Sequence[Any], **common: Any) -> Iterator[Any]:
        return (serialised.open(self.device) for serialised in self._fetch(self._submit(function, columns, common)))

    def keep(self, function: Callable[..., Any], *columns: Sequence[Any], **common: Any) -> list[Any]:
        return self._submit(function, columns, common)

    def boost(
        self,
        batch: Callable[[Any], Batch],
        shards: Sequence[Any],
        parameters: dict[str, Any],
        trees: int,
        tick: Callable[[], None],
    ) -> "Booster":
        import xgboost.dask

        batches = self.keep(batch, shards)
        if self._local and self.device.type == "cuda":  # Its workers share one GPU, which NCCL forbids.
            loaders = [partial(serialised.open, self.device) for serialised in self._fetch(batches)]
            return self._boost_here(loaders, parameters, trees, tick)
        shapes = list(self._fetch([self.client.submit(_shape, part, pure=False) for part in batches]))
        filled = [(part, rows) for part, (rows, _) in zip(batches, shapes, strict=True) if rows]
        width, on_gpus = shapes[0][1], self._has_a_gpu_each

        def gathered(part: int, shape: tuple[int, ...], dtype: type) -> dask.array.Array:
            blocks = [(self.client.submit(_array, held, part, pure=False), (rows, *shape)) for held, rows in filled]
            return dask.array.concatenate([dask.array.from_delayed(*block, dtype=dtype) for block in blocks])

        def train() -> "Booster":
            codes, target = gathered(0, (width,), np.uint8), gathered(1, (), np.float32)
            matrix = xgboost.dask.DaskQuantileDMatrix(self.client, codes, target, max_bin=parameters["max_bin"])
            on_device = parameters | {"device": "cuda" if on_gpus else "cpu"}
            timeouts = xgboost.collective.Config(timeout=_PEER_TIMEOUT)
            return xgboost.dask.train(self.client, on_device, matrix, trees, coll_cfg=timeouts)["booster"]

        booster = self._while_no_worker_is_lost(train)
        if on_gpus and not trained_on_gpu(booster):
            log.warning("XGBoost left the workers' GPUs for their CPUs. Run lsr doctor on each machine.")
        return booster

    @cached_property
    def _has_a_gpu_each(self) -> bool:
        if self.device.type != "cuda":
            return False
        gpus = list(self.client.run(_gpu_for_xgboost).values())
        if None in gpus or len(set(gpus)) < len(gpus):
            log.warning(
                "The trees grow on the workers' CPUs, since not every worker has a GPU of its own that XGBoost can "
                "use. Give each its own CUDA_VISIBLE_DEVICES, and run lsr doctor on each machine."
            )
            return False
        return True

    def _while_no_worker_is_lost(self, train: Callable[[], "Booster"]) -> "Booster":
        """Run `train`, and raise if a worker dies. XGBoost's workers would otherwise wait for it for ever."""
        members, outcome = set(self.client.nthreads()), []

        def run() -> None:
            try:
                outcome.append(train())
            except Exception as error:
                outcome.append(error)  # type: ignore[arg-type]

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        while thread.is_alive():
            thread.join(1)
            if thread.is_alive() and members - set(self.client.nthreads()):
                raise TrainingError(f"a worker was lost while XGBoost was training. {_RESUME}")
        if isinstance(outcome[0], Exception):
            raise TrainingError(f"XGBoost failed on the cluster: {str(outcome[0]).partition(chr(10))[0]}. {_RESUME}")
        return outcome[0]


@contextmanager
def dask_workers(
    device: torch.device, workers: int | None, scheduler: str | None, scratch: Path
) -> Iterator[DaskWorkers]:
    """Start `workers` local processes, or join the cluster at `scheduler`."""
    with ExitStack() as stack:
        address: Any = scheduler
        if workers:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=max(torch.get_num_threads() // workers, 1),
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                local_directory=str(scratch),
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(Client(address, timeout=_TIMEOUT))
            client.wait_for_workers(workers or 1, timeout=_TIMEOUT)
        except ValueError as error:
            raise UsageError(f"{scheduler} is not a Dask scheduler's address: {error}") from None
        except OSError as error:
            raise TrainingError(f"no Dask cluster with workers at {scheduler or address}: {error}") from None
        try:
            yield DaskWorkers(device, client, local=bool(workers))
        except (KilledWorker, CancelledError, TimeoutError, ConnectionError, CommClosedError) as error:
            raise TrainingError(f"the cluster lost its workers or its scheduler ({error}). {_RESUME}") from None
