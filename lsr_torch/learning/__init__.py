"""Fitting from sums, so that data can be streamed: covariances, RFT, K-means, ridge regression and boosting."""

from lsr_torch.learning.kmeans import KMeans
from lsr_torch.learning.moments import Moments
from lsr_torch.learning.rft import RFT, elbow

__all__ = ["RFT", "KMeans", "Moments", "elbow"]
