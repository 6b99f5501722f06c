"""The text of a shader. Each pass is a header, the sizes and tables that it uses, and files from `source/`."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from importlib.resources import files
from math import prod
from typing import Any, NamedTuple

import numpy as np

from lsr_torch.errors import UsageError
from lsr_torch.features.quantiser import MIDDLE_CODE
from lsr_torch.imaging import poses
from lsr_torch.interop.glsl import tables as weights
from lsr_torch.interop.glsl.passes import (
    GROUP,
    SCALE,
    START_SHARE,
    STRUCTURE_SHARE,
    THREADS,
    StagePass,
    StructurePass,
    passes_of,
    read_margin,
    words_of,
    works_in_place,
)
from lsr_torch.interop.glsl.syntax import Macros, constant, defines, unrolled
from lsr_torch.interop.glsl.tables import LANES, Array
from lsr_torch.models.cascade import Cascade
from lsr_torch.models.layer import LSR, require_model
from lsr_torch.stages import fixed_point, lattices, structure
from lsr_torch.stages.fixed_point import INT16_MAX, PLANE_BITS, VALUE_BITS
from lsr_torch.stages.packing import as_array
from lsr_torch.stages.spec import CascadeSpec
from lsr_torch.stages.support import GLSL_EXPORT

# Below this enlargement, the player would shrink away most of what the shader adds.
MIN_ENLARGEMENT = 1.2

_LUMA, _CELLS, _STATE = "LUMA", "LSR_CELLS", "LSR_STATE"
_CODES_PER_VECTOR = 4 * LANES
_NAMED = {
    fixed_point: ["DARKEST", "LIGHTEST"],
    lattices: ["PERIOD"],
    poses: ["POSES", "FLIP_COLUMNS", "FLIP_ROWS", "TRANSPOSE"],
    structure: ["STRUCTURE_REACH", "ENERGY_FLOOR", "LINEAR_TIE", "TENSOR_TIE"],
    weights: ["LEAF_BIAS"],
}
_PREFACE = """\
// {title}: a user shader that doubles luma. Written by `lsr export`, of lsr-torch.
//
//     mpv --vo=gpu-next --glsl-shader=THIS_FILE clip.mkv
//
// It runs when the picture is shown more than {least} times as wide and as high as it is.
"""


def cascade_of(model: LSR) -> Cascade:
    require_model(model, "an export")
    if not isinstance(model.network, Cascade):
        raise UsageError(
            "only cascades export to a shader: use one such as fast or video, or export the paper's model as OUT.onnx"
        )
    if model.scale != SCALE:
        raise UsageError(
            f"a shader doubles the picture, but this model's scale is {model.scale}: use a model at scale {SCALE}, "
            "and the player scales the rest of the way. OUT.c and OUT.onnx take any scale"
        )
    GLSL_EXPORT.require(model.network.spec)
    return model.network


def _source(name: str, macros: Macros) -> str:
    return "\n" + unrolled((files(__package__) / "source" / f"{name}.glsl").read_text("utf-8"), macros)


def _state_texels(planes: int) -> tuple[int, int]:
    return min(planes, 2), (planes + 1) // 2


def _common_macros(spec: CascadeSpec, stage: int) -> dict[str, Any]:
    """Return the macros of a pass that comes just before `stage`, or starts with it."""
    planes = 1 + (spec.carry if stage else 0)
    return {name: getattr(module, name) for module, names in _NAMED.items() for name in names} | {
        "THREADS": THREADS,
        "GROUP": GROUP,
        "FIXED_ONE": 2.0**PLANE_BITS,
        "INT16_MAX": float(INT16_MAX),
        "MIDDLE_CODE": float(MIDDLE_CODE),
        "PLANES_READ": planes,
        "TEXELS_READ": _state_texels(planes),
    }


class _Output(NamedTuple):
    """A texture with `texels` across and down for each luma pixel, and for `extra` more pixels."""

    name: str
    texels: Sequence[float]
    extra: Sequence[int]


def _header(title: str, inputs: Sequence[str], output: _Output, covered: Sequence[int]) -> str:
    """The player starts a work group for every `covered` luma pixels."""
    width, height = (round(pixels * texels) for pixels, texels in zip(covered, output.texels, strict=True))
    lines = [
        "HOOK LUMA",
        f"DESC {title}",
        f"WHEN OUTPUT.w LUMA.w / {MIN_ENLARGEMENT} > OUTPUT.h LUMA.h / {MIN_ENLARGEMENT} > *",
        *(f"BIND {name}" for name in [_LUMA, *inputs]),
        *([] if output.name == _LUMA else [f"SAVE {output.name}", f"COMPONENTS {LANES}"]),
        f"WIDTH LUMA.w {output.extra[0]} + {output.texels[0]} *",
        f"HEIGHT LUMA.h {output.extra[1]} + {output.texels[1]} *",
        f"COMPUTE {width} {height} {THREADS} 1",
    ]
    return "".join(f"//!{line}\n" for line in lines)


def _body(source: str, macros: Macros, tables: Mapping[str, Array]) -> str:
    constants = (constant(name, table) for name, table in tables.items())
    return "".join([defines(macros), *constants, _source("common", macros), _source(source, macros)])


def _start_pass(network: Cascade, title: str) -> str:
    side = network.spec.start_window
    macros = _common_macros(network.spec, 0) | {
        "SHARE": START_SHARE,
        "BLOCKS": prod(START_SHARE),
        "START_WINDOW": side,
        "TAPS": side**2,
        "LUMA_SIDE": side + max(START_SHARE),
    }
    # A block starts with the last pixel of one cell, and ends with the first of another.
    taps = as_array(network.start.weight).reshape(SCALE**2, -1)[::-1].T
    header = _header(f"{title}: start", [], _Output(_STATE, (1, 1), (1, 1)), np.multiply(GROUP, START_SHARE).tolist())
    return header + _body("start", macros, {"START": taps})


def _structure_pass(network: Cascade, index: int, title: str) -> str:
    macros = _common_macros(network.spec, index) | {"SHARE": STRUCTURE_SHARE}
    output = _Output(_CELLS, (1.5, 2), (3, 2))  # The ring of cells, and one more to complete a row's last pair.
    header = _header(f"{title}: structure", [_STATE], output, np.multiply(GROUP, STRUCTURE_SHARE).tolist())
    return header + _body("structure", macros, weights.term_constants(network.stages[index].tables()))


def _stage(network: Cascade, plan: StagePass, index: int, forest: str, shared: Macros) -> str:
    stage, number = network.spec.stages[index], plan.stages.index(index)
    tables = weights.stage_constants(network.stages[index].tables(), stage)
    macros: Macros = {
        "STAGE": number,
        "LATTICE": lattices.LATTICES[stage.lattice],
        "MIN_CONTRAST": stage.least_contrast,
        "FIRST_CELL": tuple(span.cells[number].start - span.first for span in plan.tile),
        "SPACING": tuple(span.cells[number].step for span in plan.tile),
        "VISITED": tuple(len(span.cells[number]) for span in plan.tile),
        "NEIGHBOURS": len(tables["NEAR"]),
        "WORDS_READ": len(tables["READ"]),
        "WORDS_WRITTEN": len(tables["WRITTEN"]),
        "COEFFICIENT_VECTORS": stage.coefficients // LANES,
        "COMPONENT_VECTORS": stage.components // LANES,
        "FOREST": forest,
        "TREES": stage.trees,
        "DEPTH": stage.depth,
        "READS_PER_WALK": weights.reads_per_walk(stage),
        "LEAF_TEXELS": weights.leaf_texels(stage),
        "ROW_BITS": weights.row_bits(stage),
    }
    return "".join(
        [
            "\n" + defines(macros),
            *(constant(f"{name}_{index + 1}", table) for name, table in tables.items()),
            re.sub(r"_N\b", f"_{index + 1}", _source("stage", {**shared, **macros})),
            *(f"#undef {name}\n" for name in macros),
        ]
    )


def _stage_pass(network: Cascade, plan: StagePass, forests: Sequence[str], title: str) -> str:
    spec, tile = network.spec, plan.tile
    stages = [spec.stages[index] for index in plan.stages]
    last, texels = plan.stages.stop == len(spec.stages), _state_texels(1 + spec.carry)
    macros = _common_macros(spec, plan.stages.start) | {
        "TEXELS_SAVED": texels,
        "LAST": int(last),
        "INT16": int(spec.int16),
        "IN_PLACE": int(works_in_place(stages[0])),
        "STAGES": len(stages),
        "PLANES": 1 + spec.carry,
        "WORDS": words_of(spec.carry),
        "FIRST_BLOCK": tuple(span.first for span in tile),
        "SAVED": tuple(span.saved for span in tile),
        "MARGIN": tuple(span.margin for span in tile),
        "LOADED": tuple(span.loaded for span in tile),
        "MAX_VISITS": max(tile.candidates),
        "READ_DEPTH": SCALE + max(map(read_margin, stages)),
        "MAX_CODE_VECTORS": max(stage.features for stage in stages) // _CODES_PER_VECTOR,
        "TO_COMPONENT": 2.0 ** (PLANE_BITS - VALUE_BITS),
    }
    # A player starts just enough work groups to cover the output. More are needed, since tiles can start before the
    # picture, and it has one more block than pixels. So the header understates what a group covers, and any spare
    # groups return at once.
    covered = [span.saved + span.first - last for span in tile]
    output = _Output(_LUMA, (SCALE, SCALE), (0, 0)) if last else _Output(_STATE, texels, (1, 1))
    inputs = [_CELLS, _STATE, *dict.fromkeys(forests[index] for index in plan.stages)]
    numbers = [index + 1 for index in plan.stages]
    which = f"stages {numbers[0]} to {numbers[-1]}" if len(numbers) > 1 else f"stage {numbers[0]}"
    return "".join(
        [
            _header(f"{title}: {which}", inputs, output, covered),
            defines(macros),
            *(_source(name, macros) for name in ("common", "tile", "trees")),
            *(_stage(network, plan, index, forests[index], macros) for index in plan.stages),
            "\nvoid run_stages() {\n" + "".join(f"    run_stage_{number}();\n" for number in numbers) + "}\n",
        ]
    )


def _texture(name: str, texels: Array) -> str:
    height, width, _ = texels.shape
    return (
        f"//!TEXTURE {name}\n//!SIZE {width} {height}\n//!FORMAT rgba32f\n//!FILTER NEAREST\n{texels.tobytes().hex()}\n"
    )


def glsl_text(model: LSR, name: str = "") -> str:
    """`name` is what a player's list of passes calls the model."""
    network = cascade_of(model)
    # Keep only plain characters, since a player would misread a line break or a `//!` in the name.
    title = " ".join(["LSR", *re.findall(r"[\w.+-]+", name, re.ASCII)])
    stages = zip(network.stages, network.spec.stages, strict=True)
    textures = [weights.forest_texture(module.tables(), stage) for module, stage in stages]
    # mpv looks a texture up by name among all loaded shaders, so the name includes a hash of the contents.
    forests = [
        f"LSR_FOREST_{hashlib.sha256(np.append(each.shape, each).tobytes()).hexdigest()[:12]}" for each in textures
    ]
    passes = [
        _structure_pass(network, plan.stage, title)
        if isinstance(plan, StructurePass)
        else _stage_pass(network, plan, forests, title)
        for plan in passes_of(network.spec)
    ]
    named = dict(zip(forests, textures, strict=True))
    preface = _PREFACE.format(title=title, least=MIN_ENLARGEMENT)
    return "\n".join([preface, _start_pass(network, title), *passes, *(_texture(*each) for each in named.items())])
