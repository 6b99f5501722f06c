"""What the checks of the Triton kernels share."""

import os
from dataclasses import replace

import numpy as np
import pytest
import torch
from triton.runtime import interpreter
from triton.runtime.interpreter import GridExecutor, InterpreterBuilder

from lsr_torch.kernels.choice import uses_kernels

DEVICE = torch.device("cpu" if os.environ.get("TRITON_INTERPRET") == "1" else "cuda")
KERNELS = uses_kernels("triton", DEVICE)


@pytest.fixture(autouse=True)
def within_bounds(monkeypatch):
    """Fail on an access outside a kernel's tensors. The interpreter would let it pass, but a GPU might not recover."""
    spans, call, patch_language, patched = [], GridExecutor.__call__, interpreter._patch_lang, {}

    def patch_once(function):
        """The interpreter patches the whole language again at each call within a kernel, which is slow."""
        if function.__module__ not in patched:
            patched[function.__module__] = patch_language(function)
        return patched[function.__module__]

    def launch_kernel(self, *given, **named):
        tensors = [value for value in (*given, *named.values()) if isinstance(value, torch.Tensor)]
        spans[:] = [(tensor.data_ptr(), tensor.data_ptr() + tensor.nbytes) for tensor in tensors]
        patched.clear()
        call(self, *given, **named)

    def guarded(access, mask_position):
        def run(self, pointers, *rest, **named):
            used = pointers.data[np.broadcast_to(rest[mask_position].data, pointers.data.shape).astype(bool)]
            if used.size:
                lowest, highest = used.min(), used.max()
                assert any(start <= lowest and highest < end for start, end in spans)
            return access(self, pointers, *rest, **named)

        return run

    # Its search for overflow takes several operations for each sum, and reports nothing outside Triton's debug mode.
    builder = interpreter.interpreter_builder
    monkeypatch.setattr(builder, "options", replace(builder.options, sanitize_overflow=False))
    monkeypatch.setattr(interpreter, "_patch_lang", patch_once)
    monkeypatch.setattr(GridExecutor, "__call__", launch_kernel)
    for name, mask_position in (("create_masked_load", 0), ("create_masked_store", 1)):
        monkeypatch.setattr(InterpreterBuilder, name, guarded(getattr(InterpreterBuilder, name), mask_position))
