"""The classes that XGBoost calls back. They derive from its own, so importing this file loads XGBoost."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import xgboost
from torch import Tensor

from lsr_torch.learning.xgboost_support import as_array


class Batches(xgboost.DataIter):
    def __init__(self, loaders: Sequence[Callable[[], tuple[Tensor, Tensor]]], cache: Path | None) -> None:
        self._loaders = loaders
        self.reset()
        super().__init__(cache_prefix=str(cache / "pages") if cache else None, on_host=False)

    def reset(self) -> None:
        self._waiting = iter(self._loaders)

    def next(self, input_data: Callable[..., None]) -> bool:
        for load in self._waiting:
            codes, target = load()
            if len(codes):
                input_data(data=as_array(codes), label=as_array(target))
                return True
        return False


class Tick(xgboost.callback.TrainingCallback):
    def __init__(self, tick: Callable[[], None]) -> None:
        super().__init__()
        self._tick = tick

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        self._tick()
        return False
