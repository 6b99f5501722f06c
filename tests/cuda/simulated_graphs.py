"""CUDA graphs for the simulated machine.

A capture changes no tensor that existed before it, and refuses an operation whose result the host would wait for. A
replay runs the same operations on the same memory, with every Python number as it was at the capture.
"""

from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_WAITING = {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output}


def _recompute(results, operation):
    for result, new in zip(tree_leaves(results), tree_leaves(operation()), strict=True):
        result.copy_(new)


class _Capture(TorchDispatchMode):
    def __init__(self, machine):
        super().__init__()
        self.machine = machine

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Skipping it would import it, which takes seconds.

    def __torch_dispatch__(self, function, types, given=(), named=None):
        name, named, record = function.overloadpacket.__name__, named or {}, self.machine.capturing.record
        operation = partial(function, *given, **named)
        if _WAITING & set(function.tags) or "linalg" in name:
            self.machine.wait(name)
        if function.is_view or torch.Tag.inplace_view in function.tags or "empty" in name or name == "_unsafe_view":
            return operation()
        if function._schema.is_mutable:
            record(name, operation)
            return named.get("out", given[0])
        results = operation()
        record(name, partial(_recompute, results, operation))
        return results


class _Stream(torch.Stream):
    def __new__(cls, device=None):
        return super().__new__(cls, device="cpu")


def patch_graphs(patch, machine):
    class Graph:
        def __init__(self):
            self.launches = []

        def record(self, name, launch):
            self.launches.append((name, launch))

        def replay(self):
            with torch._C.DisableTorchFunction():
                for name, launch in self.launches:
                    machine.launches[name] += 1
                    launch()

    @contextmanager
    def capture(graph, **options):
        machine.wait("capture")
        machine.capturing = graph
        try:
            with _Capture(machine):
                yield
        finally:
            machine.capturing = None

    stand_ins = {
        "CUDAGraph": Graph,
        "graph": capture,
        "Stream": _Stream,
        "stream": nullcontext,
        "device": machine.using,
    }
    for name, stand_in in stand_ins.items():
        patch.setattr(torch.cuda, name, stand_in)
