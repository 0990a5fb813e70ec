"""Vector instructions on rows of a C-ordered float64 matrix, for use inside kernels.

Rows of a few dozen labels are too short for the compiler's own vectoriser, which spends longer
choosing a path than computing. Row lengths must be a multiple of LANES.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

# Callers leave out the first parameter, which type checkers cannot know.
intrinsic: Any = extending.intrinsic

LANES = 4
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


@intrinsic
def add_row(_: Any, total: Any, matrix: Any, row: Any) -> Any:
    """total += matrix[row]"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        with _blocks(context, builder, signature, arguments) as (here, there):
            added = builder.fadd(builder.load(here, align=8), builder.load(there, align=8))
            builder.store(added, here, align=8)

    return types.void(total, matrix, types.intp), emit


@intrinsic
def least_difference(_: Any, vector: Any, matrix: Any, row: Any) -> Any:
    """min(vector - matrix[row])"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        least = cgutils.alloca_once_value(builder, _VECTOR([float("inf")] * LANES))
        with _blocks(context, builder, signature, arguments) as (here, there):
            difference = builder.fsub(builder.load(here, align=8), builder.load(there, align=8))
            builder.store(_lesser(builder, difference, builder.load(least)), least)
        a, b, c, d = (builder.extract_element(builder.load(least), _lane(n)) for n in range(LANES))
        return _lesser(builder, _lesser(builder, a, b), _lesser(builder, c, d))

    return types.float64(vector, matrix, types.intp), emit


@intrinsic
def store_difference(_: Any, vector: Any, matrix: Any, row: Any, ceiling: Any, shift: Any) -> Any:
    """matrix[row] = minimum(vector - matrix[row], ceiling) - shift"""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        ceilings, shifts = (_repeated(builder, value) for value in arguments[3:])
        with _blocks(context, builder, signature, arguments) as (here, there):
            difference = builder.fsub(builder.load(here, align=8), builder.load(there, align=8))
            builder.store(
                builder.fsub(_lesser(builder, difference, ceilings), shifts), there, align=8
            )

    return types.void(vector, matrix, types.intp, types.float64, types.float64), emit


@intrinsic
def prefetch_row(_: Any, vector: Any, matrix: Any, row: Any) -> Any:
    """Start loading matrix[row], a row as long as `vector`. It may lie outside the matrix."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[ir.IntType(32)] * 3])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading_data_soon = [_lane(0), _lane(3), _lane(1)]
        with _blocks(context, builder, signature, arguments) as (_here, there):
            builder.call(
                prefetch, [builder.bitcast(there, cgutils.voidptr_t), *for_reading_data_soon]
            )

    return types.void(vector, matrix, types.intp), emit


@contextmanager
def _blocks(context: Any, builder: Any, signature: Any, arguments: Any) -> Iterator[list[Any]]:
    """Emit a loop over the (vector, matrix, row) arguments, with a pointer to a block of each."""
    vector, matrix = (
        context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 1)
    )
    starts = vector.data, builder.gep(matrix.data, [builder.mul(arguments[2], vector.nitems)])
    blocks = [builder.bitcast(start, _VECTOR.as_pointer()) for start in starts]
    with cgutils.for_range(builder, builder.udiv(vector.nitems, vector.nitems.type(LANES))) as loop:
        yield [builder.gep(block, [loop.index]) for block in blocks]


def _lesser(builder: Any, one: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", one, other), one, other)


def _repeated(builder: Any, value: Any) -> Any:
    vector = _VECTOR(ir.Undefined)
    for number in range(LANES):
        vector = builder.insert_element(vector, value, _lane(number))
    return vector


def _lane(number: int) -> Any:
    return ir.IntType(32)(number)
