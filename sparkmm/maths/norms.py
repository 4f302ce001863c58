"""Euclidean norms in float64 that neither overflow nor underflow."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block, Data, Floats

_SAFE = 1e-140, 1e140  # between these a norm's square, and so a plain sum of squares, is accurate


def row_norms(data: Data) -> Floats:
    data = blocks.as_float64(data)
    with np.errstate(all="ignore"):
        norms = np.sqrt(_row_squares(data))
    doubtful = np.flatnonzero(~((norms > _SAFE[0]) & (norms < _SAFE[1])))
    if len(doubtful) and data.shape[1]:
        rows = data[doubtful]
        largest = np.ravel(blocks.dense(abs(rows).max(axis=1)))
        with np.errstate(all="ignore"):
            norms[doubtful] = largest * np.sqrt(_row_squares(divide_rows(rows, largest)))
    return norms


def _row_squares(data: Data) -> Floats:
    if sparse.issparse(data):
        rows = np.repeat(np.arange(data.shape[0]), np.diff(data.indptr))
        return np.bincount(rows, data.data**2, data.shape[0]).astype(np.float64, copy=False)
    if len(data) == 1:
        return np.array([blocks.sum_of_squares(data[0])])
    # A batch of BLAS dot products beats einsum on long rows.
    if data.shape[1] >= 128 and data.strides[1] == data.itemsize:
        return (data[:, None, :] @ data[:, :, None])[:, 0, 0]
    return np.einsum("ij,ij->i", data, data)


def column_norms(block: Block) -> Block:
    """The norm of each column of ``block``, as a block of width one. Empty sparse columns are left out."""
    if block.is_sparse:
        columns = blocks.transposed(blocks.whole(block.data), len(block))
        return Block(columns.index, row_norms(columns.data)[:, None])
    return blocks.whole(row_norms(block.data.T)[:, None])


def merge_column_norms(a: Block, b: Block) -> Block:
    index = np.union1d(a.index, b.index)
    merged = np.zeros((len(index), 1))
    merged[np.searchsorted(index, a.index)] = a.data
    places = np.searchsorted(index, b.index)
    merged[places] = np.hypot(merged[places], b.data)
    return Block(index, merged)


def frobenius(data: Data) -> float:
    values = data.data if sparse.issparse(data) else np.asarray(data)
    return float(row_norms(values.ravel(order="K")[None, :])[0])


def scale_rows(data: Data, factors: Floats) -> Data:
    return _by_row(np.multiply, data, factors)


def divide_rows(data: Data, divisors: Floats) -> Data:
    """Each row over its divisor. A divisor of zero leaves its row alone."""
    return _by_row(np.divide, data, np.where(divisors == 0, 1.0, divisors))


def _by_row(operation: Any, data: Data, operands: Floats) -> Data:
    if sparse.issparse(data):
        values = operation(data.data, np.repeat(operands, np.diff(data.indptr)))
        return blocks.csr(values, data.indices.copy(), data.indptr, data.shape[1])
    return operation(data, operands[:, None])


def scale_columns(data: Data, factors: Floats) -> Data:
    if sparse.issparse(data):
        return blocks.csr(data.data * factors[data.indices], data.indices.copy(), data.indptr, data.shape[1])
    return data * factors
