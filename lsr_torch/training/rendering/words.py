"""Text that means nothing, but has the letters, lengths and punctuation of prose, labels and programs."""

import string
from random import Random

_COMMON = "the of and to in is for that with on as by it at from or be this are not you can all will".split()  # noqa: SIM905
_ONSETS = "b c d f g h j k l m n p qu r s t v w y z st tr pr ch wh th gr pl sp c d l m n p r s t".split()  # noqa: SIM905
_VOWELS = "a e i o u a e i o e ea ou io ee y".split()  # noqa: SIM905
_CODAS = ["", "", "", "", "n", "r", "s", "t", "l", "m", "x", "ng", "ct", "nd", "ll", "ff", "d"]
_KEYWORDS = "if for return const def import while static void class let else int fn self".split()  # noqa: SIM905
_OPERATORS = [
    " = ",
    ", ",
    ".",
    "(",
    ")",
    " + ",
    "[",
    "]",
    " == ",
    "->",
    ": ",
    " * ",
    " && ",
    " < ",
    "::",
    "(), ",
    " | ",
]


class Words:
    def __init__(self, random: Random, alphabet: str = "") -> None:
        """With no `alphabet` the words look like English."""
        self._random, self._alphabet = random, alphabet

    def name(self) -> str:
        choice, syllables = self._random.choice, self._random.choice((1, 1, 2, 2, 3))
        return "".join(choice(_ONSETS) + choice(_VOWELS) + choice(_CODAS) for _ in range(syllables))

    def word(self) -> str:
        if self._alphabet:
            return "".join(self._random.choices(self._alphabet, k=self._random.randint(2, 8)))
        return self._random.choice(_COMMON) if self._random.random() < 0.35 else self.name()

    def number(self) -> str:
        value, small = 10 ** self._random.uniform(0, 5), self._random.randint(1, 28)
        date, time = f"20{small:02}-{small % 12 + 1:02}-{value % 28 + 1:02.0f}", f"{small % 24}:{value % 59:02.0f}"
        return self._random.choice(
            [
                f"{value:.0f}",
                f"{value:,.2f}",
                f"${value:,.0f}",
                f"{value % 100:.1f}%",
                f"{value % 999:.0f} MB",
                date,
                time,
            ]
        )

    def label(self, most: int = 3) -> str:
        text = " ".join(self.word() for _ in range(self._random.randint(1, most)))
        return self._random.choices([text.capitalize(), text.title(), text.upper()], [6, 3, 1])[0]

    def prose(self, letters: int) -> str:
        text = ""
        while len(text) < letters:
            word = self.word()
            word = self._random.choices(
                [word, word.title(), self.number(), f"({word})", f'"{word}"'], [80, 8, 2, 1, 1]
            )[0]
            text += word.capitalize() if text.endswith(". ") else word
            text += self._random.choices([" ", ", ", ". ", ": ", "-"], [80, 7, 7, 1, 1])[0]
        return text.rstrip()

    def code(self) -> list[tuple[str, int]]:
        """A line of a program, as tokens, each with the number of its colour. 0 is plain."""
        random = self._random
        if random.random() < 0.12:
            return [(random.choice(["# ", "// ", "/* "]) + self.prose(random.randint(10, 70)), 1)]
        tokens = [(random.choice(_KEYWORDS) + " ", 2)] * (random.random() < 0.6)
        for _ in range(random.randint(1, 6)):
            one, two = self.name(), self.name()
            names = [(one, 0), (f"{one}_{two}", 0), (one + two.title(), 3), (one.upper(), 4)]
            tokens.append(random.choice([*names, (f'"{one}"', 5), (str(random.randrange(300)), 4)]))
            tokens.append((random.choice(_OPERATORS), 0))
        return [*tokens[:-1], (random.choice([";", ")", " {", ":", ");", "}"]), 0)]

    def shell(self) -> list[tuple[str, int]]:
        """A line of a terminal, in the same form."""
        random, path = self._random, "/".join(self.name() for _ in range(self._random.randint(1, 4)))
        hexadecimal = " ".join(f"{random.getrandbits(16):04x}" for _ in range(random.randint(2, 12)))
        lines = [
            [(f"{self.name()}@{self.name()}", 2), (f":~/{path}", 3), (f"$ {self.name()} --{self.name()}", 0)],
            [(f"-rw-r--r-- {random.randint(1, 9)} {self.number():>12} {self.number():>12} ", 0), (path, 4)],
            [(f"[{self.number():>10}] ", 1), (self.name().upper(), random.randint(2, 5)), (" " + self.prose(60), 0)],
            [
                (f"{random.getrandbits(32):08X}: {hexadecimal} ", 0),
                ("".join(random.choices(string.punctuation, k=12)), 5),
            ],
            [
                ("[", 0),
                (random.choice("#=|-") * random.randint(3, 50), random.randint(2, 5)),
                (f"] {self.number()}", 0),
            ],
            [(self.prose(random.randint(20, 110)), 0)],
        ]
        return random.choice(lines)
