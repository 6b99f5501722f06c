"""A machine with two GPUs, simulated on the CPU with real values, so that whole runs go through the CUDA path.

A tensor is on a GPU if its storage carries a mark. It then reports that device, and is held to CUDA's rules: no mixing
of devices, no NumPy, no CPU generator, no integer products. A bare "cuda" is the calling thread's current GPU. CuPy
and XGBoost's device are stand-ins with the same rules. This shows where tensors are, not how a GPU rounds or races.
"""

import json
import sys
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import partial
from types import SimpleNamespace

import pytest
import torch
import xgboost
from torch import Tensor
from torch.overrides import TorchFunctionMode

from lsr_torch import devices
from lsr_torch.kernels import choice, self_check
from lsr_torch.learning.xgboost_support import xgboost_support

from .simulated_graphs import patch_graphs

CPU, COUNT = torch.device("cpu"), 2
_AUTO = devices._auto  # Other tests have "auto" mean the CPU.
_NEED_THE_HOST = {"numpy", "__array__", "data_ptr"}
_MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "__set__", "expand_as", "view_as", "reshape_as"}
_TAKE_CPU_INDICES = {"__getitem__", "__setitem__", "index_put", "index_put_"}
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "conv2d", "einsum"}
# These take a value beside the data, and only for a value may a 0-d tensor be on the CPU.
_NO_SCALARS = {"cat", "stack", "searchsorted", "gather", "index_select", "scatter", "scatter_add"}
_WAIT = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "nonzero", "equal", "linalg_eigh"}


def gpu_of(tensor):
    """The index of the GPU that a tensor is on, or None."""
    with torch._C.DisableTorchFunction():
        return getattr(tensor.untyped_storage(), "gpu", None) if torch._C._has_storage(tensor) else None


def _mark(tensor, gpu):
    with torch._C.DisableTorchFunction():
        if gpu is not None and torch._C._has_storage(tensor) and not tensor.is_meta:
            tensor.untyped_storage().gpu = gpu
    return tensor


def _tensors(values):
    if isinstance(values, list | tuple):
        return [tensor for value in values for tensor in _tensors(value)]
    return [values] if isinstance(values, Tensor) else []


def _in_place(name):
    return name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))


def _blocks(target, source, non_blocking=False):
    """A copy between the host and a GPU is only queued if it comes from pinned memory, and is asked not to block."""
    queued = non_blocking and hasattr(source.untyped_storage(), "pinned")
    return (gpu_of(target) is None) != (gpu_of(source) is None) and not queued


