"""A matrix product for narrow layers, with the gathering before it and the sums and the ReLU after it in one pass.

Kernels call it on tiles that stay in the cache, which are too small for BLAS. Each output is summed in one fixed
order, so it depends neither on the other rows nor on the number of threads.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import models, register_model

from midimatch_spark.jit import cpu_has, inlined_kernel, kernel
from midimatch_spark.known_answers import KnownAnswer, arbitrary

# Kernels call an intrinsic without its first argument, which its signature does not tell a type checker.
intrinsic: Any = extending.intrinsic
LANES = 16  # outputs in a vector. Six rows of them fill twelve of AVX2's sixteen registers.
LINEAR, RECTIFIED = -np.inf, 0.0  # values of `floor`
_FLOAT = 4  # bytes
# AVX-512 has room for six rows of four vectors, and needs more than six sums at a time to keep busy.
_HAS_MANY_REGISTERS = cpu_has("avx512f")
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class Stack(NamedTuple):
    """Matrices in a flat float32 array. Row `r` of matrix `m` starts at `m * matrix_step + r * row_step`.

    Rows may overlap, and a step of 0 repeats one matrix or one row.
    """

    values: np.ndarray
    matrix_step: int
    row_step: int


# A tuple with a constant in it has a type of its own, for which `product` would be compiled again. These two have not.
@intrinsic
def stack(_: Any, values: Any, matrix_step: Any, row_step: Any) -> Any:
    """A `Stack`, in a kernel."""
    result = types.NamedTuple((values, types.intp, types.intp), Stack)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return impl_ret_borrowed(context, builder, result, context.make_tuple(builder, result, args))

    return result(*result.types), emit


@intrinsic
def shape(_: Any, count: Any, rows: Any, width: Any) -> Any:
    """Matrices by rows by columns, in a kernel."""
    result = types.UniTuple(types.intp, 3)
    return result(*result.types), lambda context, builder, signature, args: context.make_tuple(builder, result, args)


class _Floats(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Floats")


_floats = _Floats()


@register_model(_Floats)
class _FloatsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _pointers(builder: Any, address: Any, count: int) -> list[Any]:
    first = builder.inttoptr(address, _VECTOR.as_pointer())
    return [builder.gep(first, [ir.IntType(32)(n)]) for n in range(count)]


def _loads(builder: Any, address: Any, count: int) -> list[Any]:
    return [builder.load(pointer, align=_FLOAT) for pointer in _pointers(builder, address, count)]


def _splat(builder: Any, value: Any) -> Any:
    first = builder.insert_element(ir.Constant(_VECTOR, None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@intrinsic
def _sum_of(_: Any, first: Any, second: Any, like: Any) -> Any:
    """Of the vectors at two addresses, as a tuple with as many members as `like` has."""
    result = types.UniTuple(_floats, like.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = (_loads(builder, address, like.count) for address in args[:2])
        return context.make_tuple(builder, result, list(map(builder.fadd, *terms)))

    return result(types.intp, types.intp, like), emit


@intrinsic
def _multiply_add(_: Any, totals: Any, row: Any, column: Any, vectors: Any) -> Any:
    """`totals`, plus one value of the row at an address times the vectors at another."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = builder.load(builder.gep(builder.inttoptr(args[1], ir.FloatType().as_pointer()), [args[2]]))
        factor, sums = _splat(builder, value), []
        for n, vector in enumerate(_loads(builder, args[3], totals.count)):
            term = builder.fmul(factor, vector, flags=["contract"])
            sums.append(builder.fadd(builder.extract_value(args[0], n), term, flags=["contract"]))
        return context.make_tuple(builder, totals, sums)

    return totals(totals, types.intp, types.intp, types.intp), emit


