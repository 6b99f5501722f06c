"""The vector operations of the 16-bit kernels. Each gives the same bits on every processor."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from lsr_torch.kernels.cpu.simd import Vector, intrinsic

_SHORTS = Vector(types.int16, 16)
_BYTE, _SHORT, _WORD = ir.IntType(8), ir.IntType(16), ir.IntType(32)
SUMMED_BYTES = [*range(8), *range(16, 24), *range(8, 16), *range(24, 32)]


def has_feature(context: Any, feature: str) -> bool:
    return f"+{feature}" in context.codegen().magic_tuple()[2].split(",")


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def pick(builder: Any, a: Any, b: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_WORD, len(lanes)), list(lanes)))


@intrinsic(prefer_literal=True)
def splat_pair(typing: Any, array: Any, base: Any, step: Any, lanes: Any) -> Any:
    """Repeat the two int16 values at `base + step` across a vector."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.gep(builder.gep(data, [values[1]]), [values[2]])
        word = builder.load(builder.bitcast(address, _WORD.as_pointer()), align=1, typ=_WORD)
        count = vector.lanes * array.dtype.bitwidth // 32
        words = builder.insert_element(ir.Constant(ir.VectorType(_WORD, count), ir.Undefined), word, _WORD(0))
        return builder.bitcast(pick(builder, words, words, [0] * count), context.get_value_type(vector))

    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, types.intp, types.intp, lanes), build


