"""Steps of gradient descent for stacks of small matrices, and for the leaves of trees.

Pixels and their filter responses are strongly correlated, so both kinds take Adam's steps in decorrelated axes.
"""

import torch
from torch import Tensor

# Adam's shares of the running mean and mean square that each step replaces.
NEW_MEAN, NEW_SQUARE = 0.1, 0.01
TINY = 1e-24
_STEPS_BETWEEN_AXES = 20
# Leaves take the steps of their ancestors at every second level down to this one.
_DEEPEST_ANCESTOR = 6
# The most that whitening may enlarge a direction.
_LARGEST_GAIN = 30


def unbiased(step: int) -> float:
    """Adam's factor on the mean over the root mean square, which both start at zero. Steps count from 1."""
    return (1 - (1 - NEW_SQUARE) ** step) ** 0.5 / (1 - (1 - NEW_MEAN) ** step)


class Soap:
    """Adam in the principal axes of the gradients' rows and columns (Vyas et al., "SOAP", 2024), for a stack."""

    def __init__(self, stack: Tensor) -> None:
        self.state = {"mean": torch.zeros_like(stack), "square": torch.zeros_like(stack)}
        for side, size in zip(("left", "right"), stack.shape[1:], strict=True):
            self.state[side] = stack.new_zeros(len(stack), size, size)
            self.state[f"{side} axes"] = torch.eye(size, device=stack.device).repeat(len(stack), 1, 1)

    def direction(self, gradient: Tensor, step: int) -> Tensor:
        state = self.state
        state["mean"].lerp_(gradient, NEW_MEAN)
        state["left"].lerp_(gradient @ gradient.mT, NEW_SQUARE)
        state["right"].lerp_(gradient.mT @ gradient, NEW_SQUARE)
        if step % _STEPS_BETWEEN_AXES == 0 or step.bit_count() == 1:
            left, right = (torch.linalg.eigh(state[side].double())[1].float() for side in ("left", "right"))
            turned = (
                (left.mT @ state["left axes"]).square() @ state["square"] @ (state["right axes"].mT @ right).square()
            )
            for name, value in {"square": turned, "left axes": left, "right axes": right}.items():
                state[name].copy_(value)
        left, right = state["left axes"], state["right axes"]
        root = state["square"].lerp_((left.mT @ gradient @ right).square(), NEW_SQUARE).sqrt()
        root += 1e-4 * root.mean((1, 2), keepdim=True) + TINY
        return left @ ((left.mT @ state["mean"] @ right) / root) @ right.mT * unbiased(step)


def whiteners(moments: Tensor) -> Tensor:
    """The symmetric matrices that give inputs with these second moments the same size in every direction."""
    variances, axes = torch.linalg.eigh(moments.double())
    sizes = variances.clamp(min=TINY).sqrt()
    return (axes * (sizes.mean(-1, keepdim=True) / sizes).clamp(max=_LARGEST_GAIN)[..., None, :] @ axes.mT).float()


def moving_levels(depth: int) -> list[int]:
    """The levels of a tree whose nodes take steps."""
    return [*range(0, min(_DEEPEST_ANCESTOR + 1, depth), 2), depth]


def step_leaves(
    leaves: Tensor, gradient: Tensor, whitener: Tensor, means: Tensor, squares: Tensor, rate: float
) -> None:
    """Move (trees, leaves, inputs, outputs) by the sum of their own and their ancestors' Adam steps.

    A node's gradient is the sum of those below it, so a rare leaf learns from its neighbours. `means` and `squares`
    hold the nodes of the `moving_levels` one after another, each with one mean square for its whole matrix.
    """
    whitened, total = whitener @ gradient, torch.zeros_like(leaves)
    counts = [2**level for level in moving_levels(leaves.shape[1].bit_length() - 1)]
    for count, mean, square in zip(counts, means.split(counts, 1), squares.split(counts, 1), strict=True):
        summed = whitened.unflatten(1, (count, -1)).sum(2)
        mean.lerp_(summed, NEW_MEAN)
        square.lerp_(summed.square().mean((2, 3)), NEW_SQUARE)
        total.unflatten(1, (count, -1)).add_((mean * (square + TINY).rsqrt()[..., None, None])[:, :, None])
    leaves -= whitener @ total * rate
