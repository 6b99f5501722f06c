"""The cascade: one linear filter, then stages of trees with linear leaves that each correct the estimate.

`reference` defines it, `operator` runs its kernels, and `network` holds its tensors.
"""

from lsr_torch.models.cascade.network import Cascade, Stage

__all__ = ["Cascade", "Stage"]
