"""Reading and writing clips. PyAV is an extra, so only the modules that need it import it."""

from lsr_torch.media.video.containers import is_video, looks_like_clip, output_suffix

__all__ = ["is_video", "looks_like_clip", "output_suffix"]
