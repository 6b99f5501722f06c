"""The paper's model: trees predict the residual between the ILR image and the truth, a pixel at a time.

`reference` defines a branch, `operator` runs its kernels, and `network` joins the branches.
"""

from lsr_torch.models.paper.network import LANCZOS_RADIUS, Branch, PaperNetwork, padded_ilr
from lsr_torch.models.paper.reference import MAX_CLUSTERS

__all__ = ["LANCZOS_RADIUS", "MAX_CLUSTERS", "Branch", "PaperNetwork", "padded_ilr"]
