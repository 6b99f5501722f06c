"""Fitting a picture to a format, and saying what that loses."""

import io
from dataclasses import replace

import numpy as np
from PIL import Image

from lsr_torch.media import exif
from lsr_torch.media.formats import AVIF, GIF, JPEG, PNM, Format
from lsr_torch.media.levels import Levels, display_levels, full_scale
from lsr_torch.media.metadata import Metadata
from lsr_torch.media.picture import Frame, Picture, Space

_SRGB_GAMMA = 45_455  # in a PNG's units
_AVIF_WHITES = (2**10 - 1, 2**12 - 1)


def cmyk_to_rgb(frame: Frame) -> Frame:
    """Convert to 8-bit RGB, through the colour profile if there is a usable one."""
    from PIL import ImageCms

    if frame.pixels.dtype != np.uint8:
        frame = _change_type(frame, np.dtype(np.uint8), full_scale(frame.pixels.dtype))
    image = Image.frombytes("CMYK", frame.size[::-1], frame.colour.tobytes())
    profile = io.BytesIO(frame.metadata.icc)
    try:
        converted = ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB"), outputMode="RGB")
    except ImageCms.PyCMSError:
        converted = image.convert("RGB")
    return _with_colour(frame, np.asarray(converted))


def _change_type(frame: Frame, dtype: np.dtype, levels: Levels) -> Frame:
    """Spread `levels` over the whole of another type. The frame loses its further bands."""
    parts = [levels.normalise(frame.colour)]
    if frame.alpha is not None:
        parts.append(full_scale(frame.alpha.dtype, frame.white).normalise(frame.alpha))
    values = np.nan_to_num(np.dstack(parts), copy=False).clip(0, 1)
    pixels = full_scale(dtype).restore(values, dtype)
    return replace(frame, pixels=pixels, white=None, metadata=replace(frame.metadata, no_data=None))


def _with_colour(frame: Frame, colour: np.ndarray) -> Frame:
    """Replace the colour channels by RGB, which the old profile no longer describes."""
    pixels = np.dstack([colour, frame.pixels[..., frame.space.value :]])
    return replace(frame, pixels=pixels, space=Space.RGB, metadata=replace(frame.metadata, icc=b""))


def _over_white(frame: Frame, alpha: np.ndarray) -> Frame:
    scale = full_scale(alpha.dtype, frame.white)
    opacity = scale.normalise(alpha)
    paper = 0 if frame.space is Space.CMYK else 1
    flat = scale.normalise(frame.colour) * opacity + paper * (1 - opacity)
    return replace(frame, pixels=scale.restore(flat, alpha.dtype), has_alpha=False)


