"""The device that a run trains on, and what it cannot do."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from lsr_torch.devices import resolve_device
from lsr_torch.errors import TrainingError, UsageError
from lsr_torch.learning.xgboost_import import import_xgboost
from lsr_torch.learning.xgboost_support import xgboost_support

log = logging.getLogger(__name__)

_XGBOOST_OUT_OF_MEMORY = re.compile("bad_alloc|out of memory|Memory allocation error")


def training_device(device: str | torch.device, grows_trees: bool) -> torch.device:
    """Resolve `device`, and report its limits before the run starts.

    Only "auto" may grow the trees on the CPU instead.
    """
    target = resolve_device(device)
    if target.type not in ("cpu", "cuda"):
        raise UsageError(
            f"training runs on cpu or cuda, not on {target.type}, since it needs float64 and XGBoost. "
            f"Train with --device cpu: the model will still run on {target.type}"
        )
    if not grows_trees:
        return target
    import_xgboost()
    way = xgboost_support(target)
    if way.trains_on.type != target.type:
        if device != "auto":
            raise UsageError(f"{way.problem}: {way.fix}. With --device auto only the trees grow on the CPU")
        log.warning("%s, so the trees grow on the CPU. To grow them on the GPU, %s", way.problem, way.fix)
    elif not way.direct:
        log.warning("%s, so samples reach XGBoost through host memory. To save that copy, %s", way.problem, way.fix)
    return target


@contextmanager
def explaining_exhaustion(step: str) -> Iterator[None]:
    """Turn running out of memory into advice.

    The estimate can be wrong, or another program can take the GPU's memory.
    """
    try:
        yield
    except (torch.OutOfMemoryError, ValueError) as error:  # XGBoost's own error is a ValueError.
        if not isinstance(error, torch.OutOfMemoryError) and not _XGBOOST_OUT_OF_MEMORY.search(str(error)):
            raise
        raise TrainingError(
            f"memory ran out in the step '{step}'. Set memory_gib below the estimate, so that the samples wait on "
            "disk, and go on with --resume. If that is not enough, lower the samples or the depth"
        ) from None
