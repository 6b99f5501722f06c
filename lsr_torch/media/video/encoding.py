"""Choosing an encoder, its options and a layout that it takes."""

import logging
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import av

from lsr_torch.errors import UsageError
from lsr_torch.media.video.clip import GREY, Clip, Layout
from lsr_torch.media.video.containers import CONTAINERS, Container

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Codec:
    encoder: str
    containers: str  # Listed, because FFmpeg's MOV muxer claims codecs that it then refuses.
    options: dict[str, str] = field(default_factory=dict)
    default_crf: int | None = None
    crf_range: tuple[int, int] = (0, 51)
    needs_whole_chroma: bool = False  # It cannot subsample an odd side.
    keeps_grey: bool = False


# The presets are quick ones, since the slow ones cost many times what the model does.
CODECS = {
    "h264": Codec("libx264", "MP4 MOV MKV", {"preset": "veryfast"}, 18, needs_whole_chroma=True),
    "hevc": Codec(
        "libx265", "MP4 MOV MKV", {"preset": "veryfast", "x265-params": "log-level=none"}, 20, needs_whole_chroma=True
    ),
    "vp9": Codec("libvpx-vp9", "MP4 MKV WebM", {"deadline": "good", "cpu-used": "5", "row-mt": "1"}, 24, (0, 63)),
    "av1": Codec("libsvtav1", "MP4 MKV WebM", {"preset": "10"}, 26, (1, 63)),
    "prores": Codec("prores_ks", "MOV MKV"),
    "ffv1": Codec("ffv1", "MP4 MKV", {"level": "3", "g": "1"}, keeps_grey=True),
}
_ALIASES = {"h265": "hevc"} | {codec.encoder: name for name, codec in CODECS.items()}


@dataclass(frozen=True)
class Encoding:
    container: Container
    encoder: str
    options: dict[str, str]
    layout: Layout


def _container(target: Path) -> Container:
    if target.suffix.lower() not in CONTAINERS:
        raise UsageError(f"{target}: a clip's name must end in one of {', '.join(CONTAINERS)}")
    return CONTAINERS[target.suffix.lower()]


def _codec(name: str, container: Container, target: Path) -> Codec:
    if (codec := CODECS.get(_ALIASES.get(name.lower(), name.lower()))) is None:
        raise UsageError(f"unknown codec {name!r}: use one of {', '.join(CODECS)}")
    if codec.encoder not in av.codecs_available:
        raise UsageError(f"this build of PyAV has no {codec.encoder} encoder: choose another codec")
    if container.name not in codec.containers.split():
        raise UsageError(f"{target}: {container.name} cannot hold {name}; write an .mkv, or choose another codec")
    return codec


def _quality(name: str, codec: Codec, crf: float | None) -> dict[str, str]:
    if codec.default_crf is None:
        if crf is not None:
            raise UsageError(f"{name} takes no crf")
        return {}
    least, most = codec.crf_range
    if crf is not None and not (least <= crf <= most and crf == int(crf)):
        raise UsageError(f"the crf of {name} is a whole number from {least} to {most}, not {crf:g}")
    return {"crf": str(codec.default_crf if crf is None else int(crf))}


def _layout(clip: Clip, codec: Codec, wanted_chroma: str) -> Layout:
    """The layout that the encoder takes with the nearest depth, and then the nearest chroma."""
    taken = {pixels.name for pixels in av.Codec(codec.encoder, "w").video_formats or ()}
    bits = clip.layout.bits
    depths = [*range(bits, 17), *range(bits - 1, 7, -1)]
    chromas = [wanted_chroma, "420", "444"] if wanted_chroma == GREY else [wanted_chroma, "422", "444", "420"]
    layouts = (replace(clip.layout, chroma=chroma, bits=depth) for depth in depths for chroma in chromas)
    return next(
        layout
        for layout in layouts
        if layout.pixel_format in taken
        and (layout.chroma != GREY or codec.keeps_grey)
        and not (codec.needs_whole_chroma and any(map(int.__mod__, clip.size, layout.steps)))
    )


def choose_encoding(target: Path, clip: Clip, codec_name: str | None, crf: float | None) -> Encoding:
    """Settle how to write `clip`. With no codec named, it is what ordinary players open, in 4:2:0."""
    container = _container(target)
    name = codec_name or (container.deep_video if clip.layout.bits > 8 else container.video)
    codec = _codec(name, container, target)
    options = codec.options | _quality(name, codec, crf)
    wanted_chroma = clip.layout.chroma if codec_name else "420"
    layout = _layout(clip, codec, wanted_chroma)
    if layout.bits < clip.layout.bits:
        log.warning(
            "%s: %s holds %d of the clip's %d bits; ffv1 keeps all", target, name, layout.bits, clip.layout.bits
        )
    if codec.needs_whole_chroma and wanted_chroma == "420" != layout.chroma:
        log.warning("%s: %s cannot hold an odd side in 4:2:0, so not every player will open it", target, name)
    os.environ.setdefault("SVT_LOG", "1")  # The AV1 encoder prints pages otherwise, and has no option for it.
    return Encoding(container, codec.encoder, options | {"chroma_sample_location": layout.siting}, layout)
