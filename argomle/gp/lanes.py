"""Eight float64 values as one number, for use inside compiled functions.

LLVM maps the type onto whatever vector registers the processor has, so the loops that use it are vectorised by
construction. `+ - * /` work between lanes and with scalars. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
# A tile's running sums have to stay in registers: all eight rows fit with AVX-512, and four otherwise.
_ROWS_AT_ONCE = 8 if llvmlite.binding.get_host_cpu_features().get("avx512f") else 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
_FUSE = ("contract",)


class _Lanes(types.Type):
    pass


LANES = _Lanes("argomle_lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _constant(value: float) -> ir.Constant:
    return ir.Constant(_VECTOR, [float(value)] * WIDTH)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    one = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64"), values)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    array = context.make_array(kind)(context, builder, array)
    return builder.gep(array.data, [builder.add(builder.mul(row, builder.extract_value(array.shape, 1)), column)])


def _read(builder: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, _VECTOR.as_pointer()), align=8)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(_spread(builder, value), builder.bitcast(address, _VECTOR.as_pointer()), align=8)


def _arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda a, b: LANES if LANES in (a, b) and {a, b} <= {LANES, types.float64} else None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*(_spread(builder, value) for value in args), flags=_FUSE)

    for pair in ((LANES, LANES), (LANES, types.float64), (types.float64, LANES)):
        lower_builtin(symbol, *pair)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, "i" + _name), _instruction)


def _primitive(function: Callable[..., Any]) -> Any:
    return intrinsic(function)


@_primitive
def spread(typing: Any, value: Any) -> Any:
    """A scalar in every lane."""
    return LANES(types.float64), lambda context, builder, signature, args: _spread(builder, args[0])


@_primitive
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column : column + 8]` of a C-contiguous float64 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, _address(context, builder, array, *args))

    return LANES(array, types.intp, types.intp), emit


@_primitive
def item(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column]`, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args))

    return types.float64(array, types.intp, types.intp), emit


@_primitive
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """`array[row, column : column + 8] = value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, _address(context, builder, array, *args[:3]), args[3])

    return types.void(array, types.intp, types.intp, value), emit


@_primitive
def lane(typing: Any, value: Any, index: Any) -> Any:
    return types.float64(LANES, types.intp), lambda context, builder, signature, args: builder.extract_element(*args)


@_primitive
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], ir.IntType(32)(index)) for index in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return types.float64(LANES), emit


@_primitive
def same(typing: Any, value: Any, scalar: Any) -> Any:
    """1 in the lanes that equal the scalar, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        equal = builder.fcmp_ordered("==", args[0], _spread(builder, args[1]))
        return builder.select(equal, _constant(1), _constant(0))

    return LANES(LANES, types.float64), emit


@_primitive
def sqrt(typing: Any, value: Any) -> Any:
    return LANES(LANES), lambda context, builder, signature, args: _call(builder, "sqrt", *args)


@_primitive
def decay(typing: Any, value: Any) -> Any:
    """exp(−x) for x ≥ 0, to about 1e-14. It levels off at x = 60, which keeps slow subnormal numbers away."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = builder.select(builder.fcmp_ordered("<", args[0], _constant(60)), args[0], _constant(60))
        # exp(−x) = 2^k·exp(r), |r| ≤ ½ log 2. Adding 1.5·2^52 rounds k, and leaves it in the low bits.
        magic = _constant(1.5 * 2**52 + 1023)
        shifted = _call(builder, "fmuladd", x, _constant(-1 / math.log(2)), magic)
        r = _call(builder, "fmuladd", builder.fsub(shifted, magic), _constant(-math.log(2)), builder.fneg(x))
        # The Taylor series, summed in pairs (Estrin's scheme) so that the multiplications overlap.
        series = [_constant(1 / math.factorial(order)) for order in range(12)]
        while len(series) > 1:
            pairs = zip(series[::2], series[1::2], strict=False)
            series = [_call(builder, "fmuladd", b, r, a) for a, b in pairs] + series[len(series) // 2 * 2 :]
            r = builder.fmul(r, r)
        power = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * WIDTH))
        return builder.fmul(series[0], builder.bitcast(power, _VECTOR))

    return LANES(LANES), emit


@_primitive
def subtract_product(typing: Any, c: Any, c_row: Any, a: Any, a_row: Any, b: Any, b_row: Any, count: Any) -> Any:
    """`c[c_row:][:8] -= a[a_row:][:count].T @ b[b_row:][:count]`, for arrays 8 wide and a count divisible by 4.

    Nearly all of a fit's arithmetic happens here.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        index = args[6].type
        out, left, right = (
            _address(context, builder, kind, args[2 * i], args[2 * i + 1], index(0)) for i, kind in enumerate((c, a, b))
        )
        for first in range(0, WIDTH, _ROWS_AT_ONCE):
            targets = {row: builder.gep(out, [index(WIDTH * row)]) for row in range(first, first + _ROWS_AT_ONCE)}
            sums = {row: cgutils.alloca_once_value(builder, _read(builder, at)) for row, at in targets.items()}
            stop = builder.mul(args[6], index(WIDTH))
            with cgutils.for_range_slice(builder, index(0), stop, index(4 * WIDTH)) as (offset, _):
                left_rows, right_rows = builder.gep(left, [offset]), builder.gep(right, [offset])
                for step in range(0, 4 * WIDTH, WIDTH):
                    across = builder.fneg(_read(builder, builder.gep(right_rows, [index(step)])))
                    for row, running in sums.items():
                        down = _spread(builder, builder.load(builder.gep(left_rows, [index(step + row)])))
                        builder.store(_call(builder, "fmuladd", down, across, builder.load(running)), running)
            for row, at in targets.items():
                _write(builder, at, builder.load(sums[row]))

    return types.void(c, types.intp, a, types.intp, b, types.intp, types.intp), emit
