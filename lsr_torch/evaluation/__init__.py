"""Scoring methods on sets of images, under the protocol of the super-resolution papers."""

from lsr_torch.evaluation.scoring import evaluate

__all__ = ["evaluate"]
