"""What a store knows about its own Gram matrix, so that a query needs no pass."""

from __future__ import annotations

import io
import json
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparkmm.errors import DataError
from sparkmm.io import files, labels
from sparkmm.io.storage import creating
from sparkmm.io.store.section_files import SectionFiles
from sparkmm.maths.blocks import Floats
from sparkmm.maths.weights import Heaviest, WeightIndex

# The record field behind each distribution's weights.
FIELDS = {"optimal": "norm", "hybrid": "residual"}
_LABELS = "row_labels", "column_labels"


@dataclass(frozen=True)
class Summary:
    frobenius: float
    basis: Floats  # columns x rank, where the rank may be 0
    image: Floats  # XᵀX times the basis
    indexes: dict[str, WeightIndex]  # empty if the Gram matrix overflows
    labels: tuple[Any, Any] = (None, None)  # of the stored rows, and of their columns
    sections: SectionFiles | None = None

    def save(self, system: Any, path: str) -> int:
        arrays: dict[str, Any] = {"frobenius": self.frobenius, "basis": self.basis, "image": self.image}
        for name, index in self.indexes.items():
            parts = {"span": index.span, "segments": index.segments, "light": index.light}
            parts |= {
                "ids": index.heaviest.ids,
                "weights": index.heaviest.weights,
                "nonzero": index.heaviest.nonzero,
            }
            arrays |= {f"{FIELDS[name]}_{part}": value for part, value in parts.items()}
        for name, known in zip(_LABELS, self.labels, strict=True):
            if known is not None:
                arrays[name] = np.frombuffer(json.dumps(known.tolist()).encode(), np.uint8)
        arrays |= {} if self.sections is None else self.sections.to_arrays()
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        creating.create_with(system, path, buffer.getvalue())
        return len(buffer.getvalue())

    @staticmethod
    def load(system: Any, path: str) -> Summary:
        with files.reporting(f"Cannot read {path}"):
            raw = io.BytesIO(files.content_of(system, path) or b"")
        try:
            arrays = dict(np.load(raw, allow_pickle=False))
            indexes = {
                name: WeightIndex(
                    int(arrays[f"{field}_span"]),
                    arrays[f"{field}_segments"],
                    arrays[f"{field}_light"],
                    Heaviest(arrays[f"{field}_ids"], arrays[f"{field}_weights"], int(arrays[f"{field}_nonzero"])),
                )
                for name, field in FIELDS.items()
                if f"{field}_span" in arrays
            }
            rows, columns = (labels.as_numpy(json.loads(arrays[n].tobytes())) if n in arrays else None for n in _LABELS)
            of_gram = float(arrays["frobenius"]), arrays["basis"], arrays["image"], indexes
            return Summary(*of_gram, (rows, columns), SectionFiles.from_arrays(arrays))
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError) as error:
            raise DataError(f"The store's summary {path} is damaged ({error}). Copy or prepare it again.") from None
