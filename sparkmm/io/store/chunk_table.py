"""The list of a store's chunks. It is held by columns, so that a million chunks cost no million steps."""

from __future__ import annotations

import io
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sparkmm.io import columns
from sparkmm.maths.blocks import Ints

PARTS = ("rows", "values", "columns")
_NUMBERS = ("first", "last", "rows", "entries")
_SCHEMA = pa.schema(
    [(name, pa.int64()) for name in _NUMBERS]
    + [field for part in PARTS for field in [(f"{part}_path", pa.large_string()), (f"{part}_size", pa.int64())]]
)


@dataclass(frozen=True)
class Chunk:
    """Rows ``first`` to ``last``, of which ``rows`` are present. ``files`` has each part's path and size."""

    first: int
    last: int
    rows: int
    entries: int
    files: dict[str, tuple[str, int]]


class Chunks:
    """In the order of their rows. A dense chunk has an empty path for its columns."""

    def __init__(self, table: pa.Table) -> None:
        self._table = table.combine_chunks()
        self.first, self.last, self.rows, self.entries = map(self._numbers, _NUMBERS)

    def __reduce__(self) -> tuple[Any, ...]:
        return Chunks.from_parquet, (self.to_parquet(),)  # which is far smaller

    def _numbers(self, name: str) -> Ints:
        return columns.to_numpy(self._table[name].combine_chunks(), np.int64)

    @staticmethod
    def of(chunks: Iterable[Chunk]) -> Chunks:
        def fields(chunk: Chunk) -> list[Any]:
            files = (field for part in PARTS for field in chunk.files.get(part, ("", 0)))
            return [chunk.first, chunk.last, chunk.rows, chunk.entries, *files]

        listed = list(map(fields, chunks))
        return Chunks(pa.table([[row[i] for row in listed] for i in range(len(_SCHEMA))], schema=_SCHEMA))

    @staticmethod
    def from_parquet(content: bytes) -> Chunks:
        table = pq.ParquetFile(pa.BufferReader(content), page_checksum_verification=True).read()
        if table.schema != _SCHEMA or any(column.null_count for column in table.columns):
            raise ValueError("its list of chunks has other columns")
        return Chunks(table)

    def to_parquet(self) -> bytes:
        buffer = io.BytesIO()
        pq.write_table(self._table, buffer, compression="zstd", use_dictionary=False, write_page_checksum=True)
        return buffer.getvalue()

    def __add__(self, later: Chunks) -> Chunks:
        return Chunks(pa.concat_tables([self._table, later._table]))

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, number: int) -> Chunk:
        return Chunks._of_row(self._table.slice(range(len(self))[number], 1).to_pylist()[0])

    @staticmethod
    def _of_row(row: dict[str, Any]) -> Chunk:
        files = {part: (row[f"{part}_path"], row[f"{part}_size"]) for part in PARTS if row[f"{part}_path"]}
        return Chunk(row["first"], row["last"], row["rows"], row["entries"], files)

    def __iter__(self) -> Iterator[Chunk]:
        return map(self.__getitem__, range(len(self)))

    @property
    def sizes(self) -> Ints:
        """Of all the files of each chunk."""
        return sum((self._numbers(f"{part}_size") for part in PARTS), np.zeros(len(self), np.int64))

    def files(self) -> dict[str, int]:
        """The size of each, by its path."""
        listed = ((self._table[f"{part}_{name}"].to_pylist() for name in ("path", "size")) for part in PARTS)
        return {path: size for both in listed for path, size in zip(*both, strict=True) if path}

    def by_rank(self) -> Chunks:
        """As if each row's id were its position among those that are present."""
        ends = np.cumsum(self.rows)
        firsts, lasts = columns.of_integers(ends - self.rows), columns.of_integers(ends - 1)
        return Chunks(self._table.set_column(0, "first", firsts).set_column(1, "last", lasts))

    def holding(self, start: int, stop: int, wanted: Ints | None) -> list[Chunk]:
        """Those whose span meets ``[start, stop)``, or holds one of the ``wanted`` ids there."""
        numbers = np.arange(np.searchsorted(self.last, start), np.searchsorted(self.first, stop))
        if wanted is not None:
            ids = wanted[slice(*np.searchsorted(wanted, [start, stop]))]
            places = np.searchsorted(self.last, ids)
            ids, places = ids[places < len(self)], places[places < len(self)]
            numbers = np.unique(places[self.first[places] <= ids])
        return [Chunks._of_row(row) for row in self._table.take(columns.of_integers(numbers)).to_pylist()]

    def first_out_of_place(self, count: int) -> Chunk | None:
        ends = np.append(0, self.last[:-1] + 1)
        fits = (ends <= self.first) & (self.rows >= 1) & (self.first + self.rows - 1 <= self.last) & (self.last < count)
        return None if fits.all() else self[int(np.argmin(fits))]
