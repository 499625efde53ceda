"""A number type for numba that holds one float64 for each of `LANES` observations.

Code written with it reads like scalar mathematics, and every operation is a vector instruction
by construction: nothing depends on what the compiler's loop vectoriser makes of it.
Arrays of shape (rows, LANES) hold such values.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from mplnfa_dask.inference.kernels.compile import CPU_FEATURES

# Two registers' worth, so that each chain of dependent instructions has another beside it.
LANES = 16 if "+avx512f" in CPU_FEATURES else 8

Lanes: TypeAlias = Any
# Callers do not pass an intrinsic's first argument, which numba's annotations do not know.
intrinsic: Any = extending.intrinsic

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _all_lanes(value: float, vector_type: Any = _DOUBLES) -> Any:
    return ir.Constant(vector_type, [value] * LANES)


def _widen(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(ir.Constant(_DOUBLES, ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, _all_lanes(0, ir.VectorType(_INDEX, LANES)))


def _elementwise(emit: Callable[..., Any], n_operands: int) -> Any:
    """Make a numba function from ``emit(builder, *vectors)``. Scalar operands fill all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    typers: dict[int, Callable[..., Any]] = {
        1: lambda _, a: (_lanes(a), generate),
        2: lambda _, a, b: (_lanes(a, b), generate),
        3: lambda _, a, b, c: (_lanes(a, b, c), generate),
    }
    return intrinsic(typers[n_operands])


def _overload_operator(instruction: str, *operators: Callable) -> None:
    apply = _elementwise(lambda b, x, y: getattr(b, instruction)(x, y, flags=["contract"]), 2)

    def choose(x, y):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda x, y: apply(x, y)) if _lanes in (x, y) else None

    for symbol in operators:
        overload(symbol, jit_options={"forceinline": True})(choose)


_overload_operator("fadd", operator.add, operator.iadd)
_overload_operator("fsub", operator.sub, operator.isub)
_overload_operator("fmul", operator.mul, operator.imul)
_overload_operator("fdiv", operator.truediv)


def _emit_rough_reciprocal(builder: Any, x: Any) -> Any:
    quotient = builder.fdiv(_all_lanes(1.0, _FLOATS), builder.fptrunc(x, _FLOATS))
    return builder.fpext(quotient, _DOUBLES)


def _emit_if_positive(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", test, _all_lanes(0.0)), then, otherwise)


def _on_bits(instruction: str, operand: int) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        bits = getattr(builder, instruction)(
            builder.bitcast(x, _WORDS), _all_lanes(operand, _WORDS)
        )
        return builder.bitcast(bits, _DOUBLES)

    return _elementwise(emit, 1)


splat = _elementwise(lambda _, x: x, 1)
minimum = _elementwise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), 2)
maximum = _elementwise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), 2)
if_positive = _elementwise(_emit_if_positive, 3)
rough_reciprocal = _elementwise(_emit_rough_reciprocal, 1)
absolute = _on_bits("and_", 2**63 - 1)

# The pieces of an IEEE 754 number, from which exp and log are built.
low_bits_to_exponent = _on_bits("shl", 52)
exponent_to_low_bits = _on_bits("lshr", 52)
with_exponent_52 = _on_bits("or_", (1023 + 52) << 52)


def _address(context: Any, builder: Any, array_type: Any, array: Any, indices: list) -> Any:
    view = context.make_array(array_type)(context, builder, array)
    return cgutils.get_item_pointer(context, builder, array_type, view, indices)


def _row_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _DOUBLES.as_pointer()), [values[1]])


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return ``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, values), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set ``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _widen(context, builder, values[2], signature.args[2])
        builder.store(vector, _row_address(context, builder, signature, values), align=8)

    return types.void(array, types.intp, value), generate


def _lane_addresses(context: Any, builder: Any, signature: Any, values: Any) -> list:
    (matrix_type, rows_type), (matrix, rows, column) = signature.args[:2], values[:3]
    positions = (context.get_constant(types.intp, lane) for lane in range(LANES))
    numbers = (builder.load(_address(context, builder, rows_type, rows, [i])) for i in positions)
    return [_address(context, builder, matrix_type, matrix, [row, column]) for row in numbers]


@intrinsic
def gather(_: Any, matrix: Any, rows: Any, column: Any) -> Any:
    """Return ``matrix[rows, column]``, for float32 or float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_single = matrix.dtype == types.float32
        vector = ir.Constant(_FLOATS if is_single else _DOUBLES, ir.Undefined)
        for lane, address in enumerate(_lane_addresses(context, builder, signature, values)):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
        return builder.fpext(vector, _DOUBLES) if is_single else vector

    return _lanes(matrix, rows, types.intp), generate


@intrinsic
def scatter(_: Any, matrix: Any, rows: Any, column: Any, value: Any) -> Any:
    """Set ``matrix[rows, column]``, for float32 or float64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_single = matrix.dtype == types.float32
        vector = builder.fptrunc(values[3], _FLOATS) if is_single else values[3]
        for lane, address in enumerate(_lane_addresses(context, builder, signature, values)):
            builder.store(builder.extract_element(vector, _INDEX(lane)), address)

    return types.void(matrix, rows, types.intp, value), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Add up the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = values[0], LANES
        while width > 1:
            width //= 2
            mask_type = ir.VectorType(_INDEX, width)
            low, high = (
                builder.shuffle_vector(vector, vector, mask_type(list(range(start, start + width))))
                for start in (0, width)
            )
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(value), generate
