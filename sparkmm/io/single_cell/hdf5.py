"""A dense or compressed sparse matrix inside an HDF5 file. Each task reads its own rows, through h5py."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.distributed import decoding
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.source import View
from sparkmm.errors import DataError, SparkMMError
from sparkmm.io import files
from sparkmm.io.files import File
from sparkmm.io.storage import systems
from sparkmm.maths import blocks, missing
from sparkmm.maths.blocks import Block, Floats, Ints
from sparkmm.maths.packing import Packing

SIGNATURE = b"\x89HDF\r\n"
_MOST_UNITS = 2**12
_PACE = 8.0  # the files are nearly always compressed


@contextlib.contextmanager
def opened(file: File) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise DataError(
            f"{file.path} is an HDF5 file, which needs h5py on the driver and on every executor: "
            "pip install 'sparkmm[hdf5]'."
        ) from None
    with contextlib.ExitStack() as stack:
        if systems.is_local(file.system) and file.content is None:
            file.verify()
            place = file.path
        else:
            place = stack.enter_context(file.open_in_order())
        try:
            yield stack.enter_context(h5py.File(place, "r", locking=False))
        except SparkMMError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            raise DataError(
                f"{file.path} is damaged or truncated, or has a compression that h5py lacks: {error}"
            ) from None


@dataclass(frozen=True, eq=False)
class Stored:
    """A reader of the matrix at ``name``, whose stored rows are its columns if it is ``by_columns``."""

    file: File
    name: str
    count: int
    packing: Packing
    by_columns: bool
    pointers: Ints | None  # of a sparse matrix
    if_missing: str
    random_access = False  # a row comes with all of a compressed chunk

    @staticmethod
    def of(file: File, node: Any, shape: tuple[int, int], by_columns: bool, if_missing: str) -> Stored:
        """``node`` is a dense dataset, or a group with ``data``, ``indices`` and ``indptr``."""
        count, width = shape[::-1] if by_columns else shape
        is_sparse, pointers = hasattr(node, "keys"), None
        if is_sparse:
            pointers = node["indptr"][...].astype(np.int64)
            fits = len(pointers) == count + 1 and pointers[-1] <= min(len(node["data"]), len(node["indices"]))
            if not fits or pointers[0] or np.any(np.diff(pointers) < 0):
                raise DataError(
                    f"{file.path} is damaged: the pointers of {node.name} do not fit its shape and entries."
                )
        dtype = blocks.storage_type((node["data"] if is_sparse else node).dtype, file.path)
        return Stored(file, node.name, count, Packing(width, is_sparse, dtype), by_columns, pointers, if_missing)

    def using(self, file: File) -> Stored:
        return dataclasses.replace(self, file=file)

    def _bytes_before(self, rows: Ints) -> Any:
        itemsize = self.packing.dtype.itemsize
        if self.pointers is None:
            return rows * (8.0 + itemsize * self.packing.width)
        return 16.0 * rows + (itemsize + 4.0) * self.pointers[rows]

    def units(self) -> tuple[Ints, Floats]:
        starts = np.arange(0, max(self.count, 1), self.count // _MOST_UNITS + 1)
        return starts, np.diff(self._bytes_before(np.append(starts, self.count)))

    def read(self, start: int, stop: int, wanted: Ints | None = None) -> Iterator[Block]:
        stop = min(stop, self.count)
        if wanted is not None:
            wanted = wanted[slice(*np.searchsorted(wanted, [start, stop]))]
            start, stop = (int(wanted[0]), int(wanted[-1]) + 1) if len(wanted) else (0, 0)
        if start >= stop:
            return
        with opened(self.file) as root:
            node = root[self.name]
            arrays = [node] if self.pointers is None else [node["data"], node["indices"]]
            for piece in blocks.cuts(np.diff(self._bytes_before(np.arange(start, stop + 1))), blocks.BLOCK_BYTES):
                low, high = start + piece.start, start + piece.stop
                if wanted is None or np.diff(np.searchsorted(wanted, [low, high]))[0]:
                    block = self._piece(arrays, low, high)
                    yield from filter(len, [self._checked(block if wanted is None else block.keep(wanted))])

    def _piece(self, arrays: list[Any], low: int, high: int) -> Block:
        dtype, width = self.packing.dtype, self.packing.width
        if self.pointers is None:
            return blocks.whole(arrays[0][low:high].astype(dtype, copy=False), low)
        values, columns = (array[self.pointers[low] : self.pointers[high]] for array in arrays)
        if len(columns) and not 0 <= columns.min() <= columns.max() < width:
            raise DataError(f"{self.file.path} is damaged: {self.name} has an index outside the matrix.")
        pointers = self.pointers[low : high + 1] - self.pointers[low]
        return blocks.whole(blocks.csr(values.astype(dtype, copy=False), columns, pointers, width), low)

    def _checked(self, block: Block) -> Block:
        block = missing.checked(block, self.file.path, self.if_missing, self.by_columns)
        if block.is_sparse and self.if_missing == "unknown":
            return missing.finished(missing.gathered(*blocks.entries(block), block.width, "unknown"), "unknown")
        if block.is_sparse:
            block.data.sum_duplicates()
            block.data.eliminate_zeros()
        return block

    def view(self) -> View:
        nbytes, system = float(self._bytes_before(np.array([self.count]))[0]), self.file.system
        size = {"count": self.count, "packing": self.packing, "nbytes": nbytes}
        if not self.file.only_through_spark:
            return View(Ranged(self, **size, pace=_PACE, only_in_tasks=systems.is_far(system)), self.by_columns)  # type: ignore[arg-type]
        whole = files.stream([self], [nbytes], lambda own: own.read(0, own.count), pace=_PACE, resident=False)
        return View(decoding.decoded(whole, lambda block: [block], **size, rising=True), self.by_columns)  # type: ignore[arg-type]
