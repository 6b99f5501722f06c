"""The public module, which adds colour, the pixel range, tiling and the choice of backend to either family."""

import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any, Self

import safetensors
import torch
from torch import Tensor, nn

from lsr_torch.devices import full_precision
from lsr_torch.errors import LSRError, UsageError, require
from lsr_torch.features.windows import is_concrete
from lsr_torch.imaging import chroma as plain_colour
from lsr_torch.kernels.choice import Kernels, cascade_support, uses_kernels
from lsr_torch.models.card import Card
from lsr_torch.models.cascade import Cascade, Stage
from lsr_torch.models.chroma import Chroma
from lsr_torch.models.counting import update_counters
from lsr_torch.models.network import Network, StateDict
from lsr_torch.models.paper import PaperNetwork
from lsr_torch.models.shipped import SHIPPED, shipped_path
from lsr_torch.models.tiling import REFERENCE_TILE, in_tiles
from lsr_torch.torch_internals import in_dispatch_mode

FAMILIES: dict[str, type[Network]] = {"paper": PaperNetwork, "cascade": Cascade}

# The side of a tile for the kernels, in HR pixels. It can be large, since they keep only a few planes in memory.
KERNEL_TILE = 1536
# The CPU's integer kernels keep only some rows of an image, plus its luma and, for RGB, its enlarged luma. An image is
# not tiled if its width in LR pixels and the pixels of those luma planes are within these limits.
STREAMED_WIDTH, STREAMED_PIXELS = 4096, 12_000_000


def check_options(pixel_range: float, tile: int | None) -> None:
    if not pixel_range > 0 or (tile is not None and tile < 1):
        raise UsageError(f"pixel_range and tile must be positive, not {pixel_range} and {tile}")


def _arguments_from(state: StateDict) -> dict[str, Any]:
    inner = {name.removeprefix("network."): tensor for name, tensor in state.items()}
    family = "cascade" if "start.weight" in inner else "paper"
    return {"family": family, **FAMILIES[family].arguments_from(inner), **Chroma.arguments_from(state)}


