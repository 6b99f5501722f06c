"""Choosing an encoder, its options and a layout that it takes."""

import logging
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import av

from lsr_torch.errors import UsageError
from lsr_torch.media.picture import Size
from lsr_torch.media.video import hdr
from lsr_torch.media.video.clip import GREY, Clip, Hdr, Layout
from lsr_torch.media.video.containers import CONTAINERS, Y4M_SUFFIX, Container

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
    alpha_chromas: tuple[str, ...] = ()  # Listed, because encoders claim formats with alpha that they then refuse.
    hdr_options: Callable[[Hdr], dict[str, str]] | None = None


# The presets are quick ones, since the slow ones cost many times what the model does.
CODECS = {
    "h264": Codec(
        "libx264", "MP4 MOV MKV", {"preset": "veryfast"}, 18, needs_whole_chroma=True, hdr_options=hdr.x264_options
    ),
    "hevc": Codec(
        "libx265",
        "MP4 MOV MKV",
        {"preset": "veryfast", "x265-params": "log-level=none:info=0"},
        20,
        needs_whole_chroma=True,
        hdr_options=hdr.x265_options,
    ),
    "vp9": Codec(
        "libvpx-vp9",
        "MP4 MKV WebM",
        {"deadline": "good", "cpu-used": "5", "row-mt": "1"},
        24,
        (0, 63),
        alpha_chromas=("420",),
    ),
    "av1": Codec("libsvtav1", "MP4 MKV WebM", {"preset": "10"}, 26, (1, 63), hdr_options=hdr.svt_av1_options),
    "prores": Codec("prores_ks", "MOV MKV", alpha_chromas=("444",)),
    "ffv1": Codec("ffv1", "MP4 MKV", {"level": "3", "g": "1"}, keeps_grey=True, alpha_chromas=("420", "422", "444")),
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
        raise UsageError(f"{target}: a clip's name must end in one of {', '.join([*CONTAINERS, Y4M_SUFFIX])}")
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


def _has_partial_chroma(size: Size, layout: Layout) -> bool:
    return any(map(int.__mod__, size, layout.subsampling))


def _layout(clip: Clip, codec: Codec, wanted_chroma: str, alpha: bool) -> Layout:
    """The layout that the encoder takes with the nearest depth, and then the nearest chroma."""
    taken = {pixels.name for pixels in av.Codec(codec.encoder, "w").video_formats or ()}
    bits = clip.layout.bits
    depths = [*range(bits, 17), *range(bits - 1, 7, -1)]
    chromas = [wanted_chroma, "420", "444"] if wanted_chroma == GREY else [wanted_chroma, "422", "444", "420"]
    layouts = (replace(clip.layout, chroma=chroma, bits=depth, alpha=alpha) for depth in depths for chroma in chromas)
    return next(
        layout
        for layout in layouts
        if layout.pixel_format in taken
        and (layout.chroma != GREY or codec.keeps_grey)
        and (layout.chroma in codec.alpha_chromas or not alpha)
        and not (codec.needs_whole_chroma and _has_partial_chroma(clip.size, layout))
    )


def _default_codec(clip: Clip, container: Container, crf: float | None) -> str:
    # A crf asks for a codec that takes one.
    if clip.layout.alpha and (crf is None or CODECS[container.alpha_video].default_crf):
        return container.alpha_video
    return container.deep_video if clip.layout.bits > 8 or clip.hdr else container.video


def _losses(clip: Clip, layout: Layout, name: str, codec: Codec) -> Iterator[str]:
    if layout.bits < clip.layout.bits:
        yield f"{name} holds {layout.bits} of the clip's {clip.layout.bits} bits; ffv1 keeps all"
    if clip.layout.alpha and not layout.alpha:
        yield f"alpha is left out of {name}; prores and ffv1 keep it, and so does vp9 in WebM or MKV"
    if clip.hdr and not codec.hdr_options:
        yield f"the HDR mastering and light-level metadata are left out of {name}; hevc, h264 and av1 keep them"


def choose_encoding(target: Path, clip: Clip, codec_name: str | None, crf: float | None) -> Encoding:
    """Settle how to write `clip`. With no codec named, it is one that keeps alpha, or else plays anywhere, in 4:2:0."""
    container = _container(target)
    name = codec_name or _default_codec(clip, container, crf)
    codec = _codec(name, container, target)
    options = codec.options | _quality(name, codec, crf)
    if clip.hdr and codec.hdr_options:
        for key, value in codec.hdr_options(clip.hdr).items():
            options[key] = ":".join(filter(None, (options.get(key), value)))
    # VP9's alpha travels beside its frames, where only Matroska has a place for it.
    alpha = clip.layout.alpha and bool(codec.alpha_chromas) and (container.is_matroska or codec is not CODECS["vp9"])
    wanted_chroma = clip.layout.chroma if codec_name or alpha else "420"
    layout = _layout(clip, codec, wanted_chroma, alpha)
    if codec is CODECS["ffv1"] and max(layout.subsampling) > 2 and _has_partial_chroma(clip.size, layout):
        options["level"] = "1"  # Level 3 codes slices, which can miss the last chroma samples of 4:1:1 and 4:1:0.
    for loss in _losses(clip, layout, name, codec):
        log.warning("%s: %s", target, loss)
    if codec.needs_whole_chroma and wanted_chroma == "420" != layout.chroma:
        log.warning("%s: %s cannot hold an odd side in 4:2:0, so not every player will open it", target, name)
    if alpha and not codec_name and container.muxer == "mp4":
        log.warning("%s: only ffv1 keeps alpha in MP4, and few players open it; a .mov or .webm suits more", target)
    os.environ.setdefault("SVT_LOG", "1")  # The AV1 encoder prints pages otherwise, and has no option for it.
    return Encoding(container, codec.encoder, options | {"chroma_sample_location": layout.siting}, layout)
