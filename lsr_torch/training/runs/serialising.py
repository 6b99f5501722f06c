"""Serialising values for a cluster to hold and send.

Dask can neither serialise a tensor on a GPU nor spill one, and the scheduler may have no GPU at all. So values are on
a GPU only while a task works on them.
"""

import io
import pickle
from typing import Any

import cloudpickle
import numpy as np
import torch
from torch import Tensor

_OWN_DEVICE = "device"


class Serialised:
    """Any picklable value, with its tensors as arrays in host memory. Those on a CPU are not copied.

    Tensors that were on `device`, and references to `device` itself, are restored on the device that is given to
    `open`.
    """

    def __init__(self, value: Any, device: torch.device) -> None:
        outline = io.BytesIO()
        packer = _Packer(outline, device)
        packer.dump(value)
        self._outline, self._arrays = outline.getvalue(), packer.arrays

    def open(self, device: torch.device) -> Any:
        tensors = [
            # What came over the network may be read-only.
            torch.from_numpy(np.require(array, requirements="W")).to(device if moves else "cpu")
            for array, moves in self._arrays
        ]
        return _Unpacker(io.BytesIO(self._outline), tensors, device).load()

    def __sizeof__(self) -> int:
        """Dask uses this size to place tasks and to decide what to spill."""
        return len(self._outline) + sum(array.nbytes for array, _ in self._arrays)


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, device: torch.device) -> None:
        super().__init__(file)
        self.arrays: list[tuple[np.ndarray, bool]] = []
        self._device = device
        self._numbers: dict[Tensor, int] = {}

    def persistent_id(self, value: Any) -> int | str | None:
        if isinstance(value, torch.device) and value == self._device:
            return _OWN_DEVICE
        if type(value) is not Tensor:  # A Parameter is pickled as usual, which calls this again with its data.
            return None
        if value not in self._numbers:
            self._numbers[value] = len(self.arrays)
            self.arrays.append((value.numpy(force=True), value.device == self._device))
        return self._numbers[value]


class _Unpacker(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, tensors: list[Tensor], device: torch.device) -> None:
        super().__init__(file)
        self._tensors, self._device = tensors, device

    def persistent_load(self, name: Any) -> Tensor | torch.device:
        return self._device if name == _OWN_DEVICE else self._tensors[name]
