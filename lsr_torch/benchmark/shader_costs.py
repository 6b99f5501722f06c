"""What a shader asks of a GPU, which a software driver's time does not show."""

import operator
import re
from math import prod
from typing import NamedTuple

from torch import Tensor

from lsr_torch.interop.glsl.passes import SCALE, START_SHARE, STRUCTURE_SHARE, StructurePass, passes_of
from lsr_torch.interop.glsl.tables import leaf_texels, reads_per_walk
from lsr_torch.models.cascade import Cascade, reference
from lsr_torch.stages.cells import find_structure
from lsr_torch.stages.spec import StageSpec

# In `structure.glsl`: the rows that a thread reads before its strip, the texels in each row, and those of a cell.
_ROWS_BEFORE, _READS_PER_ROW, _CELL_TEXELS = 5, 7 + 4, 3
_COMMENT = re.compile(r"//(?!!).*|/\*(?s:.*?)\*/")
_WEIGHT = re.compile(r"\d*\.\d{4,}|\d\.?\d*[eE][-+]?\d+")
_READ = re.compile(r"\b(?:\w+_(?:tex|texOff|gather)|texelFetch\w*|texture(?!Size)\w*)\s*\(")
_MACRO = re.compile(r"^\s*#\s*define\s+(\w+)(.*)", re.MULTILINE)
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Costs(NamedTuple):
    """The first two are for each output pixel, and None if they are not known. Only products with weights count."""

    multiply_adds: float | None
    texture_reads: float | None
    passes: int


def _visit_costs(stage: StageSpec) -> tuple[int, int]:
    products = (stage.pixels_read - 1) * stage.coefficients + stage.leaf_size + stage.components * stage.pixels_written
    return products, _CELL_TEXELS + stage.lr_window**2 + stage.trees * (reads_per_walk(stage) + leaf_texels(stage))


def model_costs(network: Cascade, luma: Tensor) -> Costs:
    """The costs of a cascade's shader on this picture, with the work that neighbouring tiles repeat.

    The share of cells that are busy is that of the first estimate.
    """
    spec, passes = network.spec, passes_of(network.spec)
    lr, state = reference.first_state(luma, network.start.weight, spec)
    contrast = find_structure(lr, state.estimate, SCALE).contrast
    products = float(SCALE**2 * spec.start_window**2)
    reads = prod(spec.start_window + side for side in START_SHARE) / prod(START_SHARE)
    for plan in passes:
        if isinstance(plan, StructurePass):
            reads += _READS_PER_ROW * (STRUCTURE_SHARE[1] + _ROWS_BEFORE) / prod(STRUCTURE_SHARE)
            continue
        tile = plan.tile
        reads += (1 + spec.carry if plan.stages.start else 1) * tile.loaded / tile.saved
        for number, index in enumerate(plan.stages):
            stage = spec.stages[index]
            area = prod(len(span.cells[number]) * span.cells[number].step for span in tile)
            on_lattice = stage.density * area / tile.saved
            visits = on_lattice * float((contrast > stage.least_contrast).float().mean())
            visit_products, visit_reads = _visit_costs(stage)
            products += visits * visit_products
            reads += on_lattice + visits * visit_reads
    return Costs(products / SCALE**2, reads / SCALE**2, 1 + len(passes))


def _length(expression: str, sizes: dict[str, tuple[float, float]]) -> float:
    """Work out a size that is in reverse Polish notation."""
    stack: list[float] = []
    for word in expression.split():
        name, _, side = word.partition(".")
        if word in _ARITHMETIC:
            stack[-2:] = [_ARITHMETIC[word](*stack[-2:])]
        else:
            stack.append(sizes[name][side.startswith("h")] if name in sizes else float(word))
    return stack[-1]


def _reads_in(body: str) -> int:
    """A macro that reads a texture counts wherever it is used."""
    code, macros = _MACRO.sub("", body), dict(_MACRO.findall(body))
    uses = (len(re.findall(rf"\b{name}\b", code)) * len(_READ.findall(text)) for name, text in macros.items())
    return len(_READ.findall(code)) + sum(uses)


def text_costs(text: str, width: int, height: int) -> Costs:
    """Estimate another shader's costs from its text, for an input of this size, as if all its passes ran.

    Each weight that a pass spells out counts once for each of its threads, and so does each read. That cannot count
    weights that are in a texture, or reads in a pass that has a loop.
    """
    sections = re.findall(r"((?:^//!.*\n)+)((?:(?!//!).*\n)*)", _COMMENT.sub("", text) + "\n", re.MULTILINE)
    headed = [(dict(re.findall(r"//!(\w+)[ \t]*(.*?)\s*$", head, re.MULTILINE)), body) for head, body in sections]
    passes = [(header, body) for header, body in headed if "HOOK" in header]
    sizes: dict[str, tuple[float, float]] = dict.fromkeys(("LUMA", "MAIN", "NATIVE"), (width, height))
    sizes["OUTPUT"] = SCALE * width, SCALE * height
    products = reads = 0.0
    try:
        for header, body in passes:
            sizes["HOOKED"] = sizes[header["HOOK"]]
            size = _length(header.get("WIDTH", "HOOKED.w"), sizes), _length(header.get("HEIGHT", "HOOKED.h"), sizes)
            sizes[header.get("SAVE", header["HOOK"])] = size
            group = [int(number) for number in header.get("COMPUTE", "1 1").split()]
            threads = prod(size) * prod(group[-2:]) / prod(group[:2]) / (SCALE**2 * width * height)
            products += threads * len(_WEIGHT.findall(body))
            reads += threads * _reads_in(body)
    except (ArithmeticError, LookupError, TypeError, ValueError):  # A size that depends on more than the picture's.
        return Costs(None, None, len(passes))
    has_tables = any(header.keys() & {"TEXTURE", "BUFFER"} for header, _ in headed)
    has_loops = any(re.search(r"\b(for|while)\b", body) for _, body in passes)
    return Costs(None if has_tables else products, None if has_loops else reads, len(passes))
