"""Steps of gradient descent for stacks of small matrices, and for the leaves of trees.

Pixels and their filter responses are strongly correlated, so both kinds take Adam's steps in decorrelated axes.
"""

from functools import partial

import torch
from torch import Tensor

# Adam's 1 - beta1 and 1 - beta2: the weights of the newest gradient in the running mean and mean square.
NEW_MEAN, NEW_SQUARE = 0.1, 0.01
TINY = 1e-24
_STEPS_BETWEEN_AXES = 20
# A leaf also takes the updates of its ancestors, at every second level down to this one.
_DEEPEST_ANCESTOR = 6
# The most that whitening may enlarge a direction.
_LARGEST_GAIN = 30


def bias_correction(step: int) -> float:
    """Return Adam's bias correction, for a running mean and mean square that start at zero. Steps count from 1."""
    return (1 - (1 - NEW_SQUARE) ** step) ** 0.5 / (1 - (1 - NEW_MEAN) ** step)


def finds_axes(step: int) -> bool:
    """Whether `Soap` looks for new axes at this step."""
    return step % _STEPS_BETWEEN_AXES == 0 or step.bit_count() == 1


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Decompose in float64 on the host.

    A GPU gains nothing on such small matrices, and the host would wait for it too.
    """
    return torch.linalg.eigh(matrices.cpu().double())


class Soap:
    """Adam in the principal axes of the gradients' rows and columns (Vyas et al., "SOAP", 2024), for a stack."""

    def __init__(self, stack: Tensor) -> None:
        self.state = {"mean": torch.zeros_like(stack), "square": torch.zeros_like(stack)}
        for side, size in zip(("left", "right"), stack.shape[1:], strict=True):
            self.state[side] = stack.new_zeros(len(stack), size, size)
            self.state[f"{side} axes"] = torch.eye(size, device=stack.device).repeat(len(stack), 1, 1)

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        return self.biased_direction(gradient, finds_axes(step)) * bias_correction(step)

    def biased_direction(self, gradient: Tensor, new_axes: bool) -> Tensor:
        """Return the direction before bias correction.

        Without `new_axes`, the host never waits, so a graph can replay it.
        """
        state = self.state
        state["mean"].lerp_(gradient, NEW_MEAN)
        state["left"].lerp_(gradient @ gradient.mT, NEW_SQUARE)
        state["right"].lerp_(gradient.mT @ gradient, NEW_SQUARE)
        if new_axes:
            left, right = (_eigh(state[side])[1].to(gradient) for side in ("left", "right"))
            turned = (
                (left.mT @ state["left axes"]).square() @ state["square"] @ (state["right axes"].mT @ right).square()
            )
            for name, value in {"square": turned, "left axes": left, "right axes": right}.items():
                state[name].copy_(value)
        left, right = state["left axes"], state["right axes"]
        root = state["square"].lerp_((left.mT @ gradient @ right).square(), NEW_SQUARE).sqrt()
        root += 1e-4 * root.mean((1, 2), keepdim=True) + TINY
        return left @ ((left.mT @ state["mean"] @ right) / root) @ right.mT


def whiteners(moments: Tensor) -> Tensor:
    """The symmetric matrices that give inputs with these second moments the same size in every direction."""
    variances, axes = _eigh(moments)
    sizes = variances.clamp(min=TINY).sqrt()
    gains = (sizes.mean(-1, keepdim=True) / sizes).clamp(max=_LARGEST_GAIN)
    return (axes * gains[..., None, :] @ axes.mT).to(moments)


def moving_levels(depth: int) -> list[int]:
    """The levels of a tree whose nodes take steps."""
    return [*range(0, min(_DEEPEST_ANCESTOR + 1, depth), 2), depth]


def step_leaves(
    leaves: Tensor, gradient: Tensor, whitener: Tensor, means: Tensor, squares: Tensor, rate: Tensor
) -> None:
    """Move (stages, trees, leaves, inputs, outputs) by the sum of their own and their ancestors' Adam steps.

    A node's gradient is the sum of those below it, so a rare leaf learns from its neighbours. `means` and `squares`
    hold the nodes of the `moving_levels` one after another, each with one mean square for its whole matrix. Each stage
    has its own `whitener`.
    """
    whiten = partial(torch.einsum, "sij,stljk->stlik", whitener)
    whitened, counts = whiten(gradient), [2**level for level in moving_levels(leaves.shape[2].bit_length() - 1)]
    summed = torch.cat([*(whitened.unflatten(2, (count, -1)).sum(3) for count in counts[:-1]), whitened], 2)
    means.lerp_(summed, NEW_MEAN)
    squares.lerp_(summed.square().mean((3, 4)), NEW_SQUARE)
    *ancestors, total = (means * (squares + TINY).rsqrt()[..., None, None]).split(counts, 2)
    for steps in ancestors:
        total.unflatten(2, (steps.shape[2], -1)).add_(steps[:, :, :, None])
    leaves.addcmul_(whiten(total), rate, value=-1)
