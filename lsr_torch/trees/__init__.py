"""Decision trees as tensors."""

from lsr_torch.trees.forest import Forest
from lsr_torch.trees.from_xgboost import forest_from_xgboost

__all__ = ["Forest", "forest_from_xgboost"]
