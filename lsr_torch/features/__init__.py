"""Filter banks and descriptors. Each is a frozen module that can be used alone."""

from lsr_torch.features.banks import ChannelPCA, Haar, Laws, Saab
from lsr_torch.features.hog import HOG

__all__ = ["HOG", "ChannelPCA", "Haar", "Laws", "Saab"]
