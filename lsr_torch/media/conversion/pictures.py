"""Fitting a picture to a format, and saying what that loses."""

import io
from dataclasses import replace
from itertools import groupby

import numpy as np
from PIL import Image

from lsr_torch.media import light
from lsr_torch.media.alpha import straighten
from lsr_torch.media.conversion.metadata import fit_metadata
from lsr_torch.media.formats import AVIF, DDS, EXR, GIF, HEIC, JPEG, PNM, Format
from lsr_torch.media.levels import Levels, display_levels, full_scale
from lsr_torch.media.picture import Frame, Picture, Space

_HEIC_WHITE = 2**10 - 1  # Few decoders take 12 bits.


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


def _change_type(frame: Frame, dtype: np.dtype, levels: Levels, white: int | None = None) -> Frame:
    """Convert to `dtype`, mapping `levels` to its whole range, or to the range up to `white`."""
    parts = [levels.normalise(frame.colour)]
    if frame.alpha is not None:
        parts.append(full_scale(frame.alpha.dtype, frame.white).normalise(frame.alpha))
    parts.append(levels.normalise(frame.pixels[..., frame.first_band :]))
    values = np.nan_to_num(np.dstack(parts), copy=False).clip(0, 1)
    pixels = full_scale(dtype, white).restore(values, dtype)
    return replace(frame, pixels=pixels, white=white, metadata=replace(frame.metadata, no_data=None))


def _with_colour(frame: Frame, colour: np.ndarray) -> Frame:
    """Replace the colour channels by RGB, which the old profile no longer describes."""
    pixels = np.dstack([colour, frame.pixels[..., frame.space.value :]])
    return replace(frame, pixels=pixels, space=Space.RGB, metadata=replace(frame.metadata, icc=b""))


def _over_white(frame: Frame, alpha: np.ndarray) -> Frame:
    scale = full_scale(alpha.dtype, frame.white)
    opacity = scale.normalise(alpha)
    paper = 0 if frame.space is Space.CMYK else 1
    flat = scale.normalise(frame.colour) * (1 if frame.premultiplied else opacity) + paper * (1 - opacity)
    return replace(frame, pixels=scale.restore(flat, alpha.dtype), has_alpha=False)


def _type_of(frame: Frame) -> np.dtype:
    return frame.pixels.dtype


def _nearest_type(frame: Frame, types: tuple[str, ...]) -> np.dtype:
    dtype = frame.pixels.dtype
    if dtype.kind == "b" and "uint8" in types and (frame.first_band > 1 or "bool" not in types):
        return np.dtype(np.uint8)
    floats = [name for name in types if name.startswith("float") and dtype.kind == "f"]
    return dtype if dtype.name in types else np.dtype((floats or types)[-1])


class _Fitting:
    """The steps that fit frames to one format. Each records what it gives up."""

    def __init__(self, kind: Format, source: Format) -> None:
        self.kind, self.source = kind, source
        self.losses: list[str] = []

    def lose(self, what: str, outcome: str = "it is left out") -> None:
        self.losses.append(f"{self.kind.name} cannot hold {what}, so {outcome}")

    def fit_sequence(self, picture: Picture) -> Picture:
        count, animated = len(picture.frames), picture.plays is not None
        holds_pages = self.kind.can_hold("pages") or (self.kind is self.source and self.kind in (JPEG, DDS))
        if animated and self.kind.can_hold("animation"):
            return picture
        if count > 1 and not holds_pages:
            self.lose("an animation" if animated else "pages", f"only the first of {count} is kept")
            return Picture(picture.frames[:1])
        if count > 1 and animated:
            self.lose("timing", "the frames become pages")
        return Picture(picture.frames)

    def fit_light(self, frame: Frame) -> Frame:
        """Go between linear light and display values. Floats that do not say which they are stay as they are."""
        if frame.premultiplied and self.kind is not EXR and self.kind.can_hold("alpha"):
            frame = straighten(frame)
        if frame.metadata.linear and not self.kind.can_hold("light"):
            if (frame.colour > 1).any():
                self.lose("light above 1", "it becomes white")
            if frame.metadata.icc:
                self.lose("a profile for linear light")
            return light.for_display(replace(frame, metadata=replace(frame.metadata, icc=b"")))
        if self.kind.can_hold("only-light") and frame.pixels.dtype.kind != "f":
            return light.as_light(_change_type(frame, np.dtype(np.float32), display_levels([frame])))
        return frame

    def fit_type(self, frames: list[Frame]) -> list[Frame]:
        first = frames[0]
        dtype, white = first.pixels.dtype, first.white
        if self.kind.types is None:
            # A reader of the new file could not know the white that the old one stated.
            return [_change_type(frame, dtype, Levels(0, white)) for frame in frames] if white else frames
        if self.kind is self.source is EXR or self._holds_depth(frames):
            return frames
        new, new_white = _nearest_type(first, self.kind.types), None
        if self.kind is HEIC and dtype.itemsize > 1:
            new, new_white = np.dtype(np.uint16), _HEIC_WHITE
        elif white is None and all(frame.pixels.dtype == new for frame in frames):
            return frames
        if new.kind == dtype.kind == "f":
            if new.itemsize < dtype.itemsize:
                self.lose(f"{dtype} samples", f"they become {new}")
            return [replace(frame, pixels=frame.pixels.astype(new)) for frame in frames]
        return [
            fitted for _, alike in groupby(frames, _type_of) for fitted in self._rescale(list(alike), new, new_white)
        ]

    def _rescale(self, frames: list[Frame], new: np.dtype, white: int | None) -> list[Frame]:
        dtype, levels = frames[0].pixels.dtype, display_levels(frames)
        if (new != dtype or white) and dtype not in (np.bool_, np.uint8):
            target = f"{white.bit_length()} bits" if white else new
            self.lose(f"{dtype} samples", f"{levels.low:g} to {levels.high:g} becomes the whole range of {target}")
        if any(frame.metadata.no_data is not None for frame in frames):
            self.lose("the no-data value")
        return [_change_type(frame, new, levels, white) for frame in frames]

    def _holds_depth(self, frames: list[Frame]) -> bool:
        """Whether the format can state the frames' white, as it can for 10 bits in 16."""
        is_still = len(frames) == 1 or self.kind.can_hold("pages")
        whites = [2**bits - 1 for bits in self.kind.depths]
        return is_still and all(frame.white in whites or (frame.white and self.kind is PNM) for frame in frames)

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
        # The AVIF encoder for more than 8 bits takes a colour tag and nothing else.
        kind = replace(self.kind, holds="cicp") if self.kind is AVIF and frame.white else self.kind
        metadata, losses = fit_metadata(frame.metadata, frame.size, kind, self.source)
        self.losses += losses
        return replace(frame, metadata=metadata)


def fit_to_format(picture: Picture, kind: Format, source: Format) -> tuple[Picture, list[str]]:
    """Return what `kind` can hold of a picture read from `source`, and a sentence on each thing that it cannot."""
    fitting = _Fitting(kind, source)
    picture = fitting.fit_sequence(picture)
    frames = [fitting.fit_light(fitting.fit_inks(fitting.fit_bands(frame))) for frame in picture.frames]
    frames = fitting.fit_type(frames)
    frames = [fitting.fit_metadata(fitting.fit_channels(frame)) for frame in frames]
    return Picture(frames, picture.plays), list(dict.fromkeys(fitting.losses))
