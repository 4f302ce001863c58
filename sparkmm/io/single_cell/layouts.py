"""Where 10x Genomics and AnnData keep the matrix and its labels in an HDF5 file."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from sparkmm import text
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.errors import DataError, UsageError
from sparkmm.io import labels
from sparkmm.io.files import File
from sparkmm.io.options import Options
from sparkmm.io.single_cell import hdf5, tenx
from sparkmm.io.single_cell.hdf5 import Stored
from sparkmm.io.single_cell.tenx import Features
from sparkmm.io.storage import systems


@dataclass(frozen=True)
class _Contents:
    matrix: Stored
    rows: Features | list[str]
    columns: list[str]
    index_name: str | None = None


def read(found: list[File], origin: str, options: Options) -> Labelled:
    options.allow("an HDF5 file", "shape", "row", "column", "value")
    if len(found) > 1:
        raise DataError(f"{origin} names {len(found)} files, and an HDF5 file is a whole matrix. Name one.")
    file = found[0]

    def look() -> _Contents:
        with hdf5.opened(file) as root:
            return (_of_anndata if "obs" in root and "var" in root else _of_10x)(file, root, options)

    held = systems.beside(file.system, look)
    view = held.matrix.view()
    options.check_shape(view.shape, origin)
    if isinstance(held.rows, Features):
        return tenx.labelled(Labelled(view, notes=("HDF5",)), held.rows, held.columns, origin, options)
    if view.shape != (len(held.rows), len(held.columns)):
        sizes = text.shape((len(held.rows), len(held.columns)))
        raise DataError(f"{origin} is damaged: its matrix is {text.shape(view.shape)}, but its labels are for {sizes}.")
    axes = Axis(labels.as_numpy(held.rows), id_column=held.index_name), Axis(labels.as_numpy(held.columns))
    return Labelled(view, axes, (f"AnnData's {held.matrix.name.lstrip('/')}, observations by variables",))


def _as_text(value: Any) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _texts(values: Any) -> list[str]:
    return list(map(_as_text, values[...].tolist()))


def _of_10x(file: File, root: Any, options: Options) -> _Contents:
    """Cell Ranger 3 and later have one group, ``matrix``. Earlier versions have one for each genome."""
    options.refuse("a 10x file", "column")
    groups = [name for name, node in root.items() if hasattr(node, "keys") and {"barcodes", "indptr"} <= set(node)]
    if not groups:
        raise DataError(
            f"{file.path} is an HDF5 file with {text.listing(root) or 'nothing'} in it, which is neither a 10x matrix "
            "nor AnnData. Save its array as .npy or Parquet."
        )
    if (options.value not in groups) if options.value is not None else len(groups) > 1:
        raise UsageError(f"{file.path} has the matrices {text.listing(groups)}. Name one with value= (--value).")
    group = root[options.value or groups[0]]
    if "features" in group:
        features = Features(*(_texts(group["features"][name]) for name in ("id", "name", "feature_type")))
    else:
        features = Features(_texts(group["genes"]), _texts(group["gene_names"]), [])
    rows, columns = group["shape"][...].tolist()
    return _Contents(
        Stored.of(file, group, (rows, columns), True, options.missing), features, _texts(group["barcodes"])
    )


def _of_anndata(file: File, root: Any, options: Options) -> _Contents:
    layers = {name: f"layers/{name}" for name in root.get("layers", ())}
    places = layers | {name: path for name, path in [("X", "X"), ("raw", "raw.X"), ("raw", "raw/X")] if path in root}
    chosen = "X" if options.value is None else str(options.value)
    if not places:
        raise DataError(f"{file.path} holds no matrix: it has no X, no raw and no layers.")
    if chosen not in places:
        raise DataError(
            f"{file.path} has no matrix {chosen!r}. With value= (--value), name one of {text.listing(places)}."
        )
    node, variables = root[places[chosen]], root[places[chosen][:-1] + "var" if chosen == "raw" else "var"]
    if hasattr(node, "keys"):
        form = _as_text(node.attrs.get("encoding-type", node.attrs.get("h5sparse_format")))[:3]
        shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
    else:
        form, shape = "csr", node.shape
    if form not in ("csr", "csc") or len(shape) != 2:
        raise DataError(f"{file.path} has {node.name} in a form that is not a dense, CSR or CSC matrix.")
    matrix = Stored.of(file, node, (int(shape[0]), int(shape[1])), form == "csc", options.missing)
    (rows, name), (columns, _) = _names(file, root["obs"], options.row), _names(file, variables, options.column)
    return _Contents(matrix, rows, columns, None if name in ("_index", "index") else name)


def _names(file: File, table: Any, wanted: object) -> tuple[list[str], str]:
    """A column of ``obs`` or ``var``, by default its index, and that column's name."""
    is_group = hasattr(table, "keys")  # before AnnData 0.7, it was an array of records
    known = [name for name in table if name != "__categories"] if is_group else list(table.dtype.names)
    name = str(wanted) if wanted is not None else _as_text(table.attrs["_index"]) if is_group else known[0]
    if name not in known:
        raise DataError(f"{file.path} has no column {name!r} in {table.name}. Its columns are {text.listing(known)}.")
    column = table[name]
    older = [f"{table.name}/__categories/{name}", f"uns/{name}_categories"][0 if is_group else 1]
    if hasattr(column, "keys") and "values" in column:
        found, is_missing = _texts(column["values"]), column["mask"][...].any()
    elif hasattr(column, "keys") or older in table.file:
        codes, categories = (
            (column["codes"], column["categories"]) if hasattr(column, "keys") else (column, table.file[older])
        )
        texts = _texts(categories["values"] if hasattr(categories, "keys") else categories)
        found, is_missing = [texts[code] for code in codes[...].tolist()], (codes[...] < 0).any()
    else:
        found, is_missing = _texts(column), False
    if is_missing:
        raise DataError(f"{file.path} has missing values in {name!r} of {table.name}, so those cannot be labels.")
    return found, name
