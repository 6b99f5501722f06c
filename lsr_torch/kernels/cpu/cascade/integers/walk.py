"""Finding a batch's leaves, for a vector of cells at once.

No processor has a gather instruction for bytes. So each cell's code is selected from all the candidates by a tree of
blends, on the bits of its node's position in the level. Its threshold is looked up in the level's table by a byte
shuffle.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from lsr_torch.kernels.cpu.cascade.integer_simd import call_llvm, has_feature, pick, transpose_codes
from lsr_torch.kernels.cpu.jit import inner
from lsr_torch.kernels.cpu.simd import Vector, get, intrinsic, load, put, splat

Array = np.ndarray

LANES = 32
_SHUFFLED = 16  # The bytes that one shuffle chooses among.
_BYTES, _WORDS = ir.VectorType(ir.IntType(8), LANES), ir.VectorType(ir.IntType(32), LANES)
# Down to this level, there are no more nodes than features. It is then cheaper to select a code by node than by
# feature.
_LAST_LEVEL_BY_NODE = 5


class Nodes(NamedTuple):
    """The nodes of all the trees, each tree's numbered as in `packing.node_table`."""

    features: Array  # int8 (nodes,)
    thresholds: Array  # int8 (nodes,): the thresholds minus 128, since x86 compares only signed bytes.

    @classmethod
    def from_table(cls, table: Array) -> "Nodes":
        # A shuffle loads 16 entries, which may run past the end of a small tree.
        table = np.pad(table, ((0, _SHUFFLED), (0, 0)))
        return cls(table[:, 0].astype(np.int8), (table[:, 1] - 128).astype(np.int8))


