"""The operations on bits and bytes that `simd` lacks."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import overload

from lsr_torch.kernels.cpu.simd import Vector, intrinsic

_TRIPLE, _, _FEATURES = cpu_target.target_context.codegen().magic_tuple()
# The bytes in a vector. Testing for VBMI excludes the first AVX-512 processors, which lower their clock for wide
# vectors.
BYTES = 64 if "+avx512vbmi" in _FEATURES.split(",") else 32
NARROWED = 32  # The lanes that `narrow` takes.
ROW = 16  # Before AVX-512, x86 shuffles bytes only within rows of this many.
TABLE = 64  # The entries that `look_up` chooses from, and the indices that it takes at once.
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


def _parts(builder: Any, value: Any, lanes: int) -> list[Any]:
    return [_pick(builder, value, value, range(start, start + lanes)) for start in range(0, value.type.count, lanes)]


def _whole(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = [_join(builder, a, b) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


def _load(builder: Any, base: Any, index: Any, element: Any, lanes: int) -> Any:
    kind = ir.VectorType(element, lanes)
    return builder.load(builder.bitcast(builder.gep(base, [index]), kind.as_pointer()), align=1, typ=kind)


def _call(builder: Any, name: str, *values: Any) -> Any:
    """Call a processor's shuffle, whose result is shaped like its last argument."""
    signature = ir.FunctionType(values[-1].type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _look_up_avx512vbmi(builder: Any, rows: list[Any], indices: Any) -> Any:
    return _call(builder, "llvm.x86.avx512.permvar.qi.512", _whole(builder, rows), indices)


def _look_up_by_row(builder: Any, name: str, rows: list[Any], indices: Any) -> Any:
    result = _call(builder, name, rows[0], indices)
    for row in rows[1:]:
        indices = builder.sub(indices, ir.Constant(indices.type, [ROW] * indices.type.count))
        result = builder.xor(result, _call(builder, name, row, indices))
    return result


def _look_up_avx2(builder: Any, rows: list[Any], indices: Any) -> Any:
    rows, name = [_join(builder, row, row) for row in rows], "llvm.x86.avx2.pshuf.b"
    return _whole(builder, [_look_up_by_row(builder, name, rows, part) for part in _parts(builder, indices, 2 * ROW)])


def _look_up_ssse3(builder: Any, rows: list[Any], indices: Any) -> Any:
    name = "llvm.x86.ssse3.pshuf.b.128"
    return _whole(builder, [_look_up_by_row(builder, name, rows, part) for part in _parts(builder, indices, ROW)])


def _look_up_neon(builder: Any, rows: list[Any], indices: Any) -> Any:
    name = "llvm.aarch64.neon.tbl4.v16i8"
    return _whole(builder, [_call(builder, name, *rows, part) for part in _parts(builder, indices, ROW)])


def _look_up_by_lane(builder: Any, rows: list[Any], indices: Any) -> Any:
    table = _whole(builder, rows)
    slots = [cgutils.alloca_once(builder, value.type) for value in (table, indices, indices)]
    builder.store(table, slots[0])
    builder.store(indices, slots[1])
    entries, wanted, found = (builder.bitcast(slot, _BYTE.as_pointer()) for slot in slots)
    with cgutils.for_range(builder, _INDEX(TABLE)) as lane:
        index = builder.zext(builder.load(builder.gep(wanted, [lane.index])), _INDEX)
        builder.store(builder.load(builder.gep(entries, [index])), builder.gep(found, [lane.index]))
    return builder.load(slots[2])


_X86 = {"+avx512vbmi": _look_up_avx512vbmi, "+avx2": _look_up_avx2, "+ssse3": _look_up_ssse3}


def look_up_for(triple: str, features: str) -> Callable[..., Any]:
    """Choose the code for a target. LLVM has no generic shuffle whose indices vary."""
    if triple.startswith(("aarch64-", "arm64-")):
        return _look_up_neon
    return next((code for feature, code in _X86.items() if feature in features.split(",")), _look_up_by_lane)


def stack_rows(tables: np.ndarray) -> np.ndarray:
    """Prepare (..., TABLE) bytes for this target's `look_up`.

    x86 shuffles only within a row of 16 bytes, and gives zero for a negative index. There, a look-up XORs the results
    from the index's own row and all earlier rows, so each row is stored XORed with the previous one.
    """
    if look_up_for(_TRIPLE, _FEATURES) not in (_look_up_avx2, _look_up_ssse3):
        return tables
    return np.concatenate([tables[..., :ROW], tables[..., ROW:] ^ tables[..., :-ROW]], axis=-1)


@intrinsic
def look_up(typing: Any, tables: Any, at: Any, indices: Any) -> Any:
    """Look up TABLE bytes in the table from `stack_rows` that starts `at` a flat index."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = builder.gep(context.make_array(tables)(context, builder, values[0]).data, [values[1]])
        rows = [_load(builder, table, _INDEX(start), _BYTE, ROW) for start in range(0, TABLE, ROW)]
        return look_up_for(_TRIPLE, _FEATURES)(builder, rows, values[2])

    return Vector(types.uint8, TABLE)(tables, types.intp, Vector(types.uint8, TABLE)), build


def narrowed_places(lanes: np.ndarray) -> np.ndarray:
    """Where `narrow` puts these lanes, for any number of vectors in a row."""
    return lanes // NARROWED * NARROWED + lanes % 8 * 4 + lanes % NARROWED // 8


@intrinsic
def narrow(typing: Any, values: Any) -> Any:
    """Turn NARROWED int32 from 0 to 255 into bytes, in the order of `narrowed_places`, which is the cheapest."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (whole,), quarter = arguments, NARROWED // 4
        result = _pick(builder, whole, whole, range(quarter))
        for byte in range(1, 4):
            part = _pick(builder, whole, whole, range(byte * quarter, (byte + 1) * quarter))
            result = builder.or_(result, builder.shl(part, ir.Constant(part.type, [8 * byte] * quarter)))
        return builder.bitcast(result, ir.VectorType(_BYTE, NARROWED))

    return Vector(types.uint8, NARROWED)(Vector(types.int32, NARROWED)), build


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