class LSR(nn.Module):
    """A super-resolution model, as a PyTorch module.

    `lsr_torch.load` and `lsr_torch.train` return one. The constructor is for frameworks that build a network from
    keywords: `LSR(model="best", scale=2)` gives a shipped model with its weights, and a family with its sizes gives an
    empty model for `load_state_dict`.

    An input of one channel is luma. An input of three is RGB, whose luma goes through the trees. Its chroma follows the
    enlarged luma, or is interpolated if the attribute `chroma` is None. NaN and minus infinity are read as black, and
    infinity as white. An input that requires a gradient gets one, with the trees' decisions held fixed.

    Args:
        family: "cascade" or "paper", to build an empty model.
        model: The name of a shipped model, in place of `family`.
        pixel_range: The value of white, in the input and the output.
        backend: "auto", "numba" or "triton" for compiled kernels, or "torch" for the plain PyTorch definition.
        tile: The side, in input pixels, of the largest square that is enlarged at once. The backend sets the default.
        **sizes: With `model`, only `scale`. With `family`, the other keys of a model's `arguments`.

    Shape:
        - Input: float (N, C, H, W) in [0, pixel_range], where C is 1 or 3.
        - Output: (N, C, scale * H, scale * W), with the same dtype, clamped to the same range.

    Raises:
        UsageError: If the name, a size or an option is wrong. A call raises it for an input of the wrong type, shape
            or device, and for a backend that cannot run the model.

    Examples:
        >>> import torch, lsr_torch
        >>> trained = lsr_torch.load("fast")
        >>> model = lsr_torch.LSR(**trained.arguments, pixel_range=255)
        >>> model.load_state_dict(trained.state_dict(), strict=True)
        <All keys matched successfully>
        >>> model(torch.zeros(1, 3, 8, 8)).shape
        torch.Size([1, 3, 16, 16])
    """

    def __init__(
        self,
        family: str | None = None,
        *,
        model: str | None = None,
        pixel_range: float = 1.0,
        backend: str = "auto",
        tile: int | None = None,
        **sizes: Any,
    ) -> None:
        super().__init__()
        check_options(pixel_range, tile)
        self.pixel_range, self.backend, self.tile = pixel_range, backend, tile
        self.card, name = Card(), model or family
        if name in SHIPPED and sizes.keys() <= {"scale"}:
            path = shipped_path(str(name), sizes.get("scale"))
            with torch.device("cpu"), safetensors.safe_open(path, "pt") as stored:
                state = {key: stored.get_tensor(key) for key in stored.keys()}  # noqa: SIM118
                self.card = Card.from_metadata(stored.metadata())
                self._build(**_arguments_from(state))
                self.load_state_dict(state)
            self.to(torch.get_default_device())
            accept_earlier_shapes(self)
        elif name in FAMILIES:
            self._build(str(name), **sizes)
        else:
            raise UsageError(
                f"unknown family {name!r}: use {' or '.join(FAMILIES)} with its sizes, "
                f"or a shipped model ({', '.join(SHIPPED)}) with only its scale"
            )

    def _build(
        self, family: str, chroma: Sequence[int] | None = None, chroma_clips: bool = False, **sizes: Any
    ) -> None:
        self.network = FAMILIES[family](**sizes)
        self.chroma = None if chroma is None else Chroma(chroma, chroma_clips)

    @classmethod
    def from_state_dict(cls, state: StateDict, **options: Any) -> Self:
        """Build a model from a state dict alone, by reading its sizes from the tensors.

        Args:
            state: What another model's `state_dict()` returned.
            **options: `pixel_range`, `backend` or `tile`, as for the constructor.
        """
        model = cls(**_arguments_from(state), **options)
        if any(name.endswith(".exact_leaves") for name in state):
            model.unfreeze()
        model.load_state_dict(state)
        return model.eval()

    def unfreeze(self) -> Self:
        """Make a cascade's bases, leaves and decoders trainable, and return the model. Its splits stay as they are.

        The leaves become floats, which every forward pass rounds to 8 bits as `freeze` and `save` will.

        Raises:
            UsageError: If the model is of the paper's family.
        """
        if not self._stages:
            raise UsageError("only a cascade can be unfrozen: the paper's models are fitted without gradients")
        for stage in self._stages:
            stage.unfreeze()
        return self

    def freeze(self) -> Self:
        """Undo `unfreeze`, keeping what was learned, and return the model."""
        for stage in self._stages:
            stage.freeze()
        self.network.prepare()
        return self

    @property
    def _stages(self) -> list[Stage]:
        return self.network.stages if isinstance(self.network, Cascade) else []

    @property
    def _unfrozen(self) -> bool:
        return any(not stage.frozen for stage in self._stages)

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that build an empty model of this shape."""
        chroma: dict[str, Any] = {"chroma": self.chroma.arguments} if self.chroma else {}
        if self.chroma and self.chroma.clips:
            chroma["chroma_clips"] = True
        return {"family": self.network.family, **self.network.arguments, **chroma}

    @property
    def scale(self) -> int:
        """The factor by which each side is enlarged."""
        return self.network.scale

    @property
    def reach(self) -> int:
        """The margin, in input pixels, that a part of an image needs to enlarge exactly as it does in the whole."""
        return max(self.network.reach, self.chroma.reach if self.chroma else 0)

    @property
    def period(self) -> int:
        """A part of an image must start at a multiple of this, which is 2 if any stage is sparse and else 1."""
        return self.network.period

    @property
    def device(self) -> torch.device:
        """The device that holds the weights. The input must be there too."""
        return self.network.settings.device

    def forward(self, lr: Tensor) -> Tensor:
        self._check(lr)
        kernels = self._kernels(lr)
        update_counters()
        with full_precision(lr.device):
            # Tiling would bake the image's size into the graph.
            if torch.compiler.is_compiling() or torch.jit.is_tracing():
                return self._enlarge(lr, kernels)
            tile = self.tile or self._default_tile(lr, kernels)
            # The reference rounds differently in a batch, so it takes whole batches only while the model is being
            # trained.
            together = bool(self._stages and kernels) or self._unfrozen
            enlarge = partial(self._enlarge, kernels=kernels)
            return in_tiles(enlarge, lr, self.scale, tile, self.reach, together, self.period)

    def _default_tile(self, lr: Tensor, kernels: Kernels) -> int:
        """Return the tile's side in LR pixels. The CPU's streaming kernels take a whole image, which saves copying."""
        _, channels, height, width = lr.shape
        tile = (KERNEL_TILE if kernels else REFERENCE_TILE[self.network.family]) // self.scale
        if max(height, width) <= tile or kernels is not True or not lr.is_cpu or self._is_learning(lr):
            return tile
        held = height * width * (1 if channels == 1 else 1 + self.scale**2)
        streams = isinstance(self.network, Cascade) and self.network.spec.int16 and not self._unfrozen
        return max(height, width) if streams and width <= STREAMED_WIDTH and held <= STREAMED_PIXELS else tile

    def _is_learning(self, lr: Tensor) -> bool:
        return torch.is_grad_enabled() and (lr.requires_grad or self._unfrozen)

    def _kernels(self, lr: Tensor) -> Kernels:
        """Choose the kernels. If they cannot run the model, `auto` uses the reference and a named backend raises."""
        kernels = uses_kernels(self.backend, lr.device)
        if not kernels or lr.dtype == torch.float64:  # The kernels are float32.
            return False
        problem = isinstance(self.network, Cascade) and cascade_support(kernels, lr.device).problem(self.network.spec)
        if problem and self.backend != "auto":
            raise UsageError(f"{problem}: use the auto backend")
        if problem and not torch.compiler.is_compiling():
            warnings.warn(f"The slower reference runs, since {problem}", RuntimeWarning, stacklevel=1)
        return False if problem else kernels

    def _enlarge(self, lr: Tensor, kernels: Kernels) -> Tensor:
        learning = self._is_learning(lr)
        # The colour kernels are not operators, so a mode such as FlopCounterMode would not see their work.
        on_numba = kernels is True and is_concrete(lr) and lr.is_cpu and not in_dispatch_mode()
        colour: ModuleType = plain_colour
        if on_numba:
            colour = import_module("lsr_torch.kernels.cpu.chroma." + ("differentiable" if learning else "colour"))
        image = lr if lr.dtype == torch.float64 else lr.float()
        if self.chroma is None or lr.shape[1] == 1:
            luma, rest = colour.split(image, self.pixel_range)
            return colour.merge(self.network(luma, kernels), rest, self.scale, self.pixel_range).to(lr.dtype)
        if on_numba and not learning:
            enlarged = self.network(colour.split_luma(image, self.pixel_range), kernels)
            return self.chroma.add_colour(enlarged, image, self.scale, self.pixel_range).to(lr.dtype)
        luma, planes = colour.split_planes(image, self.pixel_range)
        lines = self.chroma.on_numba(planes) if on_numba else self.chroma(planes)
        enlarged = self.network(luma, kernels)
        return colour.merge_lines(enlarged, lines, self.scale, self.pixel_range, self.chroma.clips).to(lr.dtype)

    def _check(self, lr: Tensor) -> None:
        if not isinstance(lr, Tensor):
            raise UsageError(f"expected a torch.Tensor, not {type(lr).__name__}")
        if lr.ndim != 4 or lr.shape[1] not in (1, 3) or lr.shape[2] == 0 or lr.shape[3] == 0:
            raise UsageError(f"expected shape (N, C, H, W) with 1 or 3 channels and pixels, not {tuple(lr.shape)}")
        if not lr.is_floating_point():
            raise UsageError(f"expected a float tensor in [0, {self.pixel_range:g}], not {lr.dtype}")
        if lr.device != self.device:
            raise UsageError(f"the input is on {lr.device} but the model is on {self.device}: move one with .to()")

    def extra_repr(self) -> str:
        return f"scale={self.scale}, pixel_range={self.pixel_range:g}, backend={self.backend!r}"


def accept_earlier_shapes(model: LSR) -> None:
    """Let a shipped model load a checkpoint from a release in which its name stood for a cascade of other sizes."""
    model.register_load_state_dict_pre_hook(_take_shape)


def _take_shape(model: LSR, checkpoint: StateDict, prefix: str, *_: Any) -> None:
    state = {name.removeprefix(prefix): tensor for name, tensor in checkpoint.items() if name.startswith(prefix)}
    try:
        arguments = _arguments_from(state)
    except (KeyError, ValueError, RuntimeError, LSRError):  # Loading reports what is missing or wrong.
        return
    require(arguments["scale"] == model.scale, f"the weights are for scale {arguments['scale']}, not {model.scale}")
    # A checkpoint of the present network alone leaves the chroma model as it is.
    fits = arguments in (model.arguments, {"family": model.network.family, **model.network.arguments})
    if not fits and arguments["family"] == model.network.family:
        was_unfrozen, device = model._unfrozen, model.device
        with torch.device(device):
            model._build(**arguments)
        model.card = Card()
        model.train(model.training)
        if was_unfrozen:
            model.unfreeze()


def require_model(model: object, caller: str) -> None:
    """Raise unless `model` is an `LSR`. This catches a model and a path that were given in the wrong order."""
    if not isinstance(model, LSR):
        raise UsageError(f"{caller} takes an LSR model and then a path, not {type(model).__name__}")