@intrinsic
def _store_at_least(_: Any, address: Any, totals: Any, floor: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        floors = _splat(builder, args[2])
        for n, pointer in enumerate(_pointers(builder, args[0], totals.count)):
            total = builder.extract_value(args[1], n)
            builder.store(builder.select(builder.fcmp_ordered("<", total, floors), floors, total), pointer, _FLOAT)

    return types.void(types.intp, totals, types.float32), emit


@inlined_kernel
def _fill(like: tuple, at: int, rows: tuple, columns: np.ndarray, factors: tuple[int, int, int], floor: float) -> int:
    """Compute some vectors of six rows, from byte `at` of each, and give the byte at which the next start.

    `rows` has the addresses of the inputs, of what is added, and of the outputs. `factors` has those of the bias and of
    the right matrix, and the bytes in a row of that.
    """
    (inputs, starts, outputs), biases, weights = rows, factors[0] + at, factors[1] + at
    a, b = _sum_of(biases, starts[0] + at, like), _sum_of(biases, starts[1] + at, like)
    c, d = _sum_of(biases, starts[2] + at, like), _sum_of(biases, starts[3] + at, like)
    e, f = _sum_of(biases, starts[4] + at, like), _sum_of(biases, starts[5] + at, like)
    for n in range(len(columns)):
        a = _multiply_add(a, inputs[0], columns[n], weights)
        b = _multiply_add(b, inputs[1], columns[n], weights)
        c = _multiply_add(c, inputs[2], columns[n], weights)
        d = _multiply_add(d, inputs[3], columns[n], weights)
        e = _multiply_add(e, inputs[4], columns[n], weights)
        f = _multiply_add(f, inputs[5], columns[n], weights)
        weights += factors[2]
    _store_at_least(outputs[0] + at, a, floor)
    _store_at_least(outputs[1] + at, b, floor)
    _store_at_least(outputs[2] + at, c, floor)
    _store_at_least(outputs[3] + at, d, floor)
    _store_at_least(outputs[4] + at, e, floor)
    _store_at_least(outputs[5] + at, f, floor)
    return at + len(like) * LANES * _FLOAT


@inlined_kernel
def _six_rows(matrices: Stack, matrix: int, first: int, rows: int) -> tuple[int, int, int, int, int, int]:
    """Their addresses. Past the end, the last row is repeated."""
    step, last = _FLOAT * matrices.row_step, rows - 1 - first
    start = int(np.intp(matrices.values.ctypes.data)) + _FLOAT * matrix * matrices.matrix_step + first * step
    return (
        start,
        start + step * min(1, last),
        start + step * min(2, last),
        start + step * min(3, last),
        start + step * min(4, last),
        start + step * min(5, last),
    )


@kernel
def product(
    out: Stack,
    sizes: tuple[int, int, int],
    left: Stack,
    columns: np.ndarray,
    right: Stack,
    bias: np.ndarray,
    plus: Stack,
    floor: float,
) -> None:
    """`out = maximum(left[..., columns] @ right + bias + plus, floor)`. `out` may be `plus`.

    `sizes` is the `shape` of `out`, whose rows are a multiple of `LANES` long. `columns` ascend.
    """
    count, rows, width = sizes
    if width % LANES or width > len(bias):
        raise IndexError("the rows do not fit the lanes or the bias")
    extents = ((out, rows, width), (plus, rows, width), (left, rows, columns[-1] + 1), (right, len(columns), width))
    for matrices, height, length in extents:
        if (count - 1) * matrices.matrix_step + (height - 1) * matrices.row_step + length > len(matrices.values):
            raise IndexError("the matrices do not fit their array")
    for matrix in range(count):
        weights = np.intp(right.values.ctypes.data) + _FLOAT * matrix * right.matrix_step
        factors = int(np.intp(bias.ctypes.data)), int(weights), _FLOAT * right.row_step
        for first in range(0, rows, 6):
            inputs, starts = _six_rows(left, matrix, first, rows), _six_rows(plus, matrix, first, rows)
            six, at = (inputs, starts, _six_rows(out, matrix, first, rows)), np.intp(0)
            while at < _FLOAT * width:
                vectors = (width - at // _FLOAT) // LANES
                if not _HAS_MANY_REGISTERS:  # noqa: SIM114 (by itself, so that the rest is not compiled)
                    at = _fill((0,), at, six, columns, factors, floor)
                elif vectors == 1:
                    at = _fill((0,), at, six, columns, factors, floor)
                elif vectors == 2:
                    at = _fill((0, 0), at, six, columns, factors, floor)
                elif vectors % 3 == 0:
                    at = _fill((0, 0, 0), at, six, columns, factors, floor)
                else:
                    at = _fill((0, 0, 0, 0), at, six, columns, factors, floor)


def _example(vectors: int) -> list[np.ndarray]:
    """Small whole numbers are exact as floats, whether or not the CPU fuses a product with a sum."""
    count, rows, depth, width = 2, 7, 9, vectors * LANES

    def matrices(name: str, height: int, length: int) -> Stack:
        return Stack((arbitrary(name, count * height * length, 15) - 7).astype(np.float32), height * length, length)

    left, right, plus = matrices("left", rows, depth), matrices("right", 5, width), matrices("plus", rows, width)
    bias, outs = plus.values[:width].copy(), [matrices("out", rows, width) for _ in range(2)]
    for out, floor in zip(outs, (LINEAR, RECTIFIED), strict=True):
        product(out, (count, rows, width), left, np.arange(0, depth, 2), right, bias, plus, floor)
    return [out.values for out in outs]


# `product` is called from other kernels, so whoever runs those checks this first.
KNOWN_ANSWER = KnownAnswer("matrix product", lambda: [*_example(2), *_example(3), *_example(5)], "e63a02d1c9b263a3")
