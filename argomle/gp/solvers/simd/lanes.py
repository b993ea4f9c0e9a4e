"""Eight values as one number, for use inside compiled functions. They have the precision of the array they came from.

LLVM maps the type onto whatever vector registers the processor has, so the loops that use it are vectorised by
construction. `+ - * /` work between lanes and with scalars. Nothing here checks bounds.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from argomle.gp.compiler import processor

WIDTH = 8
_WIDE_REGISTERS = "+avx512f" in processor()[1]
_WIDE_MULTIPLIERS = _WIDE_REGISTERS and processor()[0] != "znver4"  # which takes a wide register in two halves
_DOUBLE, _SINGLE, _INDEX = ir.DoubleType(), ir.FloatType(), ir.IntType(32)
_FUSE = ("contract",)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.vector = dtype, ir.VectorType(_DOUBLE if dtype == types.float64 else _SINGLE, width)
        super().__init__(f"{width}_lanes_of_{dtype}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _constant(vector: Any, value: float) -> ir.Constant:
    return ir.Constant(vector, [ir.Constant(vector.element, float(value))] * vector.count)


def _shuffle(builder: Any, a: Any, b: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _as(builder: Any, vector: Any, value: Any) -> Any:
    """A scalar or lanes of either precision, as this type of vector."""
    if value.type == vector:
        return value
    convert = builder.fpext if vector.element == _DOUBLE else builder.fptrunc
    if isinstance(value.type, ir.VectorType):
        return convert(value, vector)
    one = builder.insert_element(ir.Constant(vector, None), convert(value, vector.element), _INDEX(0))
    return _shuffle(builder, one, one, [0] * vector.count)


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    kind = ir.FunctionType(vector, [vector] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    model = context.data_model_manager[kind]
    width = builder.extract_value(model.get(builder, array, "shape"), 1)
    return builder.gep(model.get(builder, array, "data"), [builder.add(builder.mul(row, width), column)])


def _read(builder: Any, vector: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)


def _write(builder: Any, vector: Any, address: Any, value: Any) -> None:
    builder.store(_as(builder, vector, value), builder.bitcast(address, vector.as_pointer()), align=4)


def _arithmetic(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        def typer(a: Any, b: Any) -> Any:
            lanes, other = (a, b) if isinstance(a, _Lanes) else (b, a)
            return lanes if isinstance(lanes, _Lanes) and (other == lanes or isinstance(other, types.Float)) else None

        return typer

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = (_as(builder, signature.return_type.vector, value) for value in args)
        return getattr(builder, instruction)(*operands, flags=_FUSE)

    for pair in ((_Lanes, _Lanes), (_Lanes, types.Float), (types.Float, _Lanes)):
        lower_builtin(symbol, *pair)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _arithmetic(getattr(operator, _name), _instruction)
    _arithmetic(getattr(operator, "i" + _name), _instruction)


def _primitive(function: Callable[..., Any]) -> Any:
    return intrinsic(function)


@_primitive
def zeros(typing: Any, array: Any) -> Any:
    """0 in every lane, in this array's precision."""
    lanes = _Lanes(array.dtype)
    return lanes(array), lambda context, builder, signature, args: _constant(lanes.vector, 0)


