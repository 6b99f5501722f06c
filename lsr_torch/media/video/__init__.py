"""Reading and writing clips. PyAV is an extra, so only the modules that need it import it."""

from lsr_torch.media.video.containers import output_suffix
from lsr_torch.media.video.sources import is_video, looks_like_clip

__all__ = ["is_video", "looks_like_clip", "output_suffix"]
