"""The colours, fonts and sizes that the parts of one window share."""

from colorsys import hls_to_rgb
from random import Random

from lsr_torch.training.rendering.canvas import BLACK, WHITE, Canvas, Colour
from lsr_torch.training.rendering.fonts import Fonts
from lsr_torch.training.rendering.words import Words


def mix(one: Colour, other: Colour, share: float) -> Colour:
    return tuple(a + (b - a) * share for a, b in zip(one, other, strict=True))


def readable_on(colour: Colour) -> Colour:
    return BLACK if 0.3 * colour[0] + 0.6 * colour[1] + 0.1 * colour[2] > 0.6 else WHITE


class Style:
    def __init__(self, random: Random, fonts: Fonts) -> None:
        self.random, self.fonts = random, fonts
        self.dark = self.chance(0.4)
        tint = random.choice([0, random.uniform(0, 0.3), random.uniform(0, 0.7)])
        lightness = random.uniform(0.03, 0.24) if self.dark else random.uniform(0.85, 1)
        self.paper = hls_to_rgb(random.random(), lightness, tint)
        if self.chance(0.15 if self.dark else 0.5):
            self.paper = BLACK if self.dark else WHITE
        self.ink = mix(readable_on(self.paper), self.paper, random.choice([0, random.uniform(0.05, 0.3)]))
        self.faint, self.rule = self.tone(random.uniform(0.45, 0.7)), self.tone(random.uniform(0.1, 0.4))
        self.raised = self.tone(random.uniform(0.03, 0.12))
        self.accents = [self.colour(*((0.5, 0.75) if self.dark else (0.3, 0.55))) for _ in range(6)]
        self.accent = self.accents[0]

        families = fonts.families
        family = random.choices(families, [1 if family.fixed_width else 6 for family in families])[0]
        self.mono = random.choice([family for family in families if family.fixed_width])
        alphabet = random.choice(family.alphabets) if family.alphabets and self.chance(0.15) else ""
        self.words, self.latin = Words(random, alphabet), Words(random)
        self.face, self.bold, self.other = family.regular, family.bold, random.choice(family.faces)
        self.display = random.choice(random.choice(families).faces)
        self._icon_face, self._icons = random.choice(fonts.icons)
        self.size = random.choice([10, 11, 12, 12, 13, 13, 14, 14, 15, 16, 16, 18])
        self.radius = random.choice([0, 0, 2, 4, 6, 8, 12])

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def tone(self, share: float) -> Colour:
        """A colour between the paper and the ink."""
        return mix(self.paper, self.ink, share)

    def colour(self, darkest: float = 0.15, lightest: float = 0.9) -> Colour:
        return hls_to_rgb(self.random.random(), self.random.uniform(darkest, lightest), self.random.uniform(0.3, 1))

    def label(self, canvas: Canvas, x: float, y: float, colour: Colour | None = None, align: float = 0) -> float:
        """Write a few words, and return where they end."""
        return canvas.text(x, y, self.words.label(3 - 2 * bool(align)), self.face, self.size, colour or self.ink, align)

    def icon(self, canvas: Canvas, x: float, y: float, size: float, colour: Colour) -> None:
        canvas.text(x, y + 0.1 * size, self.random.choice(self._icons), self._icon_face, size, colour, align=0.5)
