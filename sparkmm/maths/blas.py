"""Add a product to a running total, in place, while other threads run.

NumPy has no call that adds to its output, and a temporary for each block would cost as much as the arithmetic. SciPy's
Python wrappers can add in place, but they hold Python's global lock, so the local engine's threads would take turns.
SciPy also exports the same routines as C functions, for Cython, and ctypes releases the lock while it calls one.
"""

from __future__ import annotations

import ctypes
import functools
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_TYPES: dict[np.dtype[Any], tuple[str, Any]] = {
    np.dtype(np.float64): ("d", ctypes.c_double),
    np.dtype(np.float32): ("s", ctypes.c_float),
}


@functools.cache
def _routine(name: str) -> tuple[Any, Any]:
    """The C function, whose arguments are all pointers, and the type of the integers that it takes."""
    capsule, api = cython_blas.__pyx_capi__.get(name) or cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    get_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))(get_address(capsule, signature))
    return function, ctypes.c_int if b", int *" in signature else ctypes.c_int64


def _call(name: str, dtype: np.dtype[Any], *arguments: Any) -> None:
    letter, real = _TYPES[dtype]
    function, integer = _routine(letter + name)

    def pointer(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        if isinstance(value, bytes):
            return value
        return ctypes.byref(integer(value) if isinstance(value, int) else real(value))

    function(*map(pointer, arguments))


def _stride(rows: Any) -> int | None:
    """The values from the start of one row to the next, or None unless BLAS can read the rows where they are."""
    between, within = rows.strides
    if not rows.flags.aligned or (rows.shape[1] > 1 and within != rows.itemsize):
        return None
    stride = rows.shape[1] if len(rows) == 1 else between // rows.itemsize
    return stride if rows.shape[1] <= stride < 2**31 else None


def _total_stride(total: Any, shape: tuple[int, int]) -> int:
    stride = _stride(total) if total.size else 1
    if total.shape != shape or total.dtype not in _TYPES or not total.flags.writeable or stride is None:
        raise ValueError(f"The total must be a writable array of floats, of shape {shape}, in row-major order.")
    return stride


def _operand(rows: Any, dtype: np.dtype[Any]) -> tuple[Any, int, bool]:
    """The array to pass, its stride, and whether it is held by columns."""
    if max(rows.shape) >= 2**31:
        raise ValueError(f"An array of shape {rows.shape} is too large for BLAS.")
    rows = rows.astype(dtype, copy=False)
    for held, by_columns in [(rows, False), (rows.T, True)]:
        if (stride := _stride(held)) is not None:
            return held, stride, by_columns
    return np.array(rows, order="C"), rows.shape[1], False


# BLAS reads an array by columns, so it sees each of ours as its transpose. The arithmetic is in the total's type.


def add_product(total: Any, a: Any, b: Any, kept: float = 1.0) -> None:
    """``total = kept·total + aᵀb``. With no terms, nothing changes."""
    (terms, m), p = a.shape, b.shape[1]
    stride = _total_stride(total, (m, p))
    if len(b) != terms:
        raise ValueError(f"The operands have {terms} and {len(b)} rows.")
    if terms and total.size:
        (a, a_stride, a_by_columns), (b, b_stride, b_by_columns) = (_operand(x, total.dtype) for x in (a, b))
        turns = b"T" if b_by_columns else b"N", b"N" if a_by_columns else b"T"
        _call("gemm", total.dtype, *turns, p, m, terms, 1.0, b, b_stride, a, a_stride, kept, total, stride)


def add_gram(total: Any, a: Any, kept: float = 1.0) -> None:
    """``total = kept·total + aᵀa``, on and above the diagonal only. With no terms, nothing changes."""
    terms, m = a.shape
    stride = _total_stride(total, (m, m))
    if terms and m:
        a, a_stride, by_columns = _operand(a, total.dtype)
        _call("syrk", total.dtype, b"L", b"T" if by_columns else b"N", m, terms, 1.0, a, a_stride, kept, total, stride)


def solve_rows(rows: Any, triangle: Any) -> None:
    """``rows = rows·triangle⁻¹``, for an upper triangle."""
    count, width = rows.shape
    stride, triangle = _total_stride(rows, (count, len(triangle))), np.asfortranarray(triangle, rows.dtype)
    if count and width:
        _call("trsm", rows.dtype, b"L", b"U", b"T", b"N", width, count, 1.0, triangle, width, rows, stride)


def add_to_triangle(triangle: Any, rows: Any, is_triangle: bool = False) -> None:
    """Make the upper ``triangle`` the R of itself with ``rows`` beneath it. Those are overwritten.

    It is quicker if told that they are an upper triangle too.
    """
    count, width = rows.shape
    for array, shape in [(triangle, (width, width)), (rows, (count, width))]:
        if (
            array.shape != shape
            or array.dtype != np.float64
            or not (array.flags.f_contiguous and array.flags.writeable)
        ):
            raise ValueError(f"Expected a writable array of float64, of shape {shape}, in column-major order.")
    if count and width:
        panel = min(width, 8 if width < 100 else 16 if width < 600 else 32)
        reflections, work = np.empty((2, panel * width))
        sizes = count, width, width * is_triangle, panel
        _call("tpqrt", rows.dtype, *sizes, triangle, width, rows, count, reflections, panel, work, 0)
