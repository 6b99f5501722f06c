"""The operations on bits and bytes that `simd` lacks."""

import operator
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import overload

from lsr_torch.kernels.cpu.simd import Vector, intrinsic

BYTES = 32  # In a vector.
HALF = BYTES // 2  # x86 shuffles bytes only within each half of a vector.
TABLE = 64  # The entries that `look_up` chooses from.
SEGMENT = 4  # The floats in half a vector.
_BYTE, _INDEX = ir.IntType(8), ir.IntType(32)


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, values: getattr(builder, instruction)(*values)

    @overload(symbol, jit_options={"forceinline": True})
    def implement(a: Any, b: Any) -> Any:
        def operate(a: Any, b: Any) -> Any:
            return apply(a, b)

        return operate if isinstance(a, Vector) and a == b else None


_define_operator(operator.and_, "and_")
_define_operator(operator.or_, "or_")
_define_operator(operator.xor, "xor")
_define_operator(operator.lshift, "shl")
_define_operator(operator.rshift, "lshr")


@intrinsic
def reinterpret(typing: Any, source: Any, dtype: Any) -> Any:
    """The same bits, as lanes of another type."""
    target = Vector(dtype.instance_type, source.lanes * source.dtype.bitwidth // dtype.instance_type.bitwidth)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(target))

    return target(source, dtype), build


def _pick(builder: Any, a: Any, b: Any, lanes: Sequence[int]) -> Any:
    """Choose lanes of `a` followed by `b`."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), list(lanes)))


def _join(builder: Any, a: Any, b: Any) -> Any:
    return _pick(builder, a, b, range(2 * a.type.count))


def _halves(builder: Any, value: Any) -> list[Any]:
    return [_pick(builder, value, value, range(start, start + HALF)) for start in range(0, value.type.count, HALF)]


def _load(builder: Any, base: Any, index: Any, element: Any, lanes: int) -> Any:
    kind = ir.VectorType(element, lanes)
    return builder.load(builder.bitcast(builder.gep(base, [index]), kind.as_pointer()), align=1, typ=kind)


def _call(builder: Any, name: str, *values: Any) -> Any:
    """Call a processor's shuffle, whose result is shaped like its last argument."""
    signature = ir.FunctionType(values[-1].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def stack_rows(tables: np.ndarray) -> np.ndarray:
    """Prepare (..., TABLE) bytes for `look_up`.

    x86 shuffles a row of 16 entries, and gives zero for a negative index. So an index reads its own row and all before
    it, and each row is stored as its difference from the last.
    """
    return np.concatenate([tables[..., :HALF], tables[..., HALF:] ^ tables[..., :-HALF]], axis=-1)


def _plain_rows(builder: Any, rows: list[Any]) -> list[Any]:
    return list(accumulate(rows, builder.xor))


def _look_up_x86(builder: Any, name: str, rows: list[Any], indices: Any) -> Any:
    result = _call(builder, name, rows[0], indices)
    for row in rows[1:]:
        indices = builder.sub(indices, ir.Constant(indices.type, [HALF] * indices.type.count))
        result = builder.xor(result, _call(builder, name, row, indices))
    return result


def _look_up_avx2(builder: Any, rows: list[Any], indices: Any) -> Any:
    rows = [_join(builder, row, row) for row in rows]
    return _look_up_x86(builder, "llvm.x86.avx2.pshuf.b", rows, indices)


def _look_up_ssse3(builder: Any, rows: list[Any], indices: Any) -> Any:
    name = "llvm.x86.ssse3.pshuf.b.128"
    return _join(builder, *(_look_up_x86(builder, name, rows, half) for half in _halves(builder, indices)))


def _look_up_neon(builder: Any, rows: list[Any], indices: Any) -> Any:
    rows, name = _plain_rows(builder, rows), "llvm.aarch64.neon.tbl4.v16i8"
    return _join(builder, *(_call(builder, name, *rows, half) for half in _halves(builder, indices)))


def _look_up_by_lane(builder: Any, rows: list[Any], indices: Any) -> Any:
    a, b, c, d = _plain_rows(builder, rows)
    table = _join(builder, _join(builder, a, b), _join(builder, c, d))
    slots = [cgutils.alloca_once(builder, value.type) for value in (table, indices, indices)]
    builder.store(table, slots[0])
    builder.store(indices, slots[1])
    entries, wanted, found = (builder.bitcast(slot, _BYTE.as_pointer()) for slot in slots)
    for lane in map(_INDEX, range(BYTES)):
        index = builder.zext(builder.load(builder.gep(wanted, [lane])), _INDEX)
        builder.store(builder.load(builder.gep(entries, [index])), builder.gep(found, [lane]))
    return builder.load(slots[2])


def look_up_for(triple: str, features: str) -> Callable[..., Any]:
    """Choose the code for a target. LLVM has no generic shuffle whose indices vary."""
    if triple.startswith(("aarch64-", "arm64-")):
        return _look_up_neon
    enabled = features.split(",")
    return _look_up_avx2 if "+avx2" in enabled else _look_up_ssse3 if "+ssse3" in enabled else _look_up_by_lane


@intrinsic
def look_up(typing: Any, tables: Any, at: Any, indices: Any) -> Any:
    """Look up a vector of bytes in the table from `stack_rows` that starts `at` a flat index."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = builder.gep(context.make_array(tables)(context, builder, values[0]).data, [values[1]])
        rows = [_load(builder, table, _INDEX(start), _BYTE, HALF) for start in range(0, TABLE, HALF)]
        triple, _, features = context.codegen().magic_tuple()
        return look_up_for(triple, features)(builder, rows, values[2])

    return Vector(types.uint8, BYTES)(tables, types.intp, Vector(types.uint8, BYTES)), build


def narrowed_places(lanes: np.ndarray) -> np.ndarray:
    """Where `narrow` puts these lanes, for any number of vectors in a row."""
    return lanes // BYTES * BYTES + lanes % 8 * 4 + lanes % BYTES // 8


@intrinsic
def narrow(typing: Any, values: Any) -> Any:
    """Turn BYTES int32 from 0 to 255 into bytes, in the order of `narrowed_places`, which is the cheapest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (whole,), quarter = arguments, BYTES // 4
        result = _pick(builder, whole, whole, range(quarter))
        for byte in range(1, 4):
            part = _pick(builder, whole, whole, range(byte * quarter, (byte + 1) * quarter))
            result = builder.or_(result, builder.shl(part, ir.Constant(part.type, [8 * byte] * quarter)))
        return builder.bitcast(result, ir.VectorType(_BYTE, BYTES))

    return Vector(types.uint8, BYTES)(Vector(types.int32, BYTES)), build


@intrinsic
def gather_segments(typing: Any, source: Any, offset: Any, starts: Any) -> Any:
    """Read SEGMENT floats from `offset` past each of eight `starts`, and return them transposed."""
    result = types.UniTuple(Vector(types.float32, 2 * SEGMENT), SEGMENT)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = builder.gep(context.make_array(source)(context, builder, values[0]).data, [values[1]])
        runs = [_load(builder, data, at, ir.FloatType(), SEGMENT) for at in cgutils.unpack_tuple(builder, values[2])]
        rows = [_join(builder, runs[index], runs[index + SEGMENT]) for index in range(SEGMENT)]
        zips = ([0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15])
        for _ in range(2):  # Each round of interleaving moves one bit of the row's number into the column's.
            rows = [_pick(builder, rows[i], rows[i + 2], order) for i in range(2) for order in zips]
        return context.make_tuple(builder, result, rows)

    return result(source, types.intp, types.UniTuple(types.intp, 2 * SEGMENT)), build


@intrinsic
def take_ticket(typing: Any, counter: Any) -> Any:
    """Return `counter[0]` and add one to it, atomically."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, context.get_constant(counter.dtype, 1), "monotonic")

    return counter.dtype(counter), build
