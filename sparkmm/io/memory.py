"""NumPy and SciPy matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from sparkmm.distributed.labelled import Labelled
from sparkmm.distributed.memory import MemorySource
from sparkmm.distributed.source import View
from sparkmm.errors import DataError
from sparkmm.io.options import Options
from sparkmm.maths import blocks, missing


def from_dense(x: Any, options: Options, origin: str = "The array") -> Labelled:
    options.allow("an array", "shape", "partitions")
    if np.ma.is_masked(x):
        if options.missing == "refuse":
            raise DataError(f"{origin} has a masked value at {np.argwhere(x.mask)[0].tolist()}. {missing.REMEDY}")
        x = x.astype(blocks.storage_type(x.dtype, origin)).filled(np.nan)
    array = _as_array(x, origin)
    if array.ndim not in (1, 2):
        raise DataError(f"{origin} has shape {array.shape}. A matrix has two dimensions.")
    array = array[:, None] if array.ndim == 1 else array
    by_columns = array.flags.f_contiguous and not array.flags.c_contiguous
    held = array.T if by_columns else array
    # Norms are kept, so the values must not change afterwards. A read-only array is trusted not to.
    convert = np.array if array.flags.writeable else np.asarray
    held = convert(held, blocks.storage_type(array.dtype, origin), order="C")
    block = missing.checked(blocks.whole(held), origin, options.missing, by_columns)
    options.check_shape((array.shape[0], array.shape[1]), origin)
    return Labelled(View(MemorySource(block, len(block), partitions=options.partitions), by_columns))


def _as_array(x: Any, origin: str) -> Any:
    try:
        array = np.asarray(x)
    except ValueError:
        lengths = [np.size(row) for row in x]
        odd = next((i for i, length in enumerate(lengths) if length != lengths[0]), 0)
        raise DataError(
            f"{origin} has rows of different lengths: row {odd} has {lengths[odd]} values, but row 0 has {lengths[0]}."
        ) from None
    if array.dtype.kind != "O":
        return array
    try:
        return array.astype(np.float64)  # None becomes NaN, and so a missing value
    except (TypeError, ValueError):
        raise DataError(f"{origin} holds objects that are not numbers.") from None


def from_sparse(x: Any, options: Options, origin: str = "The sparse matrix") -> Labelled:
    options.allow("a sparse matrix", "shape", "partitions")
    x = x.reshape(-1, 1) if x.ndim == 1 else x
    if x.ndim != 2:
        raise DataError(f"{origin} has shape {x.shape}. A matrix has two dimensions.")
    options.check_shape(x.shape, origin)
    by_columns = x.format == "csc"
    held = sparse.coo_array(x.T if by_columns else x)
    # Repeated entries are added as floats, where small integer types cannot wrap round.
    values, how = held.data.astype(blocks.storage_type(x.dtype, origin)), options.missing
    if len(refused := np.flatnonzero(missing.are_refused(values, how))):
        place = held.row[refused[0]], held.col[refused[0]]
        raise missing.refusal(origin, values[refused[0]], *place[:: -1 if by_columns else 1])
    block = missing.finished(missing.gathered(held.row, held.col, values, held.shape[1], how), how)
    missing.checked(block, origin, "drop", by_columns)  # the sum of repeated entries may have overflowed
    return Labelled(View(MemorySource(block, held.shape[0], partitions=options.partitions), by_columns))
