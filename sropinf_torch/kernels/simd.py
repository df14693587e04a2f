"""Explicit SIMD vectors and raw pointers for Numba.

Numba's own vectoriser gives up on loops as short as a reduced state. These are LLVM's portable vectors: a
vector of 24 becomes three AVX-512 registers, six AVX2 ones or twelve NEON ones.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8  # states are padded to a multiple of this
# The numbers in one part of a vector. AVX-512's registers hold 256 in all, but AVX2's and NEON's only 64.
PART = 8 if "+avx512f" in (numba.config.CPU_FEATURES or get_host_cpu_features()) else 4

Pointer: TypeAlias = Any  # to float64, float32 or int64, indexed like an array

# No reference counting, so nothing allocates. Fusing a multiply and an add is the only liberty taken with
# floating point: more of fastmath would remove the NaN checks.
FLAGS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **FLAGS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """For a function that mostly calls kernels. LLVM optimises a kernel again at each level of calls above it."""
    return numba.njit(inline="always", **FLAGS)(function)


class Vector(types.Type):
    """`width` numbers, in parts of `lanes`. By default a part fills a register."""

    def __init__(self, width: int, dtype: Any = types.float64, lanes: int | None = None) -> None:
        self.width, self.dtype, self.lanes = width, dtype, lanes or math.gcd(width, PART * 64 // dtype.bitwidth)
        super().__init__(f"Vector{width}_{dtype}_{self.lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        # LLVM breaks a vector whose length is no power of 2 into scalars, so a long one is a row of short ones.
        part = ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.lanes)
        super().__init__(manager, kind, ir.ArrayType(part, kind.width // kind.lanes))


def _places(builder: Any, pointer: Any, index: Any, row: Any) -> list[Any]:
    first = builder.bitcast(builder.gep(pointer, [index]), row.element.as_pointer())
    return [builder.gep(first, [cgutils.int32_t(i)]) for i in range(row.count)]


def _spread(builder: Any, scalar: Any, part: Any) -> Any:
    first = builder.insert_element(ir.Constant(part, None), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, part.count), None))


@intrinsic(prefer_literal=True)
def load(typer: Any, pointer: Any, index: Any, width: Any) -> Any:
    """pointer[index : index + width], for a constant width."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        places = _places(builder, args[0], args[1], context.get_value_type(signature.return_type))
        return cgutils.pack_array(builder, [builder.load(place, align=4) for place in places])

    return Vector(width.literal_value, pointer.dtype)(pointer, types.intp, width), emit


@intrinsic(prefer_literal=True)
def load_float64(typer: Any, pointer: Any, index: Any, width: Any) -> Any:
    """As `load`, but float32 is converted."""
    result = Vector(width.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = context.get_value_type(Vector(result.width, pointer.dtype, result.lanes))
        parts = [builder.load(place, align=4) for place in _places(builder, args[0], args[1], stored)]
        wide = context.get_value_type(result).element
        return cgutils.pack_array(builder, [part if part.type == wide else builder.fpext(part, wide) for part in parts])

    return result(pointer, types.intp, width), emit


@intrinsic(prefer_literal=True)
def zeros(typer: Any, width: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Vector(width.literal_value)(width), emit


@intrinsic
def zeros_like(typer: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(args[0].type, None)

    return vector(vector), emit


@intrinsic
def store(typer: Any, pointer: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for i, place in enumerate(_places(builder, args[0], args[1], args[2].type)):
            builder.store(builder.extract_value(args[2], i), place, align=4)

    return types.void(pointer, types.intp, vector), emit


@intrinsic(prefer_literal=True)
def outer(typer: Any, vector: Any, pointer: Any, count: Any) -> Any:
    """The vector times each of pointer[:count], end to end, for a constant count."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts, products = cgutils.unpack_tuple(builder, args[0]), []
        for i in range(count.literal_value):
            factor = _spread(builder, builder.load(builder.gep(args[1], [cgutils.int32_t(i)])), parts[0].type)
            products += [builder.fmul(part, factor, flags=("contract",)) for part in parts]
        return cgutils.pack_array(builder, products)

    return Vector(vector.width * count.literal_value, vector.dtype, vector.lanes)(vector, pointer, count), emit


@intrinsic
def total(typer: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = cgutils.unpack_tuple(builder, args[0])
        lanes = [builder.extract_element(p, cgutils.int32_t(i)) for p in parts for i in range(p.type.count)]
        while len(lanes) > 1:
            lanes = [*lanes[2:], builder.fadd(*lanes[:2])]
        return lanes[0]

    return types.float64(vector), emit


@intrinsic
def address(typer: Any, array: Any) -> Any:
    """A pointer to the data of a contiguous array, which the caller keeps alive."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def ahead(typer: Any, pointer: Any, count: Any) -> Any:
    """The pointer `count` elements further on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.intp), emit


@intrinsic
def as_float32(typer: Any, pointer: Any) -> Any:
    """The same memory, as room for float32."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return types.CPointer(types.float32)(pointer), emit


def _define(operation: Any, instruction: str) -> None:
    """Vector (op) vector and vector (op) number, lane by lane."""

    @type_callable(operation)
    def result_type(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Vector) and right in (left, left.dtype) else None

    @lower_builtin(operation, Vector, Vector)
    @lower_builtin(operation, Vector, types.Float)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        left = cgutils.unpack_tuple(builder, args[0])
        if args[1].type == args[0].type:
            right = cgutils.unpack_tuple(builder, args[1])
        else:
            right = [_spread(builder, args[1], left[0].type)] * len(left)
        apply = getattr(builder, instruction)
        return cgutils.pack_array(builder, [apply(x, y, flags=("contract",)) for x, y in zip(left, right, strict=True)])


for _operation, _instruction in (
    (operator.add, "fadd"),
    (operator.iadd, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
):
    _define(_operation, _instruction)
