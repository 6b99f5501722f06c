"""PyTorch checkpoints. Only their tensors are read, and spandrel supplies the network's code."""

import pickle
import re
import warnings
import zipfile
from collections import OrderedDict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from lsr_torch.errors import ModelFileError
from lsr_torch.extras import require_extra
from lsr_torch.peers.peer import Peer, one_line

_ADVICE = "Save its state_dict() with torch.save, or export it to ONNX"


def _is_torchscript(path: Path) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(name.endswith("/constants.pkl") for name in archive.namelist())


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Read what `torch.save` wrote. spandrel's own reader is not used, because it runs TorchScript."""
    try:
        if _is_torchscript(path):
            raise ModelFileError(f"{path} is TorchScript, which holds code, so it is not loaded. {_ADVICE}")
        # Some published checkpoints name the class by its alias in typing.
        with torch.serialization.safe_globals([(OrderedDict, "typing.OrderedDict")]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            with path.open("rb") as file:  # Given a name, torch.load would go by its extension.
                state = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        found = re.search(r"GLOBAL (\S+)", str(error))
        what = f"more than tensors ({found[1]}), and a pickle's code is never run" if found else "no plain tensors"
        raise ModelFileError(f"{path} holds {what}. {_ADVICE}") from None
    except (ModelFileError, PermissionError):
        raise
    except Exception as error:  # A broken pickle can raise anything.
        raise ModelFileError(f"{path} is cut short, damaged or no checkpoint: {one_line(error)}") from None
    if not isinstance(state, Mapping) or not all(isinstance(key, str) for key in state):
        raise ModelFileError(f"{path} holds a {type(state).__name__}, not a state dict. {_ADVICE}")
    return dict(state)


def spandrel_peer(path: Path, state: dict[str, Any], device: torch.device) -> Peer:
    require_extra("spandrel", f"{path} is not an lsr-torch model, and reading other networks")
    import spandrel

    from lsr_torch.interop.spandrel import register

    register()
    try:
        network = spandrel.MAIN_REGISTRY.load(spandrel.canonicalize_state_dict(state))
    except spandrel.UnsupportedModelError:
        raise ModelFileError(
            f"{path} is not an lsr-torch model, nor a network that spandrel knows. Export it to ONNX"
        ) from None
    except Exception as error:  # Each architecture has a loader of its own.
        raise ModelFileError(f"{path}: spandrel cannot build its network: {one_line(error)}") from None
    name, inputs, outputs = network.architecture.name, network.input_channels, network.output_channels
    if not isinstance(network, spandrel.ImageModelDescriptor) or network.scale < 2:
        raise ModelFileError(f"{path} does not enlarge: it is {name}, for {network.purpose.lower()}")
    if inputs != outputs or inputs not in (1, 3):
        raise ModelFileError(f"{path} is {name} from {inputs} channels to {outputs}; only luma and RGB are compared")
    return Peer(path, name, network.to(device).eval(), network.scale, (inputs,), device)
