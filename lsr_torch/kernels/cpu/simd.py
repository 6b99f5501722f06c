"""Short vectors for Numba, which has none of its own.

They are LLVM's generic vector types, so one source becomes AVX2, SSE or NEON, and the hot loops do not depend on the
auto-vectoriser. Arrays must be contiguous; every index is a flat one and is not checked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

# Callers omit an intrinsic's first argument, the typing context. Numba's annotations do not show that, so they are
# hidden.
intrinsic: Any = extending.intrinsic


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")

    if TYPE_CHECKING:  # Kernels annotate their vectors with this type. Numba gets the operators from overloads.
        __add__ = __sub__ = __mul__ = __truediv__ = cast(Any, None)
        __and__ = __or__ = __xor__ = __lshift__ = __rshift__ = cast(Any, None)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


def _address(context: Any, builder: Any, signature: Any, values: Any, pointee: Any = None) -> Any:
    """The address of an element, given the array and the index as the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    address = builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)], inbounds=True)
    return address if pointee is None else builder.bitcast(address, pointee.as_pointer())


def _call(builder: Any, name: str, *values: Any) -> Any:
    """Call one of LLVM's float32 vector intrinsics."""
    kind = values[0].type
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{kind.count}f32")
    return builder.call(function, values)


@intrinsic
def get(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]`, without Numba's test for a negative index."""
    return array.dtype(array, index), lambda *call: call[1].load(_address(*call))


@intrinsic
def get_beyond(typing: Any, array: Any, base: Any, step: Any) -> Any:
    """Like `get` at `base + step`, but with two additions, so that a loop keeps the base's address in a register."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        offset = context.cast(builder, values[2], step, types.intp)
        return builder.load(builder.gep(_address(context, builder, signature, values), [offset]))

    return array.dtype(array, base, step), build


@intrinsic
def put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Store a scalar or a vector at a flat index."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        stored = values[2] if isinstance(value, Vector) else context.cast(builder, values[2], value, array.dtype)
        builder.store(stored, _address(context, builder, signature, values, stored.type), align=1)

    fits = not isinstance(value, Vector) or value.dtype == array.dtype
    return (types.void(array, index, value), build) if fits else None


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Load `lanes` elements from a flat index."""
    vector = Vector(array.dtype, lanes.literal_value)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(vector)
        return builder.load(_address(context, builder, signature, values, kind), align=1, typ=kind)

    return vector(array, index, lanes), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to fetch an element's cache line."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, word = _address(context, builder, signature, values, ir.IntType(8)), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # The arguments mean: for reading, with the highest locality, into the data cache.
        builder.call(function, [address, word(0), word(3), word(1)])

    return types.void(array, index), build


def _repeated(context: Any, builder: Any, vector: Vector, scalar: Any) -> Any:
    empty, word = ir.Constant(context.get_value_type(vector), ir.Undefined), ir.IntType(32)
    first = builder.insert_element(empty, scalar, word(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(word, vector.lanes), None))


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, lanes: Any) -> Any:
    """Repeat a scalar in every lane."""
    vector = Vector(types.unliteral(value), lanes.literal_value)
    return vector(value, lanes), lambda context, builder, _, values: _repeated(context, builder, vector, values[0])


@intrinsic
def splat_like(typing: Any, vector: Any, value: Any) -> Any:
    """Repeat a scalar in a vector of the same type as another."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(context, builder, vector, context.cast(builder, values[1], value, vector.dtype))

    return vector(vector, value), build


@intrinsic
def convert(typing: Any, source: Any, dtype: Any) -> Any:
    """Convert each lane, as C does. Floats must fit in an int32."""
    target = Vector(dtype.instance_type, source.lanes)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, kind = values[0], context.get_value_type(target)
        if isinstance(target.dtype, types.Float):
            return (builder.sitofp if source.dtype.signed else builder.uitofp)(value, kind)
        if isinstance(source.dtype, types.Float):
            value = builder.fptosi(value, ir.VectorType(ir.IntType(32), source.lanes))
        if value.type.element.width >= kind.element.width:
            return builder.trunc(value, kind)
        return (builder.sext if source.dtype.signed else builder.zext)(value, kind)

    return target(source, dtype), build


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, fused where the processor can."""
    return a(a, a, a), lambda context, builder, signature, values: _call(builder, "fmuladd", *values)


@intrinsic
def magnitude(typing: Any, a: Any) -> Any:
    return a(a), lambda context, builder, signature, values: _call(builder, "fabs", *values)


@intrinsic
def root(typing: Any, a: Any) -> Any:
    return a(a), lambda context, builder, signature, values: _call(builder, "sqrt", *values)


@intrinsic
def where_less(typing: Any, a: Any, b: Any, if_less: Any, otherwise: Any) -> Any:
    """Choose lane by lane on a < b, for floats or signed integers."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(a.dtype, types.Float) else builder.icmp_signed
        return builder.select(compare("<", values[0], values[1]), values[2], values[3])

    return if_less(a, a, if_less, if_less), build


def _shuffled(vector: Vector, order: Sequence[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
    return Vector(vector.dtype, len(order))(vector, vector), lambda *call: call[1].shuffle_vector(*call[3], mask)


def shuffler(*order: int) -> Any:
    """Make the function that picks these lanes from two vectors, whose lanes are counted one after the other."""

    @intrinsic
    def shuffle(typing: Any, a: Any, b: Any) -> Any:
        return _shuffled(a, order)

    return shuffle


@intrinsic
def join(typing: Any, a: Any, b: Any) -> Any:
    """The lanes of `a`, then those of `b`."""
    return _shuffled(a, range(2 * a.lanes))


@intrinsic
def lane(typing: Any, vector: Any, index: Any) -> Any:
    return vector.dtype(vector, types.int32), lambda *call: call[1].extract_element(*call[3])


def _define_operator(symbol: Callable[..., Any], for_floats: str, for_integers: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        instruction = for_floats if isinstance(a.dtype, types.Float) else for_integers
        return a(a, b), lambda context, builder, signature, values: getattr(builder, instruction)(*values)

    @overload(symbol, jit_options={"forceinline": True})
    def implement(a: Any, b: Any) -> Any:
        def operate(a: Any, b: Any) -> Any:
            return apply(a, b)

        return operate if isinstance(a, Vector) and a == b else None


_define_operator(operator.add, "fadd", "add")
_define_operator(operator.sub, "fsub", "sub")
_define_operator(operator.mul, "fmul", "mul")
_define_operator(operator.truediv, "fdiv", "sdiv")
