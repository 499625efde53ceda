"""A number type for numba that holds one float32 or float64 for each of `LANES` observations.

Code written with it reads like scalar mathematics, and every operation is a vector instruction
by construction: nothing depends on what the compiler's loop vectoriser makes of it.
Arrays of shape (rows, LANES) hold such values. A result has the higher precision of its
operands, and plain numbers take that of the lanes that they meet.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, overload, register_model, type_callable

from mplnfa_dask.inference.kernels.compile import LANES as LANES

Lanes: TypeAlias = Any
# Callers do not pass an intrinsic's first argument, which numba's annotations do not know.
intrinsic: Any = extending.intrinsic

INDEX = ir.IntType(32)
_SCALARS = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.vector = dtype, ir.VectorType(_SCALARS[dtype], LANES)
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: LanesType) -> None:
        super().__init__(manager, numba_type, numba_type.vector)


_SINGLE, _DOUBLE = LanesType(types.float32), LanesType(types.float64)


def all_lanes(value: float, vector_type: Any) -> Any:
    return ir.Constant(vector_type, [value] * LANES)


def converted(builder: Any, vector: Any, wanted: Any) -> Any:
    if vector.type == wanted:
        return vector
    return (builder.fpext if wanted == _DOUBLE.vector else builder.fptrunc)(vector, wanted)


def broadcast(builder: Any, scalar: Any) -> Any:
    blank = ir.Constant(ir.VectorType(scalar.type, LANES), ir.Undefined)
    first = builder.insert_element(blank, scalar, INDEX(0))
    return builder.shuffle_vector(first, first, all_lanes(0, ir.VectorType(INDEX, LANES)))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: LanesType) -> Any:
    if isinstance(given, LanesType):
        return converted(builder, value, wanted.vector)
    return broadcast(builder, context.cast(builder, value, given, wanted.dtype))


def _result_type(*operands: Any) -> LanesType:
    return _SINGLE if _SINGLE in operands and _DOUBLE not in operands else _DOUBLE


def _on_lanes(emit: Callable, context: Any, builder: Any, signature: Any, values: Any) -> Any:
    pairs, result = zip(values, signature.args, strict=True), signature.return_type
    return emit(builder, *(_as_lanes(context, builder, *pair, result) for pair in pairs))


def _elementwise(emit: Callable[..., Any], n_operands: int) -> Any:
    """Make a numba function from ``emit(builder, *vectors)``. Scalar operands fill all lanes."""

    def typed(*operands: Any) -> Any:
        return _result_type(*operands)(*operands), partial(_on_lanes, emit)

    typers: dict[int, Callable[..., Any]] = {
        1: lambda _, a: typed(a),
        2: lambda _, a, b: typed(a, b),
        3: lambda _, a, b, c: typed(a, b, c),
    }
    return intrinsic(typers[n_operands])


def _overload_operator(instruction: str, *operators: Callable) -> None:
    """Emit the instruction in place. With `overload`, each use would be a call to be inlined."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, instruction)(x, y, flags=["contract"])

    def typed(x: Any, y: Any) -> LanesType | None:
        return _result_type(x, y) if {x, y} & {_SINGLE, _DOUBLE} else None

    for symbol in operators:
        type_callable(symbol)(lambda _: typed)
        for pair in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
            lower_builtin(symbol, *pair)(partial(_on_lanes, emit))


_overload_operator("fadd", operator.add, operator.iadd)
_overload_operator("fsub", operator.sub, operator.isub)
_overload_operator("fmul", operator.mul, operator.imul)
_overload_operator("fdiv", operator.truediv)


def by_precision(single: Any, double: Any) -> Any:
    """Make a numba function of one argument that is either of two, as that argument's type says."""

    def function(x: Lanes) -> Any:
        raise TypeError("Only compiled code can call this.")

    def choose(x):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        chosen = single if x.dtype == types.float32 else double
        return lambda x: chosen(x)

    overload(function, jit_options={"forceinline": True})(choose)
    return function


def _emit_rough_reciprocal(builder: Any, x: Any) -> Any:
    quotient = builder.fdiv(all_lanes(1.0, _SINGLE.vector), converted(builder, x, _SINGLE.vector))
    return converted(builder, quotient, x.type)


def _emit_if_positive(builder: Any, test: Any, then: Any, otherwise: Any) -> Any:
    is_positive = builder.fcmp_ordered(">", test, all_lanes(0.0, test.type))
    return builder.select(is_positive, then, otherwise)


def _on_bits(instruction: str, for_single: int, for_double: int) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        width, operand = (32, for_single) if x.type == _SINGLE.vector else (64, for_double)
        words = ir.VectorType(ir.IntType(width), LANES)
        bits = getattr(builder, instruction)(builder.bitcast(x, words), all_lanes(operand, words))
        return builder.bitcast(bits, x.type)

    return _elementwise(emit, 1)


splat = _elementwise(lambda _, x: x, 1)
minimum = _elementwise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), 2)
maximum = _elementwise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), 2)
if_positive = _elementwise(_emit_if_positive, 3)
rough_reciprocal = _elementwise(_emit_rough_reciprocal, 1)
absolute = _on_bits("and_", 2**31 - 1, 2**63 - 1)

# The pieces of an IEEE 754 number, from which exp and log are built.
low_bits_to_exponent = _on_bits("shl", 23, 52)
exponent_to_low_bits = _on_bits("lshr", 23, 52)
with_unit_spacing = _on_bits("or_", (127 + 23) << 23, (1023 + 52) << 52)


@intrinsic
def like(_: Any, model: Any, value: Any) -> Any:
    """Return `value` as lanes with the precision of `model`, which is an array or lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_lanes(context, builder, values[1], value, signature.return_type)

    return LanesType(model.dtype)(model, value), generate


def row_address(context: Any, builder: Any, array_type: Any, array: Any, row: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.gep(
        builder.bitcast(data, LanesType(array_type.dtype).vector.as_pointer()), [row]
    )


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Return ``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(row_address(context, builder, array, *values), align=4)

    return LanesType(array.dtype)(array, types.intp), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Set ``array[row]``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as_lanes(context, builder, values[2], value, LanesType(array.dtype))
        builder.store(vector, row_address(context, builder, array, *values[:2]), align=4)

    return types.void(array, types.intp, value), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """Add up the lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, width = values[0], LANES
        while width > 1:
            width //= 2
            mask_type = ir.VectorType(INDEX, width)
            low, high = (
                builder.shuffle_vector(vector, vector, mask_type(list(range(start, start + width))))
                for start in (0, width)
            )
            vector = builder.fadd(low, high)
        return builder.extract_element(vector, INDEX(0))

    return value.dtype(value), generate
