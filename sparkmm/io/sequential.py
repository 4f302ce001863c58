"""One file from a distributed matrix. The tasks format the rows, and the driver only joins their bytes."""

from __future__ import annotations

import contextlib
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from sparkmm import engine
from sparkmm.distributed import passes, shuffle
from sparkmm.distributed.source import Source
from sparkmm.io import files
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block

Format = Callable[[Block], bytes]


def _zeros(source: Source, start: int, stop: int) -> Iterator[Block]:
    step = blocks.rows_per_block(source.width, 8)
    for low in range(start, stop, step):
        yield blocks.whole(np.zeros((min(step, stop - low), source.width), source.packing.dtype), low)


def _without_gaps(block: Block) -> Iterator[Block]:
    """A dense block from its first row to its last, with zeros for absent rows."""
    step, stop = blocks.rows_per_block(block.width, 8), int(block.index[-1]) + 1
    for low in range(int(block.index[0]), stop, step):
        piece = block.between(low, low + step)
        yield blocks.whole(Block(piece.index - low, piece.data).filled(min(step, stop - low)), low)


def write(
    source: Source, format: Format, stream: Any, system: Any, scratch: str, header: Callable[[int], bytes]
) -> None:
    """``header(entries)``, then every row in order if dense, or the entries if sparse."""
    pieces = blocks.split if source.is_sparse else _without_gaps
    if not (source.is_sparse or source.is_resident or source.in_order):
        source = shuffle.regrouped(source)

    def stored(block: Block) -> int:
        return int(block.data.nnz if block.is_sparse else block.data.size)

    def spill(part: Iterable[Block], _: engine.Place, format: Format) -> Iterator[tuple[int, int, int, str, int, int]]:
        path = f"{scratch}/{uuid.uuid4().hex}"
        with (
            files.reporting(f"Cannot write in {scratch}, which every task must be able to do"),
            system.open_output_stream(path) as out,
        ):
            for block in filter(len, part):
                for piece in pieces(block):
                    yield (
                        int(piece.index[0]),
                        int(piece.index[-1]) + 1,
                        stored(piece),
                        path,
                        out.tell(),
                        out.write(format(piece)),
                    )

    def copy(path: str, offset: int, length: int) -> bytes:
        with system.open_input_file(path) as file:
            return file.read_at(length, offset)

    def emit(entries: int, spans: Iterable[tuple[int, int, bytes]]) -> None:
        stream.write(header(entries))
        done = 0
        for start, stop, content in _then_end(spans, source.count):
            for block in () if source.is_sparse else _zeros(source, done, start):
                stream.write(format(block))
            stream.write(content)
            done = stop

    if source.is_resident:
        held = [piece for block in filter(len, [passes.gather(source)]) for piece in pieces(block)]
        emit(sum(map(stored, held)), ((int(b.index[0]), int(b.index[-1]) + 1, format(b)) for b in held))
        return
    system.create_dir(scratch)
    try:
        spilled = sorted(engine.write(source.stream(), spill, format, what="writing"))
        emit(sum(span[2] for span in spilled), ((start, stop, copy(*where)) for start, stop, _, *where in spilled))  # type: ignore[arg-type]
    finally:
        with contextlib.suppress(OSError):
            system.delete_dir(scratch)


def _then_end(spans: Iterable[tuple[int, int, bytes]], count: int) -> Iterator[tuple[int, int, bytes]]:
    yield from spans
    yield count, count, b""