class _Rules(TorchFunctionMode):
    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    def __torch_function__(self, function, types, given=(), named=None):
        named, name = dict(named or {}), getattr(function, "__name__", "")
        if name == "__get__":
            return self._attribute(function, given[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._move(name, *given, **named)
        if name == "_parse_to":
            return function(*given, **named)
        if name == "pin_memory":
            pinned = given[0].clone()
            pinned.untyped_storage().pinned = True
            return pinned
        inputs = _tensors((*given, *named.values()))
        if name in _NEED_THE_HOST and gpu_of(given[0]) is not None and not named.get("force"):
            raise TypeError(f"can't convert cuda:{gpu_of(given[0])} device type tensor to numpy")
        if name == "numpy" and gpu_of(given[0]) is not None:
            return function(*given, **named).copy()
        if named.get("device") is not None and torch.device(named["device"]).type != "meta":
            gpu, named["device"] = self.machine.index(named["device"]), CPU
        else:
            gpu = self._common_gpu(name, given, inputs)
        if gpu is not None:
            self._check(name, named, inputs)
            self.machine.calls[name] += 1
        if (name in _WAIT and gpu is not None) or (name == "copy_" and _blocks(*given, **named)):
            self.machine.wait(name)
        result = function(*given, **named)
        if name == "as_tensor" and inputs and gpu != gpu_of(inputs[0]):
            result = result.clone()
        for tensor in _tensors(result):
            _mark(tensor, gpu)
        return result

    @staticmethod
    def _attribute(getter, tensor):
        value, name, gpu = getter(tensor), getattr(getter.__self__, "__name__", ""), gpu_of(tensor)
        if gpu is None:
            return value
        if isinstance(value, Tensor):
            return _mark(value, gpu)
        return {"device": torch.device("cuda", gpu), "is_cuda": True, "is_cpu": False}.get(name, value)

    def _move(self, name, tensor, *given, **named):
        if name == "cpu":
            given = (CPU,)
        elif name == "cuda":
            target = given[0] if given else named.pop("device", None)
            given = (torch.device("cuda", target) if isinstance(target, int) else target or "cuda",)
        elif given and isinstance(given[0], Tensor):
            gpu = gpu_of(given[0])
            given = (given[0].device if gpu is None else torch.device("cuda", gpu), given[0].dtype)
        copy = named.pop("copy", False)
        device, dtype, _, layout = torch._C._nn._parse_to(*given, **named)
        if device is not None and device.type == "meta":
            return tensor.to(device, dtype)
        gpu = gpu_of(tensor) if device is None else self.machine.index(device)
        if (gpu is None) != (gpu_of(tensor) is None):
            self.machine.wait(name)
        options = {"copy": copy or gpu != gpu_of(tensor), "memory_format": layout or torch.preserve_format}
        return _mark(tensor.to(dtype or tensor.dtype, **options), gpu)

    @staticmethod
    def _common_gpu(name, given, inputs):
        if name in _MAY_MIX:
            return gpu_of(inputs[0])
        if name in _TAKE_CPU_INDICES:
            indices = [index for index in _tensors(given[1]) if gpu_of(index) is not None]
            if indices and gpu_of(given[0]) is None:
                raise RuntimeError("indices should be either on cpu or on the same device as the indexed tensor")
            # Plain slices are assigned by copying, which crosses devices.
            inputs = [given[0], *indices, *(_tensors(given[2:]) if _tensors(given[1]) else [])]
        scalars_pass = name not in _NO_SCALARS
        gpus = {gpu_of(tensor) for tensor in inputs if tensor.ndim or gpu_of(tensor) is not None or not scalars_pass}
        if _in_place(name) and inputs:
            gpus.add(gpu_of(inputs[0]))
        if len(gpus) > 1:
            found = " and ".join(sorted("cpu" if gpu is None else f"cuda:{gpu}" for gpu in gpus))
            raise RuntimeError(f"Expected all tensors to be on the same device, but {name} found {found}")
        return next(iter(gpus), None)

    @staticmethod
    def _check(name, named, inputs):
        if named.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        if name in _PRODUCTS and not inputs[0].is_floating_point():
            raise RuntimeError(f"{name} is not implemented on CUDA for {inputs[0].dtype}")


class Machine:
    """What a test can set (`free`, `xgboost_has_cuda`) and read (`calls`, `waits`, `launches` and the rest).

    `calls` are PyTorch's functions that ran on a GPU, `waits` those that made the host wait, and `launches` the
    operations and kernels that graphs replayed.
    """

    def __init__(self):
        self.free, self.xgboost_has_cuda = 24 * 2**30, True
        self.calls, self.boosted_on, self.handed_by_cupy = Counter(), [], 0
        self.waits, self.launches, self.capturing = Counter(), Counter(), None
        self._thread = threading.local()

    def wait(self, name):
        if self.capturing:
            raise RuntimeError(f"{name} is not permitted when a CUDA stream is capturing")
        self.waits[name] += 1

    def current_device(self):
        return getattr(self._thread, "gpu", 0)

    def set_device(self, device):
        self._thread.gpu = device if isinstance(device, int) else self.index(device)

    def index(self, device):
        device = torch.device(device)
        if device.type != "cuda":
            return None
        return self.current_device() if device.index is None else device.index

    @contextmanager
    def using(self, device):
        before = self.current_device()
        if isinstance(device, int) or self.index(device) is not None:
            self.set_device(device)
        try:
            yield
        finally:
            self.set_device(before)

    def from_dlpack(self, tensor):
        if gpu_of(tensor) != self.current_device():
            raise BufferError("Can't export tensors on a different CUDA device index")
        self.handed_by_cupy += 1
        return tensor.cpu().numpy()


def _patch_torch(patch, machine):
    properties = {"name": "Simulated GPU", "major": 8, "minor": 0, "total_memory": machine.free}
    stand_ins = {
        "is_available": lambda: True,
        "device_count": lambda: COUNT,
        "current_device": machine.current_device,
        "set_device": machine.set_device,
        "device_of": lambda tensor: machine.using(tensor.device),
        "synchronize": lambda device=None: machine.wait("synchronize"),
        "is_current_stream_capturing": lambda: False,
        "mem_get_info": lambda device=None: (machine.free, properties["total_memory"]),
        "memory_reserved": lambda device=None: 0,
        "memory_allocated": lambda device=None: 0,
        "get_device_properties": lambda device: SimpleNamespace(uuid=f"GPU-{machine.index(device)}", **properties),
    }
    for name, stand_in in stand_ins.items():
        patch.setattr(torch.cuda, name, stand_in)

    def location(storage):
        return f"cuda:{storage.gpu}" if hasattr(storage, "gpu") else None

    def restore(storage, where):
        if where.startswith("cuda"):
            storage = storage.clone()
            storage.gpu = machine.index(where)
            return storage

    registry = [(0, location, restore), *torch.serialization._package_registry]
    patch.setattr(torch.serialization, "_package_registry", registry)

    # A mode belongs to one thread.
    start = threading.Thread._bootstrap_inner

    def under_the_rules(thread):
        with _Rules(machine):
            start(thread)

    patch.setattr(threading.Thread, "_bootstrap_inner", under_the_rules)


def _patch_xgboost(patch, machine):
    set_param, save_config = xgboost.Booster.set_param, xgboost.Booster.save_config

    def keep_on_the_cpu(booster, parameters, value=None):
        pairs = [(parameters, value)] if isinstance(parameters, str) else dict(parameters).items()
        set_param(booster, [(key, value) for key, value in pairs if key != "device"])
        if device := dict(pairs).get("device"):
            machine.boosted_on.append(device if machine.xgboost_has_cuda else "cpu")
            booster.set_attr(device=machine.boosted_on[-1])

    def config_with_device(booster):
        config = json.loads(save_config(booster))
        config["learner"]["generic_param"]["device"] = booster.attr("device") or "cpu"
        return json.dumps(config)

    patch.setattr(xgboost.Booster, "set_param", keep_on_the_cpu)
    patch.setattr(xgboost.Booster, "save_config", config_with_device)
    patch.setitem(sys.modules, "cupy", SimpleNamespace(from_dlpack=machine.from_dlpack, __version__="simulated"))


def _patch_triton(patch, machine):
    from triton.runtime.interpreter import InterpretedFunction

    on_grid = InterpretedFunction.__getitem__

    def launch(kernel, grid, *given, **named):
        if {gpu_of(tensor) for tensor in _tensors((*given, *named.values()))} != {machine.current_device()}:
            raise ValueError(f"an argument of {kernel.fn.__name__} is not on the current CUDA device")
        if machine.capturing:
            machine.capturing.record(kernel.fn.__name__, partial(on_grid(kernel, grid), *given, **named))
            return
        machine.calls[kernel.fn.__name__] += 1
        with torch._C.DisableTorchFunction():
            on_grid(kernel, grid)(*given, **named)

    patch.setattr(InterpretedFunction, "__getitem__", lambda kernel, grid: partial(launch, kernel, grid))


@contextmanager
def simulated_gpu(triton=False):
    """Yield the `Machine`. Its models run their reference, unless it has `triton`, which needs the interpreter."""
    machine = Machine()
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        _patch_torch(patch, machine)
        _patch_xgboost(patch, machine)
        patch.setattr(devices, "_auto", _AUTO)
        patch_graphs(patch, machine)
        if triton:
            _patch_triton(patch, machine)
        patch.setattr(choice, "_HAS_TRITON", triton)
        patch.setattr(self_check, "_verdicts", {})
        xgboost_support.cache_clear()
        stack.callback(xgboost_support.cache_clear)
        stack.enter_context(_Rules(machine))
        yield machine
