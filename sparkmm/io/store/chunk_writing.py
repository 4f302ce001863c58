"""The pass that writes a store's rows as chunks, and measures them meanwhile."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.distributed import (
    passes,
)
from sparkmm.distributed.source import Source
from sparkmm.io import files, trees
from sparkmm.io.storage import creating, systems
from sparkmm.io.storage.creating import Sink
from sparkmm.io.store.chunk_table import Chunk
from sparkmm.io.store.chunks import Folder
from sparkmm.maths import blocks, deflation, kernels, norms
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.census import Census

# A task holds one chunk while writing it, and a query opens each chunk that it draws from.
CHUNK_BYTES = 2**27
CHUNK_ROWS = 2**20


@dataclass(frozen=True)
class Written:
    chunks: list[Chunk]
    image: Floats | None  # a task gives it once, and each chunk as soon as that is written
    census: Census

    def merge(self, other: Written) -> Written:
        images = [image for image in (self.image, other.image) if image is not None]
        return Written(
            self.chunks + other.chunks, sum(images[1:], images[0]) if images else None, self.census + other.census
        )


def write(source: Source, folder: Folder, generation: str, basis: Floats, offset: int) -> Written:
    system, home, what = folder.system, f"{folder.root}/{generation}", "writing the store"
    shared, nothing = (folder, generation, basis, offset), Written([], None, Census())
    if systems.tasks_can_open(system, source.placement):  # then the images can be summed in a tree

        def write_all(part: Iterator[Block], *shared: Any) -> Written:
            return functools.reduce(Written.merge, _write_part(part, None, Sink(system, home), *shared), nothing)

        return passes.fold(source, write_all, Written.merge, *shared, nbytes=basis.nbytes, what=what)
    written = creating.from_tasks(
        source.stream(), _write_part, *shared, system=system, folder=home, ending=None, what=what
    )
    total = functools.reduce(Written.merge, written.records, nothing)
    return (
        dataclasses.replace(total, chunks=_as_spark_named(total.chunks, folder, generation))
        if written.named_by_spark
        else total
    )


def _as_spark_named(chunks: list[Chunk], folder: Folder, generation: str) -> list[Chunk]:
    """Each file is the one part in a folder ``file=NAME``."""
    listed = systems.files_under(folder.system, f"{folder.root}/{generation}") if chunks else []
    sizes = {item.path[len(folder.root) + 1 :]: item.size for item in listed}
    found = {
        trees.parent_of(path).replace("/file=", "/"): (path, sizes[path]) for path in sizes if not files.hidden(path)
    }
    return [
        dataclasses.replace(chunk, files={part: found[path] for part, (path, _) in chunk.files.items()})
        for chunk in chunks
    ]


def _write_part(
    part: Iterator[Block], _: object, sink: Sink, folder: Folder, generation: str, basis: Floats, offset: int
) -> Iterator[Written]:
    image, census = np.zeros(basis.shape), Census()
    held: list[Block] = []
    measured: list[Floats] = []

    def flush() -> Iterator[Written]:
        chunks = [folder.write(sink, generation, held, measured)] if held else []
        held.clear()
        measured.clear()
        yield Written(chunks, None, Census())

    for whole in filter(len, part):
        if held and whole.index[0] + offset != held[-1].index[-1] + 1:  # another task may hold the rows between
            yield from flush()
        for piece in blocks.split(whole):
            if sum(b.nbytes for b in held) + piece.nbytes > CHUNK_BYTES or sum(map(len, held)) >= CHUNK_ROWS:
                yield from flush()
            block = folder.packing.conform(Block(piece.index + offset, piece.data))
            data = blocks.as_float64(block.data)
            if basis.size:
                coordinates, norm, residual = deflation.project(data, basis)
                image += kernels.transposed_product(data, coordinates)
            else:
                norm = residual = norms.row_norms(data)
            census += Census.of([block])
            held.append(block)
            measured.append(np.column_stack([norm, residual]))
    yield from flush()
    yield Written([], image, census)
