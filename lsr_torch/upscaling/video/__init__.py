"""Enlarging clips. PyAV is imported only when one is opened."""

from lsr_torch.upscaling.video.clips import UpscaledFrame, upscale_frames, upscale_video, video_size

__all__ = ["UpscaledFrame", "upscale_frames", "upscale_video", "video_size"]
