"""A vector of eight doubles for Numba kernels, with +, - and *, and the moves between it and arrays.

Numba vectorises loops over arrays, but then a recursion's state goes through memory at every step. This type stays
in registers. LLVM splits it to fit the CPU and fuses no operations, so each lane rounds as plain doubles do. No
function here checks bounds.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

LANES = 8
Vector = Any
"""In annotations only: no Python object stands for it."""

_IN_LLVM = ir.VectorType(ir.DoubleType(), LANES)


class _VectorType(numba.types.Type):
    pass


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _IN_LLVM)


_VECTOR = _VectorType("vector")


def _instruction(signature: Any, emit: Any) -> Any:
    """Return what `intrinsic` expects, for code that `emit` makes from the builder and the arguments."""
    return signature, lambda context, builder, _, arguments: emit(builder, *arguments)


_zeros: Any = intrinsic(lambda typing: _instruction(_VECTOR(), lambda _: _IN_LLVM([0.0] * LANES)))
_lane: Any = intrinsic(
    lambda typing, vector, lane: _instruction(numba.float64(_VECTOR, numba.int64), ir.IRBuilder.extract_element)
)
_with_lane: Any = intrinsic(
    lambda typing, vector, value, lane: _instruction(
        _VECTOR(_VECTOR, numba.float64, numba.int64), ir.IRBuilder.insert_element
    )
)


def _define(operation: Any, emit: Any) -> None:
    apply: Any = intrinsic(lambda typing, a, b: _instruction(_VECTOR(_VECTOR, _VECTOR), emit))
    overload(operation)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _VECTOR else None)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)


@numba.njit(forceinline=True)
def spread(value: float) -> Vector:
    """Return the value in every lane."""
    vector = _zeros()
    for lane in range(LANES):
        vector = _with_lane(vector, value, lane)
    return vector


@numba.njit(forceinline=True)
def load(row: NDArray[np.float64], first: int) -> Vector:
    vector = _zeros()
    for lane in range(LANES):
        vector = _with_lane(vector, row[np.uint64(first + lane)], lane)
    return vector


@numba.njit(forceinline=True)
def store(row: NDArray[np.float64], first: int, vector: Vector) -> None:
    for lane in range(LANES):
        row[np.uint64(first + lane)] = _lane(vector, lane)


@numba.njit(forceinline=True)
def load_column(rows: NDArray[Any], column: int) -> Vector:
    """Return one value from each of the first rows. Where there are fewer rows than lanes, the last one repeats."""
    vector = _zeros()
    for lane in range(LANES):
        vector = _with_lane(vector, rows[np.uint64(min(lane, len(rows) - 1)), np.uint64(column)], lane)
    return vector


@numba.njit(forceinline=True)
def store_column(rows: NDArray[Any], column: int, vector: Vector) -> None:
    """Undo `load_column`."""
    for lane in range(LANES):
        rows[np.uint64(min(lane, len(rows) - 1)), np.uint64(column)] = _lane(vector, lane)