@inner
def to_columns(codes: Array, at: int, count: int, columns: Array, feature: int) -> None:
    """Transpose 16 codes of each cell into (vectors, features, LANES), and subtract 128. `at` is in bytes."""
    for cell in range(0, count, LANES):
        to = (cell // LANES * columns.shape[1] + feature) * LANES
        transpose_codes(codes, (at + cell * 16) // codes.itemsize, columns, to, LANES)


def _all(value: int) -> ir.Value:
    return ir.Constant(_BYTES, [value] * LANES)


class _Descent:
    """Writes the LLVM code that takes a vector of cells down one tree. Its arguments are addresses of bytes."""

    def __init__(self, builder: ir.IRBuilder, shuffles: bool, columns: ir.Value, feature_count: ir.Value) -> None:
        self.builder, self.shuffles, self.columns, self.feature_count = builder, shuffles, columns, feature_count

    def turn(self, features: ir.Value, thresholds: ir.Value, level: int, along: ir.Value) -> ir.Value:
        """Whether each cell goes to the second child of its node, which is number `along` of the level."""
        features, thresholds = (self._at(table, 2**level) for table in (features, thresholds))
        if level <= _LAST_LEVEL_BY_NODE:
            code = self._choose(
                along, range(level), lambda node: self._column(self.builder.load(self._at(features, node)))
            )
        else:
            code = self._code_of(self._entry(features, level, along))
        return self.builder.icmp_signed(">=", code, self._entry(thresholds, level, along))

    def _at(self, address: ir.Value, offset: int | ir.Value) -> ir.Value:
        return self.builder.gep(address, [ir.IntType(64)(offset) if isinstance(offset, int) else offset])

    def _load(self, address: ir.Value, count: int) -> ir.Value:
        kind = ir.VectorType(_BYTES.element, count)
        return self.builder.load(self.builder.bitcast(address, kind.as_pointer()), align=1, typ=kind)

    def _column(self, feature: ir.Value) -> ir.Value:
        wide = self.builder.zext(feature, ir.IntType(64))
        return self._load(self._at(self.columns, self.builder.mul(wide, wide.type(LANES))), LANES)

    def _choose(
        self, index: ir.Value, bits: Sequence[int], option: Callable[[int], ir.Value], first: int = 0
    ) -> ir.Value:
        """Select `option(n)` for each cell, where n is these bits of its index. Depth-first order saves registers."""
        if not bits:
            return option(first)
        clear, set_ = (self._choose(index, bits[:-1], option, first + add) for add in (0, 2 ** bits[-1]))
        is_set = self.builder.icmp_signed("<", self.builder.shl(index, _all(7 - bits[-1])), _all(0))
        return self.builder.select(is_set, set_, clear)

    def _entry(self, table: ir.Value, level: int, along: ir.Value) -> ir.Value:
        def repeated(first: int, count: int) -> ir.Value:
            part = self._load(self._at(table, first), count)
            return pick(self.builder, part, part, [lane % count for lane in range(LANES)])

        if not self.shuffles:
            return self._choose(along, range(level), lambda node: repeated(node, 1))
        low = self.builder.and_(along, _all(_SHUFFLED - 1))

        def shuffled(first: int) -> ir.Value:
            return call_llvm(self.builder, "llvm.x86.avx2.pshuf.b", _BYTES, repeated(first, _SHUFFLED), low)

        return self._choose(along, range(4, level), shuffled)

    def _code_of(self, feature: ir.Value) -> ir.Value:
        """Select each cell's code for its `feature`.

        The loop is over runs of 16, whose number is known only at run time.
        """
        builder, whole = self.builder, self.feature_count.type
        code = cgutils.alloca_once_value(builder, _all(0))
        with cgutils.for_range_slice(builder, whole(0), self.feature_count, whole(16)) as (first, _):
            start = builder.trunc(first, _BYTES.element)
            starts = pick(builder, builder.insert_element(_all(0), start, ir.IntType(32)(0)), _all(0), [0] * LANES)
            run = self._at(self.columns, builder.mul(first, whole(LANES)))
            own = self._choose(feature, range(4), lambda index: self._load(self._at(run, index * LANES), LANES))
            builder.store(builder.select(builder.icmp_signed("<", feature, starts), builder.load(code), own), code)
        return builder.load(code)


@intrinsic
def _descend(typing: Any, columns: Any, features: Any, thresholds: Any, depth: Any) -> Any:
    """Go as far down the tree as vectors can. Return each cell's position along the level reached, and that level."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:3], values, strict=False)
        ]
        shuffles, feature_count = has_feature(context, "avx2"), builder.extract_value(arrays[0].shape, 0)
        descent = _Descent(builder, shuffles, arrays[0].data, feature_count)
        # A byte can hold a node's position in the first nine levels. Without shuffles, the last two of those are
        # quicker to walk cell by cell.
        most, depth = values[3].type(9 if shuffles else 7), values[3]
        along, turn = (cgutils.alloca_once_value(builder, _all(0)) for _ in range(2))
        for level in range(most.constant):
            with builder.if_then(builder.icmp_signed(">", depth, depth.type(level))):
                here = builder.add(builder.shl(builder.load(along), _all(1)), builder.load(turn))
                builder.store(here, along)
                builder.store(builder.zext(descent.turn(arrays[1].data, arrays[2].data, level, here), _BYTES), turn)
        wide, last = (builder.zext(builder.load(part), _WORDS) for part in (along, turn))
        level = builder.select(builder.icmp_signed("<", depth, most), depth, most)
        return context.make_tuple(builder, signature.return_type, [builder.add(builder.add(wide, wide), last), level])

    return types.Tuple([Vector(types.int32, LANES), types.intp])(columns, features, thresholds, types.intp), build


@inner
def walk(columns: Array, count: int, nodes: Nodes, first_leaf: int, depth: int, reached: Array) -> None:
    """Set `reached` to `first_leaf` plus each cell's leaf, in the tree whose nodes start at that index too."""
    features, thresholds = nodes.features[first_leaf:], nodes.thresholds[first_leaf:]
    for first in range(0, count, LANES):
        codes = columns[first // LANES]
        along, levels = _descend(codes, features, thresholds, depth)
        put(reached, first, along)
        for level in range(levels, depth):
            for cell in range(LANES):
                position = np.int64(get(reached, first + cell))
                node = (1 << level) + position
                code = get(codes, np.int64(get(features, node)) * LANES + cell)
                put(reached, first + cell, 2 * position + (code >= get(thresholds, node)))
        put(reached, first, load(reached, first, LANES) + splat(np.int32(first_leaf), LANES))