def _dot_pairs(context: Any, builder: Any, a: Any, b: Any) -> Any:
    lanes = a.type.count
    words = ir.VectorType(_WORD, lanes // 2)
    # LLVM can select these instructions by itself, but fails to once it has reordered a chain of sums.
    if lanes == 32 and has_feature(context, "avx512bw"):
        return call_llvm(builder, "llvm.x86.avx512.pmaddw.d.512", words, a, b)
    if lanes == 32:
        halves = ([pick(builder, value, value, range(first, first + 16)) for value in (a, b)] for first in (0, 16))
        return pick(builder, *(_dot_pairs(context, builder, *half) for half in halves), range(16))  # type: ignore[call-arg]
    if has_feature(context, "avx2"):
        return call_llvm(builder, "llvm.x86.avx2.pmadd.wd", words, a, b)
    products = builder.mul(*(builder.sext(value, ir.VectorType(_WORD, lanes)) for value in (a, b)))
    return builder.add(*(pick(builder, products, products, range(first, lanes, 2)) for first in (0, 1)))


@intrinsic
def dot_pairs(typing: Any, a: Any, b: Any) -> Any:
    """Multiply 16 or 32 int16 lanes, and add each even product to the next, as int32."""
    return Vector(types.int32, a.lanes // 2)(a, b), lambda *call: _dot_pairs(*call[:2], *call[3])


def _nearest(context: Any, builder: Any, floats: Any) -> Any:
    if has_feature(context, "avx2"):
        return call_llvm(builder, "llvm.x86.avx.cvt.ps2dq.256", ir.VectorType(_WORD, 8), floats)
    # A float of this size has no fraction, so adding it rounds. That avoids a library call on processors without
    # `rint`.
    whole = call_llvm(builder, "llvm.copysign.v8f32", floats.type, ir.Constant(floats.type, [2.0**23] * 8), floats)
    return builder.fptosi(builder.fsub(builder.fadd(floats, whole), whole), ir.VectorType(_WORD, 8))


def _narrowed(builder: Any, values: Any, kind: Any, least: int, most: int) -> Any:
    """Clamp each lane to the bounds, and truncate it to `kind`. LLVM turns this into a saturating pack."""
    lanes, bits = values.type.count, values.type.element.width
    for name, bound in (("smin", most), ("smax", least)):
        values = call_llvm(
            builder, f"llvm.{name}.v{lanes}i{bits}", values.type, values, ir.Constant(values.type, [bound] * lanes)
        )
    return builder.trunc(values, ir.VectorType(kind, lanes))


def _joined(builder: Any, parts: list[Any]) -> Any:
    while len(parts) > 1:
        parts = [pick(builder, a, b, range(2 * a.type.count)) for a, b in zip(parts[::2], parts[1::2], strict=True)]
    return parts[0]


@intrinsic
def to_shorts(typing: Any, floats: Any) -> Any:
    """The nearest int16 to each of 16 or 32 lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        eights = (pick(builder, values[0], values[0], range(first, first + 8)) for first in range(0, floats.lanes, 8))
        words = _joined(builder, [_nearest(context, builder, eight) for eight in eights])
        return _narrowed(builder, words, _SHORT, -(2**15), 2**15 - 1)

    return Vector(types.int16, floats.lanes)(floats), build


@intrinsic
def to_bytes(typing: Any, floats: Any) -> Any:
    """Round each lane down to a uint8."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _narrowed(builder, builder.fptosi(values[0], ir.VectorType(_WORD, floats.lanes)), _BYTE, 0, 255)

    return Vector(types.uint8, floats.lanes)(floats), build


@intrinsic(prefer_literal=True)
def shifted_shorts(typing: Any, words: Any, bits: Any) -> Any:
    """Shift 16 lanes right by `bits` and truncate them to int16, interleaving the first eight with the last eight."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        even, odd = (pick(builder, values[0], values[0], range(first, first + 8)) for first in (0, 8))
        low = builder.lshr(even, ir.Constant(even.type, [bits.literal_value] * 8))
        high = builder.shl(odd, ir.Constant(odd.type, [16 - bits.literal_value] * 8))
        halves = (builder.bitcast(value, ir.VectorType(_SHORT, 16)) for value in (low, high))
        return pick(builder, *halves, [lane + lane % 2 * 16 for lane in range(16)])  # type: ignore[call-arg]

    return _SHORTS(words, bits), build


@intrinsic
def add_bytes(typing: Any, a: Any, b: Any) -> Any:
    """Add 32 int8 lanes as int16. The sums come in the order of SUMMED_BYTES, which x86 gives in fewest steps."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not has_feature(context, "avx2"):
            total = builder.add(*(builder.sext(value, ir.VectorType(_SHORT, 32)) for value in values))
            return pick(builder, total, total, SUMMED_BYTES)
        ones, halves = ir.Constant(values[0].type, [1] * 32), []
        for lanes in (SUMMED_BYTES[:16], SUMMED_BYTES[16:]):
            zipped = pick(builder, *values, [lane + second for lane in lanes for second in (0, 32)])  # type: ignore[call-arg]
            halves.append(call_llvm(builder, "llvm.x86.avx2.pmadd.ub.sw", ir.VectorType(_SHORT, 16), ones, zipped))
        return _joined(builder, halves)

    return Vector(types.int16, 32)(a, b), build


@intrinsic
def add_saturating(typing: Any, a: Any, b: Any) -> Any:
    """Return a + b, saturated to int16."""
    return a(_SHORTS, _SHORTS), lambda *call: call_llvm(call[1], "llvm.sadd.sat.v16i16", call[3][0].type, *call[3])


@intrinsic
def transpose_codes(typing: Any, source: Any, at: Any, target: Any, to: Any, step: Any) -> Any:
    """Copy 32 rows of 16 bytes to 16 rows of 32 that lie `step` apart, and flip each byte's top bit."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def address(argument: int, offset: Any, kind: Any) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
            start = builder.bitcast(builder.gep(data, [values[argument + 1]]), _BYTE.as_pointer())
            return builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())

        half, whole = ir.VectorType(_BYTE, 16), values[4].type
        halves = [builder.load(address(0, whole(16 * index), half), align=1, typ=half) for index in range(32)]
        rows = [pick(builder, halves[index], halves[index + 16], range(32)) for index in range(16)]
        zips = [[first + lane // 16 * 16 + lane % 16 // 2 + lane % 2 * 32 for lane in range(32)] for first in (0, 8)]
        for _ in range(4):  # Each round of interleaving moves one bit of the row's number into the column's.
            rows = [pick(builder, rows[index], rows[index + 8], order) for index in range(8) for order in zips]
        for index, codes in enumerate(rows):
            flipped = builder.xor(codes, ir.Constant(codes.type, [-128] * 32))
            builder.store(flipped, address(2, builder.mul(values[4], whole(index)), codes.type), align=1)

    return types.void(source, types.intp, target, types.intp, types.intp), build


@intrinsic
def transpose_shorts(typing: Any, source: Any, at: Any, pitch: Any, target: Any, to: Any, step: Any) -> Any:
    """Transpose 8 rows of 8 int16, which lie `pitch` apart, into rows that lie `step` apart."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.VectorType(_SHORT, 8)

        def address(argument: int, row: int) -> Any:
            data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
            first, apart = values[argument + 1 : argument + 3]
            offset = builder.add(first, builder.mul(apart, apart.type(row)))
            return builder.bitcast(builder.gep(data, [offset]), kind.as_pointer())

        rows = [builder.load(address(0, row), align=1, typ=kind) for row in range(8)]
        zips = [[first + lane // 2 + lane % 2 * 8 for lane in range(8)] for first in (0, 4)]
        for _ in range(3):
            rows = [pick(builder, rows[index], rows[index + 4], order) for index in range(4) for order in zips]
        for row, shorts in enumerate(rows):
            builder.store(shorts, address(3, row), align=1)

    return types.void(source, types.intp, types.intp, target, types.intp, types.intp), build
