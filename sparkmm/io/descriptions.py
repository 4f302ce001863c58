"""What sparkmm records in the footers of the Parquet files that it writes."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sparkmm.distributed.labelled import Labelled
from sparkmm.errors import DataError
from sparkmm.io import row_ids

MATRIX_KEY = b"sparkmm"
_PART_KEY = b"sparkmm.part"
_MOST_LABELS = 2**18


def of_matrix(A: Labelled) -> dict[bytes, str]:
    """The metadata that every file of the matrix has in its schema."""
    described: dict[str, Any] = {"shape": A.shape}
    for name, labels in [("row_labels", A.row_labels), ("column_labels", A.column_labels)]:
        if labels is not None and len(labels) <= _MOST_LABELS:
            described[name] = labels.tolist()
        elif labels is not None:
            described.pop("shape", None)  # the labels in the rows then decide it
    if (ids := row_ids.to_save(A)) is not None:
        described["ids"] = ids
    return {MATRIX_KEY: json.dumps(described)}


def matrix_in(metadata: Mapping[bytes, bytes | str], origin: str) -> dict[str, Any]:
    """What `of_matrix` recorded. Nothing, for a file that another program wrote."""
    try:
        return dict(json.loads(metadata.get(MATRIX_KEY, b"{}")))
    except (ValueError, TypeError):
        raise _damaged(origin) from None


@dataclass(frozen=True)
class Part:
    """One of the ``count`` files of an output. This stays out of the schema, which pyarrow copies to new files."""

    write: str  # the same for all the parts of one write, and for no others; empty for a single file
    number: int
    count: int  # or 0 if the task did not know it. The last part, which has no rows, then has it.
    rows: int

    def as_metadata(self) -> dict[bytes, str]:
        return {_PART_KEY: json.dumps(dataclasses.asdict(self))}


def part_in(metadata: Mapping[bytes, bytes], rows: int, origin: str) -> Part | None:
    """None if the file is not a part, or was only made from one and has other ``rows``."""
    if _PART_KEY not in metadata:
        return None
    try:
        fields = json.loads(metadata[_PART_KEY])
        part = Part(str(fields["write"]), int(fields["number"]), int(fields["count"]), int(fields["rows"]))
    except (ValueError, TypeError, KeyError):
        raise _damaged(origin) from None
    return part if part.rows == rows else None


def _damaged(origin: str) -> DataError:
    return DataError(f"{origin} has damaged sparkmm metadata. Write it again.")