@_primitive
def load(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column : column + 8]` of a C-contiguous array."""
    lanes = _Lanes(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, lanes.vector, _address(context, builder, array, *args))

    return lanes(array, types.intp, types.intp), emit


@_primitive
def load_two(typing: Any, panel: Any, row: Any) -> Any:
    """Two rows of an array that is 8 wide, as sixteen lanes, for arithmetic and `store`. They fill a wide register."""
    lanes = _Lanes(panel.dtype, 2 * WIDTH)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, lanes.vector, _address(context, builder, panel, args[0], args[1], args[1].type(0)))

    return lanes(panel, types.intp), emit


@_primitive
def item(typing: Any, array: Any, row: Any, column: Any) -> Any:
    """`array[row, column]`, without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args))

    return array.dtype(array, types.intp, types.intp), emit


@_primitive
def store(typing: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """`array[row, column : column + 8] = value`, a scalar or lanes of either precision."""
    vector = _Lanes(array.dtype, value.vector.count if isinstance(value, _Lanes) else WIDTH).vector

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, vector, _address(context, builder, array, *args[:3]), args[3])

    return types.void(array, types.intp, types.intp, value), emit


@_primitive
def widen(typing: Any, value: Any) -> Any:
    """The same lanes in double precision."""
    lanes = _Lanes(types.float64)
    return lanes(value), lambda context, builder, signature, args: _as(builder, lanes.vector, args[0])


@_primitive
def lane(typing: Any, value: Any, index: Any) -> Any:
    return value.dtype(value, types.intp), lambda context, builder, signature, args: builder.extract_element(*args)


@_primitive
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_element(args[0], _INDEX(index)) for index in range(WIDTH)]
        while half := len(parts) // 2:
            parts = [builder.fadd(a, b) for a, b in zip(parts[:half], parts[half:], strict=True)]
        return parts[0]

    return value.dtype(value), emit


@_primitive
def same(typing: Any, value: Any, scalar: Any) -> Any:
    """1 in the lanes that equal the scalar, and 0 elsewhere."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        equal = builder.fcmp_ordered("==", args[0], _as(builder, value.vector, args[1]))
        return builder.select(equal, _constant(value.vector, 1), _constant(value.vector, 0))

    return value(value, scalar), emit


@_primitive
def tiny(typing: Any, array: Any) -> Any:
    """A squared distance that changes no covariance in this array's precision, and that can be divided by."""
    value = _DOUBLE(1e-100 if array.dtype == types.float64 else 1e-20)
    return types.float64(array), lambda context, builder, signature, args: value


@_primitive
def sqrt(typing: Any, value: Any) -> Any:
    return value(value), lambda context, builder, signature, args: _call(builder, "sqrt", *args)


@_primitive
def decay(typing: Any, value: Any) -> Any:
    """exp(−x) for x ≥ 0, to 1e-14 or 1e-7. It levels off at x = 60 or 28, which keeps slow subnormal numbers away."""
    size, fraction, bias, terms, limit = (
        (64, 52, 1023, 12, 60) if value.dtype == types.float64 else (32, 23, 127, 8, 28)
    )
    integers = ir.VectorType(ir.IntType(size), value.vector.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def constant(number: float) -> Any:
            return _constant(value.vector, number)

        x = builder.select(builder.fcmp_ordered("<", args[0], constant(limit)), args[0], constant(limit))
        # exp(−x) = 2^k·exp(r), |r| ≤ ½ log 2. Adding this large number rounds k, and leaves it in the low bits.
        magic = constant(1.5 * 2**fraction + bias)
        shifted = _call(builder, "fmuladd", x, constant(-1 / math.log(2)), magic)
        r = _call(builder, "fmuladd", builder.fsub(shifted, magic), constant(-math.log(2)), builder.fneg(x))
        # The Taylor series, summed in pairs (Estrin's scheme) so that the multiplications overlap.
        series = [constant(1 / math.factorial(order)) for order in range(terms)]
        while len(series) > 1:
            pairs = zip(series[::2], series[1::2], strict=False)
            series = [_call(builder, "fmuladd", b, r, a) for a, b in pairs] + series[len(series) // 2 * 2 :]
            r = builder.fmul(r, r)
        power = builder.shl(builder.bitcast(shifted, integers), ir.Constant(integers, [fraction] * integers.count))
        return builder.fmul(series[0], builder.bitcast(power, value.vector))

    return value(value), emit


def _steps(builder: Any, left: Any, right: Any, count: Any) -> Iterator[tuple[int, Any, Any]]:
    """Emit a loop over `count` rows of two panels, four at a time: which of the four, and the row's two addresses."""
    index = count.type
    with cgutils.for_range_slice(builder, index(0), builder.mul(count, index(WIDTH)), index(4 * WIDTH)) as (offset, _):
        starts = builder.gep(left, [offset]), builder.gep(right, [offset])
        for step in range(4):
            yield step, builder.gep(starts[0], [index(step * WIDTH)]), builder.gep(starts[1], [index(step * WIDTH)])


def _subtract_doubles(builder: Any, out: list[Any], left: Any, right: Any, count: Any) -> None:
    """A tile's running sums have to stay in registers: all eight rows fit with AVX-512, and four otherwise."""
    vector, at_once = ir.VectorType(_DOUBLE, WIDTH), WIDTH if _WIDE_REGISTERS else 4
    for first in range(0, WIDTH, at_once):
        rows = range(first, first + at_once)
        sums = {row: cgutils.alloca_once_value(builder, _read(builder, vector, out[row])) for row in rows}
        for _, left_row, right_row in _steps(builder, left, right, count):
            across = builder.fneg(_read(builder, vector, right_row))
            for row, running in sums.items():
                down = _as(builder, vector, builder.load(builder.gep(left_row, [_INDEX(row)])))
                builder.store(_call(builder, "fmuladd", down, across, builder.load(running)), running)
        for row, running in sums.items():
            _write(builder, vector, out[row], builder.load(running))


def _subtract_singles(builder: Any, out: list[Any], left: Any, right: Any, count: Any) -> None:
    """Loads, not multiplications, would set the pace. So two rows of the tile are done at once, interleaved.

    A pair of `left`'s values is loaded as one double, and meets each of `right`'s twice: the even ones, then the odd.
    """
    width, twice = 2 * WIDTH if _WIDE_MULTIPLIERS else WIDTH, [0, 0, 2, 2, 4, 4, 6, 6, 1, 1, 3, 3, 5, 5, 7, 7]
    vector, register = ir.VectorType(_SINGLE, WIDTH), ir.VectorType(_SINGLE, width)
    # Two sums for each pair of rows: of the even and odd columns, or with wide registers of the even and odd steps.
    sums = [[cgutils.alloca_once_value(builder, _constant(register, 0)) for _ in range(2)] for _ in range(4)]
    for step, left_row, right_row in _steps(builder, left, right, count):
        row, pairs = _read(builder, vector, right_row), builder.bitcast(left_row, _DOUBLE.as_pointer())
        orders = {step % 2: twice} if _WIDE_MULTIPLIERS else {0: twice[:WIDTH], 1: twice[WIDTH:]}
        across = {which: _shuffle(builder, row, row, order) for which, order in orders.items()}
        for pair, running in enumerate(sums):
            down = builder.load(builder.gep(pairs, [_INDEX(pair)]), align=4)
            down = builder.bitcast(_as(builder, ir.VectorType(_DOUBLE, width // 2), down), register)
            for which, values in across.items():
                builder.store(_call(builder, "fmuladd", down, values, builder.load(running[which])), running[which])
    for pair, running in enumerate(sums):
        first, second = map(builder.load, running)
        if _WIDE_MULTIPLIERS:
            first = second = builder.fadd(first, second)
        for row in (2 * pair, 2 * pair + 1):
            product = _shuffle(builder, first, second, [twice.index(column) + row % 2 for column in range(WIDTH)])
            _write(builder, vector, out[row], builder.fsub(_read(builder, vector, out[row]), product))


@_primitive
def subtract_product(typing: Any, c: Any, c_row: Any, a: Any, a_row: Any, b: Any, b_row: Any, count: Any) -> Any:
    """`c[c_row:][:8] -= a[a_row:][:count].T @ b[b_row:][:count]`, for arrays 8 wide and a count divisible by 4.

    Nearly all of a fit's arithmetic happens here.
    """
    if not c.dtype == a.dtype == b.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        index = args[6].type
        tile, left, right = (
            _address(context, builder, kind, args[2 * i], args[2 * i + 1], index(0)) for i, kind in enumerate((c, a, b))
        )
        out = [builder.gep(tile, [index(WIDTH * row)]) for row in range(WIDTH)]
        (_subtract_doubles if c.dtype == types.float64 else _subtract_singles)(builder, out, left, right, args[6])

    return types.void(c, types.intp, a, types.intp, b, types.intp, types.intp), emit


@_primitive
def substitute(typing: Any, factor: Any, diagonal: Any, x: Any, top: Any) -> Any:
    """Solve the tile of `x` at row `top` against the unit triangle of Lᵀ at row `diagonal`, within the registers."""
    vector = _Lanes(x.dtype).vector

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        triangle = _address(context, builder, factor, args[0], args[1], args[1].type(0))
        tile = _address(context, builder, x, args[2], args[3], args[3].type(0))
        addresses = [builder.gep(tile, [_INDEX(WIDTH * row)]) for row in range(WIDTH)]
        rows = [_read(builder, vector, address) for address in addresses]
        for above in range(WIDTH - 1):
            for row in range(above + 1, WIDTH):
                weight = _as(builder, vector, builder.load(builder.gep(triangle, [_INDEX(WIDTH * above + row)])))
                rows[row] = builder.fsub(rows[row], builder.fmul(weight, rows[above], flags=_FUSE), flags=_FUSE)
        for row in range(1, WIDTH):
            _write(builder, vector, addresses[row], rows[row])

    return types.void(factor, types.intp, x, types.intp), emit
