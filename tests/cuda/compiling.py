"""Compiling the Triton kernels for a GPU that is not there.

Run as a script, this prints the registers and spills of the cascade's kernels. Its arguments are the architectures, as
in `python tests/cuda/compiling.py 75 120`, and the default is all from sm_75 to sm_120.
"""

import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import lsr_torch
from lsr_torch.training.cascade.tuning.gpu.gradients import _by_triton
from lsr_torch.training.cascade.tuning.loss import Batch
from lsr_torch.training.config.tuning import Tuning

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
# The sizes of the stages of the larger shipped models.
USUAL = {"scale": 2, "lr_window": 3, "context": 1, "overlap": 1, "coefficients": 16, "components": 8, "trees": 2}
USUAL |= {"depth": 9, "flat": 3, "carry": 1, "shared_structure": True}


@contextmanager
def compiling_for(architecture):
    """Have each launch compile its kernel instead of running it, and yield the list that collects the results."""
    import triton
    from triton.backends.compiler import GPUTarget

    driver = SimpleNamespace(
        get_current_device=lambda: f"sm_{architecture}",
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", architecture, 32),
    )
    kernels, run = [], triton.JITFunction.run
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(triton.runtime.driver, "_active", driver)
        patch.setattr(
            triton.JITFunction, "run", lambda *given, **named: kernels.append(run(*given, **named | {"warmup": True}))
        )
        yield kernels


def resources(kernel):
    """A thread's registers, and the bytes that it spills to its stack."""
    import triton

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "kernel.cubin").write_bytes(kernel.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", path], text=True)
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()))


def launch_a_tuning_step(network, crops=2, side=16):
    lr, tables = torch.zeros(crops + 1, 1, side, side), [stage.tables() for stage in network.stages]
    batch = Batch(lr, torch.zeros(crops, 1, *[side * network.scale] * 2), lr[:1], lr[:1])
    _by_triton(network.start.weight, network.spec, Tuning(), tables, batch)


def _launch_all():
    from lsr_torch.kernels.triton.cascade import run_cascade
    from lsr_torch.kernels.triton.gradient.passes import run_backward

    network, lr = lsr_torch.LSR("cascade", stages=2, int16=True, **USUAL).network, torch.zeros(1, 1, 16, 16)
    cascade = network.start.weight, [stage.tables() for stage in network.stages], network.spec
    run_backward(run_cascade(lr, *cascade), lr, *cascade, to_tables=False)
    launch_a_tuning_step(network.rebuilt({}, int16=False))


def report(architectures):
    """Print a table of the most registers among each kernel's binaries, with any bytes spilled after a plus."""
    most = defaultdict(dict)
    for architecture in architectures:
        with compiling_for(architecture) as kernels:
            _launch_all()
        for kernel in {kernel.hash: kernel for kernel in kernels}.values():
            row = most[kernel.name]
            row[architecture] = tuple(map(max, row.get(architecture, (0, 0)), resources(kernel)))
    lines = [["Kernel", *(f"sm_{architecture}" for architecture in architectures)], ["---"] * (1 + len(architectures))]
    for name, row in most.items():
        lines.append(
            [f"`{name}`", *(f"{used} + {spilled}" if spilled else str(used) for used, spilled in row.values())]
        )
    print("\n".join(f"| {' | '.join(line)} |" for line in lines))


if __name__ == "__main__":
    report(list(map(int, sys.argv[1:])) or ARCHITECTURES)
