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
from scipy.linalg import cython_blas

from sparkmm.maths.blocks import Floats

_ONE = ctypes.c_double(1.0)


@functools.cache
def _routine(name: str) -> tuple[Any, Any]:
    """The C function, whose arguments are all pointers, and the type of the integers that it takes."""
    capsule, api = cython_blas.__pyx_capi__[name], ctypes.pythonapi
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    get_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))(get_address(capsule, signature))
    return function, ctypes.c_int if b", int *" in signature else ctypes.c_int64


def _call(name: str, *arguments: bytes | int | Floats | ctypes.c_double) -> None:
    function, integer = _routine(name)

    def pointer(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        return value if isinstance(value, bytes) else ctypes.byref(integer(value) if isinstance(value, int) else value)

    function(*map(pointer, arguments))


def _require_total(total: Floats, shape: tuple[int, int]) -> None:
    if total.shape != shape or total.dtype != np.float64 or not total.flags.carray:
        raise ValueError(f"The total must be a writable float64 array of shape {shape}, in row-major order.")


def _operand(rows: Floats) -> Floats:
    if max(rows.shape) >= 2**31:
        raise ValueError(f"An array of shape {rows.shape} is too large for BLAS.")
    return np.require(rows, np.float64, ["C", "A"])


# BLAS reads an array by columns, so it sees each of ours as its transpose.


def add_product(total: Floats, a: Floats, b: Floats) -> None:
    """``total += aᵀb``."""
    (terms, m), p = a.shape, b.shape[1]
    _require_total(total, (m, p))
    if len(b) != terms:
        raise ValueError(f"The operands have {terms} and {len(b)} rows.")
    if terms and total.size:
        _call("dgemm", b"N", b"T", p, m, terms, _ONE, _operand(b), p, _operand(a), m, _ONE, total, p)


def add_gram(total: Floats, a: Floats) -> None:
    """``total += aᵀa``, on and below the diagonal only."""
    terms, m = a.shape
    _require_total(total, (m, m))
    if terms and m:
        _call("dsyrk", b"U", b"N", m, terms, _ONE, _operand(a), m, _ONE, total, m)
