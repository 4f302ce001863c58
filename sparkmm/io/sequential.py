"""One file from a distributed matrix. The tasks format the rows, and their bytes are then only joined."""

from __future__ import annotations

import functools
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparkmm import engine
from sparkmm.distributed import passes, shuffle
from sparkmm.distributed.source import Source
from sparkmm.io import files
from sparkmm.io.drafts import Draft
from sparkmm.io.storage import creating, systems
from sparkmm.maths import blocks
from sparkmm.maths.blocks import Block
from sparkmm.maths.packing import Packing

Format = Callable[[Block], bytes]


class _Span(NamedTuple):
    """Some rows, formatted. ``content`` is their bytes, or where those are: a file, an offset and a length."""

    start: int
    stop: int
    entries: int
    content: Any


@dataclass(frozen=True)
class _Layout:
    """``header(entries)``, then every row in order if dense, or the entries if sparse."""

    count: int
    packing: Packing
    format: Format
    header: Callable[[int], bytes]

    def pieces(self, part: Iterable[Block]) -> Iterator[Block]:
        cut = blocks.split if self.packing.is_sparse else _without_gaps
        return (piece for block in filter(len, part) for piece in cut(block))

    def spans(self, part: Iterable[Block]) -> Iterator[_Span]:
        return (_span(piece, self.format(piece)) for piece in self.pieces(part))

    def join(self, spans: list[_Span], load: Callable[[Any], bytes], stream: Any) -> None:
        stream.write(self.header(sum(span.entries for span in spans)))
        done = 0
        for span, content in zip(spans, engine.read_ahead(load(span.content) for span in spans), strict=True):
            self._write_zeros(stream, done, span.start)
            stream.write(content)
            done = span.stop
        self._write_zeros(stream, done, self.count)

    def _write_zeros(self, stream: Any, start: int, stop: int) -> None:
        width = self.packing.width
        step = blocks.rows_per_block(width, 8)
        for low in () if self.packing.is_sparse else range(start, stop, step):
            stream.write(self.format(blocks.whole(np.zeros((min(step, stop - low), width), self.packing.dtype), low)))


def _span(piece: Block, content: Any) -> _Span:
    entries = int(piece.data.nnz if piece.is_sparse else piece.data.size)
    return _Span(int(piece.index[0]), int(piece.index[-1]) + 1, entries, content)


def _without_gaps(block: Block) -> Iterator[Block]:
    """A dense block from its first row to its last, with zeros for absent rows."""
    step, stop = blocks.rows_per_block(block.width, 8), int(block.index[-1]) + 1
    for low in range(int(block.index[0]), stop, step):
        piece = block.between(low, low + step)
        yield blocks.whole(Block(piece.index - low, piece.data).filled(min(step, stop - low)), low)


def write(
    source: Source, format: Format, header: Callable[[int], bytes], draft: Draft, compression: str | None
) -> None:
    if not (source.is_sparse or source.is_resident or source.in_order):
        source = shuffle.regrouped(source)
    layout = _Layout(source.count, source.packing, format, header)
    load: Callable[[Any], bytes]
    if source.is_resident:
        spans, load = [_span(piece, piece) for piece in layout.pieces([passes.gather(source)])], format
    elif systems.tasks_can_open(draft.system, source.placement):
        spans, load = _spilled(source, layout, draft), functools.partial(_read_spilled, draft.system)
    else:
        spans, load = _spooled(source, layout)
    draft.write_file(functools.partial(layout.join, sorted(spans, key=lambda span: span.start), load), compression)


def _spilled(source: Source, layout: _Layout, draft: Draft) -> list[_Span]:
    """Each task writes its spans to a file of its own, beside the output."""
    system, scratch = draft.system, draft.scratch()

    def spill(part: Iterable[Block], _: engine.Place, layout: _Layout) -> Iterator[_Span]:
        path = f"{scratch}/{uuid.uuid4().hex}"
        with (
            files.reporting(f"Cannot write in {scratch}, which every task must be able to do"),
            creating.opened(system, path) as out,
        ):
            for span in layout.spans(part):
                yield span._replace(content=(path, out.tell(), out.write(span.content)))

    return engine.write(source.stream(), spill, layout, what="writing")


def _read_spilled(system: Any, where: tuple[str, int, int]) -> bytes:
    path, offset, length = where
    with system.open_input_file(path) as file:
        content = file.read_at(length, offset) if length else b""
    if len(content) < length:
        raise EOFError(f"the transfer of {path} was cut off")
    return content


def _spooled(source: Source, layout: _Layout) -> tuple[list[_Span], Callable[[Any], bytes]]:
    """Where the tasks cannot write, their spans come to a temporary file on the driver."""
    spool, spans = tempfile.TemporaryFile(prefix="sparkmm-"), []  # noqa: SIM115 - the draft may read it later

    def receive(span: _Span) -> None:
        spans.append(span._replace(content=(spool.tell(), spool.write(span.content))))

    def load(where: tuple[int, int]) -> bytes:
        spool.seek(where[0])
        return spool.read(where[1])

    weakref.finalize(load, spool.close)
    engine.drain(
        source.stream().map_partitions(lambda part, layout: layout.spans(part), layout), receive, what="writing"
    )
    return spans, load
