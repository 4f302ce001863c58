"""Bring a whole matrix to the driver, or refuse before anything is allocated."""

from __future__ import annotations

import numpy as np

from sparkmm import limits, text
from sparkmm.distributed import passes
from sparkmm.distributed.source import Source, View
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block, Data

_DISTRIBUTED = "Write it to a Parquet folder, use to_dataframe(), or apply it to vectors with @."


def remedy_for(source: Source, otherwise: str) -> str:
    """What to advise when something as long as one of the source's sides does not fit."""
    if source.count > 1000 * max(source.stored, 1) or (source.is_sparse and source.width > 2**31):
        return "Most of its indices are unused: read it with relabel=True (--relabel) to number only those in use."
    return otherwise


def to_dense(view: View, has_unknowns: bool = False) -> Data:
    source = view.source
    nbytes = float(source.count) * source.width * source.packing.dtype.itemsize
    # A product of sparse matrices can be nearly full, and is then no smaller as a sparse array.
    fits_sparse = source.is_sparse and source.nbytes + 8.0 * view.shape[0] <= limits.driver_bytes()
    remedy = "Use to_scipy() to keep it sparse. " + _DISTRIBUTED if fits_sparse else _DISTRIBUTED
    limits.require_room(nbytes, f"A dense {text.shape(view.shape)} array", remedy_for(source, remedy))
    full = np.zeros((source.count, source.width), source.packing.dtype)
    if has_unknowns:
        full[...] = np.nan
    to_array = missing.as_dense if has_unknowns else blocks.dense
    for block in passes.each_block(source):
        rows = slice(block.index[0], block.index[-1] + 1)
        full[rows if rows.stop - rows.start == len(block) else block.index] = to_array(block.data)
    return full.T if view.transposed else full


def to_block(source: Source) -> Block:
    """The whole source on the driver, or a refusal if it would not fit."""
    if source.is_sparse and source.nbytes > limits.driver_bytes():  # so far only an upper bound
        passes.census(source, limits.driver_bytes())
    limits.require_room(source.nbytes, "The matrix", _DISTRIBUTED)
    return passes.gather(source)


def to_sparse(view: View) -> Data:
    source = view.source
    what = f"The row pointers of a sparse {text.shape(view.shape)} array"
    limits.require_room(8.0 * view.shape[0], what, remedy_for(source, _DISTRIBUTED))
    block = to_block(source)
    block = Block(block.index, blocks.as_sparse(block.data))
    if view.transposed:
        return blocks.transposed(block, source.count).filled(source.width)
    return block.filled(source.count).copy()  # the block may be one that the source holds
