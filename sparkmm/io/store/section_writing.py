"""Summarise the sections of a store that have no summary yet, from its rows as they were written."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from sparkmm import engine, limits
from sparkmm.distributed import passes, shuffle, slicing
from sparkmm.distributed.passes import Derived
from sparkmm.distributed.ranged import Ranged
from sparkmm.distributed.slicing import Picked
from sparkmm.distributed.source import Source, View
from sparkmm.engine import Stream
from sparkmm.io.storage import systems
from sparkmm.io.store import chunk_writing, section_files, sources
from sparkmm.io.store.chunk_table import Chunks
from sparkmm.io.store.chunks import Folder
from sparkmm.io.store.section_files import SectionFiles
from sparkmm.maths import blocks, section_fits, sections, streams
from sparkmm.maths.blocks import Block, Floats
from sparkmm.maths.sections import FAN_OUT, Fit, Summary

_SAFE = 1e-100, 1e100  # of the matrix's norm. Summaries hold squares.


def extended(
    folder: Folder, chunks: Chunks, frobenius: float, earlier: SectionFiles | None, new_generation: Callable[[], str]
) -> SectionFiles | None:
    """With every whole section summarised: all of them afresh if the rows have drifted. None if none would pay."""
    rows = sources.by_rank(folder, chunks)
    found = _starting_point(rows, earlier) if rows.count and _SAFE[0] < frobenius < _SAFE[1] else None
    if found is None:
        return None
    fit, pages, had, has = found.fit, found.chunks, len(found.totals), rows.count // found.fit.section_rows
    level, old, new = 0, had, has
    while old < new:
        source = rows if level == 0 else section_files.pages(folder, pages)
        made = _summaries(source, folder, fit, level, range(old, new))
        written = chunk_writing.write(
            made, section_files.folder_of_pages(folder), new_generation(), np.zeros((0, 0)), 0
        )
        pages = Chunks.of(sorted([*pages, *written.chunks], key=lambda chunk: chunk.first))
        level, old, new = level + 1, old // FAN_OUT, new // FAN_OUT
    heads = passes.gather(section_files.pages(folder, pages), fit.pages_at(0) * np.arange(had, has))
    return dataclasses.replace(
        found, totals=np.vstack([found.totals, heads.data[:, : len(fit.scalings)]]), chunks=pages
    )


def _starting_point(rows: Source, earlier: SectionFiles | None) -> SectionFiles | None:
    """The sections that can be kept, which may be none of them, and the fit to go on with."""
    row_bytes = rows.nbytes / rows.count
    length = section_fits.section_rows(rows.width, rows.is_sparse, row_bytes)
    if length is None or rows.count < 2 * length:
        return earlier
    fit = section_fits.without_a_pilot(rows.width, rows.is_sparse, length)
    if earlier is not None and (fit is not None or earlier.fitted_rows == rows.count):
        return earlier
    if earlier is not None:
        halves = _in_halves(rows, earlier.fitted_rows, section_fits.SMALL_PILOT_ROWS)
        if not section_fits.has_drifted(earlier.fit, *halves, 1 - earlier.fitted_rows / rows.count):
            return earlier
    if fit is None:
        size = section_fits.pilot_rows(rows.width)
        pilot = [_pilot(rows, 0, rows.count, size)] if earlier is None else _in_halves(rows, earlier.fitted_rows, size)
        fit = section_fits.fitted(np.vstack(pilot), row_bytes)
    return SectionFiles(fit, rows.count, earlier is not None, np.zeros((0, len(fit.scalings))), Chunks.of([]))


def _in_halves(rows: Source, newer: int, size: int) -> tuple[Floats, Floats]:
    """The rows from ``newer`` on get half of the pilot however few they are, since they are the most asked about."""
    return _pilot(rows, 0, newer, size // 2), _pilot(rows, newer, rows.count, size // 2)


def _pilot(rows: Source, start: int, stop: int, size: int) -> Floats:
    random = streams.stream(0, streams.Stage.PILOT, rows.count, start, size)
    ranks = start + np.sort(random.choice(stop - start, min(size, stop - start), replace=False))
    return blocks.as_float64(passes.gather(rows, ranks).data)


def _summarise(fit: Fit, level: int, number: int, start: int, found: Iterable[Block]) -> Block:
    """The pages of one summary, from a section's rows or from the pages below it. Those begin at ``start``."""
    if level:
        below = blocks.joined(list(found)).data.reshape(FAN_OUT, -1)
        parts = [sections.merged((Summary.from_pages(pages, fit) for pages in below), fit).to_pages()]
    else:
        summary, weights = sections.summarised(found, start, start + fit.section_rows, fit)
        parts = [summary.to_pages(), *map(sections.as_pages, weights)]
    return blocks.whole(np.vstack(parts), fit.first_page(level, number))


def _summaries(source: Source, folder: Folder, fit: Fit, level: int, numbers: range) -> Source:
    span = FAN_OUT * fit.pages_at(level - 1) if level else fit.section_rows
    first = fit.first_page(level - 1, FAN_OUT * numbers.start) if level else numbers.start * span
    each, reader = span * source.nbytes / source.stored, source.reader
    summarise = functools.partial(_summarise, fit, level)
    assert reader is not None

    def read(number: int) -> list[Block]:
        start = first + (number - numbers.start) * span
        return [summarise(number, start, reader.read(start, start + span))]

    def of_tiles(block: Block, summarise: Callable[..., Block]) -> Iterator[Block]:
        return (summarise(numbers[tile], tile * span, [rows]) for tile, rows in shuffle.tiles(block, span))

    stream: Stream
    if (on_driver := _stays_on_driver(folder, each * len(numbers))) or isinstance(source, Ranged):
        stream = engine.of_parts(numbers, [each] * len(numbers), read, pace=1.0, resident=on_driver).stream()
    else:  # Spark hands out whole chunks, and a section may lie in two
        part = slicing.taken(View(source), Picked.between(first, first + span * len(numbers)), None).source
        stream = shuffle.regrouped(part, span).stream().flat_map(of_tiles, summarise)
    pages = len(numbers) * fit.pages_at(level)
    packing, nbytes = section_files.folder_of_pages(folder).packing, 8.0 * sections.PAGE * pages
    return Derived(stream.take, sections.LAST_PAGE, packing, nbytes=nbytes, pace=1.0, stored=pages)


def _stays_on_driver(folder: Folder, nbytes: float) -> bool:
    system, root = folder.system, folder.root
    if systems.is_far(system) or systems.writes_folders(system):
        return False
    if nbytes <= limits.RESIDENT_BYTES:
        return True
    return systems.is_local(system) and not engine.visible_to_tasks(lambda: systems.exists(system, root))
