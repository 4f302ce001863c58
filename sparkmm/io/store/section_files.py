"""What a store records of its sections. Their summaries and weights are *pages*: rows of a matrix in chunks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.distributed.source import Source
from sparkmm.io.store import sources
from sparkmm.io.store.chunk_table import Chunks
from sparkmm.io.store.chunks import ChunkReader, Folder
from sparkmm.maths import sections
from sparkmm.maths.blocks import Floats
from sparkmm.maths.packing import packing_of
from sparkmm.maths.sections import Fit, Scaling

_PREFIX = "sections_"


@dataclass(frozen=True, eq=False)
class SectionFiles:
    fit: Fit
    fitted_rows: int  # that the store had when the fit was made
    has_drifted: bool  # whether a fit has ever been replaced for that reason
    totals: Floats  # a row for each section, with its weight under each scaling
    chunks: Chunks  # of pages

    def to_arrays(self) -> dict[str, Any]:
        fit = self.fit
        arrays = {"rows": fit.section_rows, "centre": fit.centre, "fitted_rows": self.fitted_rows}
        arrays |= {"drifted": self.has_drifted, "totals": self.totals}
        arrays |= {"chunks": np.frombuffer(self.chunks.to_parquet(), np.uint8)}
        for number, scaling in enumerate(fit.scalings):
            arrays |= {f"scale_{number}": scaling.scale, f"basis_{number}": scaling.basis}
        return {_PREFIX + name: value for name, value in arrays.items()}

    @staticmethod
    def from_arrays(saved: Mapping[str, Any]) -> SectionFiles | None:
        arrays = {name.removeprefix(_PREFIX): value for name, value in saved.items() if name.startswith(_PREFIX)}
        if not arrays:
            return None
        totals = arrays["totals"]
        scalings = tuple(Scaling(arrays[f"scale_{i}"], arrays[f"basis_{i}"]) for i in range(totals.shape[1]))
        fit, chunks = (
            Fit(int(arrays["rows"]), arrays["centre"], scalings),
            Chunks.from_parquet(arrays["chunks"].tobytes()),
        )
        return SectionFiles(fit, int(arrays["fitted_rows"]), bool(arrays["drifted"]), totals, chunks)


def folder_of_pages(store: Folder) -> Folder:
    return Folder(store.system, store.root, packing_of(sections.PAGE, False))


def pages(store: Folder, chunks: Chunks) -> Source:
    folder = folder_of_pages(store)
    nbytes = float(chunks.sizes.sum())
    return sources.of_reader(ChunkReader(folder, chunks), sections.LAST_PAGE, folder.packing, nbytes, pace=0.25)
