"""10x Genomics' matrices, which are features by barcodes: the labels of both kinds, and the folder of text files."""

from __future__ import annotations

import dataclasses
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from sparkmm import checks, text
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.errors import DataError
from sparkmm.io import labels, trees
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.io.text import lines, matrix_market

# An archive such as GEO puts the sample's name before each of these.
_NAME = re.compile(r"(.*?)(matrix\.mtx|barcodes\.tsv|(?:features|genes|peaks)\.(?:tsv|bed))(\.\w+)?$", re.IGNORECASE)
_ROLES = {"matrix": "matrix", "barcodes": "barcodes", "features": "features", "genes": "features", "peaks": "features"}
_LISTS = {"matrix": "matrix.mtx", "features": "features.tsv or genes.tsv", "barcodes": "barcodes.tsv"}


@dataclass(frozen=True)
class Features:
    ids: Sequence[str]
    names: Sequence[str]
    kinds: Sequence[str]  # empty in the older formats, which had only genes


def labelled(A: Labelled, features: Features, barcodes: Sequence[str], origin: str, options: Options) -> Labelled:
    """The features are labelled by their ids, which are distinct, unless ``row`` asks for their names."""
    chosen = checks.one_of("For 10x's features, row", options.row or "id", ("id", "name"))
    if A.shape != (len(features.ids), len(barcodes)):
        raise DataError(
            f"{origin} has a {text.shape(A.shape)} matrix, but {text.count(len(features.ids), 'feature')} and "
            f"{text.count(len(barcodes), 'barcode')}. Its parts do not belong together, or one is truncated."
        )
    if len(kinds := Counter(features.kinds)) > 1:
        counts = ", ".join(f"{count:,} of {kind}" for kind, count in kinds.items())
        warnings.warn(f"{origin} has several kinds of feature, and all were read: {counts}.", stacklevel=2)
    rows = labels.as_numpy(list(features.ids if chosen == "id" else features.names))
    note = f"10x features by barcodes, with the features' {chosen}s as labels; for a row for each cell, transpose it"
    return Labelled(A.view, (Axis(rows), Axis(labels.as_numpy(list(barcodes)), id_column="barcode")), (note, *A.notes))


def _by_role(found: Sequence[File]) -> dict[str, list[File]]:
    roles: dict[str, list[File]] = {role: [] for role in _LISTS}
    for file in found:
        if named := _NAME.fullmatch(file.name):
            roles[_ROLES[named[2].lower().partition(".")[0]]].append(file)
    return roles


def is_folder(found: Sequence[File]) -> bool:
    """Whether these files are meant as one, even if some part is missing."""
    roles = _by_role(found)
    return bool(roles["matrix"] and (roles["features"] or roles["barcodes"]))


def _rows(file: File, encoding: str | None) -> list[list[str]]:
    read = (found.values.to_pylist() for found in lines.read(lines.Part(lines.open_text(file, encoding))))
    return [[cell.strip().strip('"') for cell in line.split("\t")] for some in read for line in some if line.strip()]


def read_folder(found: Sequence[File], origin: str, options: Options) -> Labelled:
    options.allow("a 10x folder", "row", "shape", "encoding")
    roles = _by_role(found)
    for role, files in roles.items():
        if not files:
            raise DataError(
                f"{origin} has no {_LISTS[role]}, so it is not a whole 10x folder. For no labels, name the .mtx."
            )
        if len(files) > 1:
            first = trees.parent_of(files[0].path) + _NAME.sub(r"/\1*", files[0].name, count=1)
            raise DataError(
                f"{origin} has several files of {role}: {text.listing((file.path for file in files), 3)}. Name one "
                f"sample's three files, with a glob such as {first}."
            )
    rows = _rows(roles["features"][0], options.encoding)
    if "peaks" in roles["features"][0].name.lower():
        rows = [[f"{row[0]}:{'-'.join(row[1:3])}"] for row in rows]
    features = Features(
        [row[0] for row in rows], [row[:2][-1] for row in rows], [row[2] for row in rows if len(row) > 2]
    )
    barcodes = [row[0] for row in _rows(roles["barcodes"][0], options.encoding)]
    A = matrix_market.read(roles["matrix"], origin, dataclasses.replace(options, row=None))
    return labelled(A, features, barcodes, origin, options)
