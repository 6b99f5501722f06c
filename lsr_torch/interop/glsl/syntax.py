"""Writing GLSL: numbers, tables, macros, and loops with their bodies repeated."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np

from lsr_torch.errors import require

# Each is a number, a name, or a tuple that stands for a vector of integers.
Macros = Mapping[str, Any]

_LOOP = re.compile(
    r"^( *)UNROLLED for \(int (\w+) = 0; \2 < (\w+); \2\+\+\) \{\n(.*?)^\1\}\n", re.MULTILINE | re.DOTALL
)
_COMMENT = re.compile(r"^ *//.*\n| +//.*", re.MULTILINE)


def _number(value: int | float) -> str:
    return str(np.float32(value)) if isinstance(value, float) else str(value)


def _constructed(kind: str, values: list) -> str:
    return f"{kind}({', '.join(map(_number, values))})"


def defines(macros: Macros) -> str:
    lines = []
    for name, value in macros.items():
        if isinstance(value, tuple):
            value = _constructed(f"ivec{len(value)}", list(value))
        lines.append(f"#define {name} {value if isinstance(value, str) else _number(value)}\n")
    return "".join(lines)


def constant(name: str, table: np.ndarray) -> str:
    """Declare an array of vectors, or of matrices. GLSL has no empty array, so an empty table is left out."""
    if not len(table):
        return ""
    require(np.isfinite(table).all(), "the model has weights that are not finite")
    kind = "x".join(map(str, table.shape[1:]))
    kind = f"mat{kind}" if table.ndim == 3 else f"vec{kind}" if table.dtype.kind == "f" else f"ivec{kind}"
    rows = ",\n".join(_constructed(kind, row.ravel().tolist()) for row in table)
    return f"const {kind} {name}[{len(table)}] = {kind}[](\n{textwrap.indent(rows, '    ')});\n"


def unrolled(source: str, macros: Macros) -> str:
    """Repeat the body of each loop that is marked UNROLLED, whose bound is a number or one of the macros.

    GLSL can request unrolling only through an extension. In a loop that is not unrolled, the arrays that it indexes
    cannot stay in registers.
    """

    def repeated(loop: re.Match[str]) -> str:
        indent, counter, bound, body = loop.groups()
        body, count = unrolled(_COMMENT.sub("", body), macros), int(str(macros.get(bound, bound)))
        return "".join(f"{indent}{{ const int {counter} = {turn};\n{body}{indent}}}\n" for turn in range(count))

    return _LOOP.sub(repeated, source)
