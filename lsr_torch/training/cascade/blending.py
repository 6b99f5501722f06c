"""Interpolating between the weights of a cascade and those of its tuned copy."""

import torch

from lsr_torch.models.cascade import Cascade
from lsr_torch.stages.spec import CARRY_WINDOW
from lsr_torch.training.cascade.tuning.carry import set_carry_scale


def blend(start: Cascade, tuned: Cascade, share: float) -> Cascade:
    """Move each weight of `start` this share of the way to its value in `tuned`, which has the same shape."""
    blended = start.rebuilt({}, int16=False)
    _match_carry(blended, tuned)
    first, last = ([s.forest.leaves[0] * s.steps[:, None] for s in cascade.stages] for cascade in (start, tuned))
    ends = tuned.state_dict()
    for name, own in blended.state_dict().items():
        if name.startswith(("start.", "stages.")):
            between = own.float().lerp(ends[name].float(), share)
            own.copy_(between if own.is_floating_point() else between.round())
    for stage, before, after in zip(blended.stages, first, last, strict=True):
        # The two have different quantisation steps, so their int8 values cannot be mixed.
        stage.set_leaves(before.lerp(after, share))
    if blended.spec.carry:
        set_carry_scale(blended)
    return blended.rebuilt({}, int16=tuned.spec.int16)


def _match_carry(network: Cascade, tuned: Cascade) -> None:
    """Rescale the carry planes of `network` to match those that tuning left in `tuned`, without changing its output."""
    size = CARRY_WINDOW**2
    for first in range(-network.spec.carry * size, 0, size):
        plane = slice(first, first + size or None)
        own, theirs = ([stage.decoder[:, plane] for stage in cascade.stages] for cascade in (network, tuned))
        is_read = any(bool(stage.basis[plane].any()) for stage in network.stages)
        gain = torch.cat(theirs).norm() / torch.cat(own).norm()
        for stage, written, wanted in zip(network.stages, own, theirs, strict=True):
            # A newly added plane holds only noise that nothing reads, so its decoder can be copied from the tuned
            # model.
            written.copy_(written * gain if is_read else wanted)
            stage.basis[plane] /= gain