class _Fitting:
    """The steps that fit frames to one format. Each records what it gives up."""

    def __init__(self, kind: Format, source: Format) -> None:
        self.kind, self.source = kind, source
        self.losses: list[str] = []

    def lose(self, what: str, outcome: str = "it is left out") -> None:
        self.losses.append(f"{self.kind.name} cannot hold {what}, so {outcome}")

    def fit_sequence(self, picture: Picture) -> Picture:
        count, animated = len(picture.frames), picture.plays is not None
        holds_pages = self.kind.can_hold("pages") or self.kind is self.source is JPEG
        if animated and self.kind.can_hold("animation"):
            return picture
        if count > 1 and not holds_pages:
            self.lose("an animation" if animated else "pages", f"only the first of {count} is kept")
            return Picture(picture.frames[:1])
        if count > 1 and animated:
            self.lose("timing", "the frames become pages")
        return Picture(picture.frames)

    def fit_type(self, frames: list[Frame]) -> list[Frame]:
        first = frames[0]
        dtype, white = first.pixels.dtype, first.white
        if self.kind.types is None:
            # A reader of the new file could not know the white that the old one stated.
            return [_change_type(frame, dtype, Levels(0, white)) for frame in frames] if white else frames
        if self._is_deep_avif(frames):
            return frames
        if dtype.kind == "b" and (first.first_band > 1 or self.kind.types == ("uint8",)):
            new = np.dtype(np.uint8)
        elif dtype.name not in self.kind.types:
            new = np.dtype(self.kind.types[-1])
        else:
            new = dtype
        if new == dtype and (white is None or self.kind is PNM):
            return frames
        if new.kind == dtype.kind == "f":
            self.lose(f"{dtype} samples", f"they become {new}")
            return [replace(frame, pixels=frame.pixels.astype(new)) for frame in frames]
        levels = display_levels(frames)
        if new != dtype and dtype not in (np.bool_, np.uint8):
            self.lose(f"{dtype} samples", f"{levels.low:g} to {levels.high:g} becomes the whole range of {new}")
        return [_change_type(frame, new, levels) for frame in frames]

    def _is_deep_avif(self, frames: list[Frame]) -> bool:
        return self.kind is AVIF and len(frames) == 1 and frames[0].white in _AVIF_WHITES

    def fit_bands(self, frame: Frame) -> Frame:
        if frame.pixels.shape[2] == frame.first_band or self.kind.can_hold("bands"):
            return frame
        self.lose("further bands", f"only the first {frame.first_band} of {frame.pixels.shape[2]} are kept")
        return replace(frame, pixels=frame.pixels[..., : frame.first_band])

    def fit_inks(self, frame: Frame) -> Frame:
        if frame.space is not Space.CMYK or self.kind.can_hold("cmyk"):
            return frame
        self.lose("CMYK", "it becomes 8-bit RGB")
        return cmyk_to_rgb(frame)

    def fit_channels(self, frame: Frame) -> Frame:
        if (alpha := frame.alpha) is not None:
            opaque = alpha == full_scale(alpha.dtype, frame.white).high
            if not self.kind.can_hold("alpha"):
                if not opaque.all():
                    self.lose("transparency (alpha)", "the picture is laid on white")
                frame = _over_white(frame, alpha)
            elif self.kind is GIF and not (opaque | (alpha == 0)).all():
                self.lose("partial transparency (alpha)", "each pixel becomes clear or opaque")
        if frame.space is Space.GREY and not self.kind.can_hold("grey-alpha" if frame.has_alpha else "grey"):
            self.lose("a grey channel" + " with alpha" * frame.has_alpha, "it is stored as RGB")
            if frame.metadata.icc:
                self.lose("a grey ICC profile")
            return _with_colour(frame, frame.colour.repeat(3, axis=2))
        if self.kind is GIF and self.source is not GIF and frame.space is Space.RGB:
            self.lose("full colour", "each frame gets a palette")
        return frame

    def fit_metadata(self, frame: Frame) -> Frame:
        metadata = frame.metadata
        self.losses += [f"{what} is left out" for what in metadata.unread]
        # The AVIF encoder for more than 8 bits takes a colour tag and nothing else.
        kind = replace(self.kind, holds="cicp") if self._is_deep_avif([frame]) else self.kind
        for feature, what, present in (
            ("icc", "the ICC profile", metadata.icc),
            ("exif", "EXIF", metadata.exif),
            ("xmp", "XMP", metadata.xmp),
            ("iptc", "IPTC", metadata.iptc),
            ("dpi", "DPI", metadata.dpi),
            ("cicp", "the HDR or wide-gamut colour tag", metadata.cicp),
            ("gamma", "gamma", _has_own_gamma(metadata)),
        ):
            if present and not kind.can_hold(feature):
                self.losses.append(f"{what} is left out of this {self.kind.name} file, which has no place for it")
        limit = self.kind.max_metadata_bytes
        if len(exif.serialise(metadata.exif)) > limit:
            self.lose("so much EXIF")
            metadata = replace(metadata, exif={})
        for name in ("xmp", "iptc", "comment"):
            if len(getattr(metadata, name)) > limit:
                self.lose(f"so long a block of {name}")
                metadata = replace(metadata, **{name: b""})  # type: ignore[arg-type]
        return replace(frame, metadata=metadata)


def _has_own_gamma(metadata: Metadata) -> bool:
    gammas = [int.from_bytes(data) for name, data in metadata.png_chunks if name == b"gAMA"]
    return not metadata.icc and any(abs(gamma - _SRGB_GAMMA) > 100 for gamma in gammas)


def fit_to_format(picture: Picture, kind: Format, source: Format) -> tuple[Picture, list[str]]:
    """Return what `kind` can hold of a picture read from `source`, and a sentence on each thing that it cannot."""
    fitting = _Fitting(kind, source)
    picture = fitting.fit_sequence(picture)
    frames = fitting.fit_type([fitting.fit_inks(fitting.fit_bands(frame)) for frame in picture.frames])
    frames = [fitting.fit_metadata(fitting.fit_channels(frame)) for frame in frames]
    return Picture(frames, picture.plays), list(dict.fromkeys(fitting.losses))
