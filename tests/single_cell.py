"""Write HDF5 files as Cell Ranger and AnnData lay them out."""

import h5py
import numpy as np
from scipy import sparse


def _write_sparse(group, x):
    for name in ("data", "indices", "indptr"):
        group.create_dataset(name, data=getattr(x, name), compression="gzip")


def write_10x_h5(path, counts, ids, names, barcodes, genomes=None):
    """With ``genomes``, in the layout of Cell Ranger 2."""
    with h5py.File(path, "w") as root:
        for group in map(root.create_group, genomes or ["matrix"]):
            _write_sparse(group, sparse.csc_array(counts, dtype=np.int32))
            group["shape"], group["barcodes"] = np.array(counts.shape, np.int32), np.array(barcodes, "S")
            lists = {"genes": ids, "gene_names": names}
            if not genomes:
                lists = {
                    "features/id": ids,
                    "features/name": names,
                    "features/feature_type": ["Gene Expression"] * len(ids),
                }
            for name, values in lists.items():
                group[name] = np.array(values, "S")
    return path


def write_h5ad(path, x, cells, genes, counts=None, symbols=None):
    with h5py.File(path, "w") as root:
        for name, values in {"X": x, "layers/counts": counts}.items():
            if sparse.issparse(values):
                _write_sparse(root.create_group(name), values)
                root[name].attrs.update({"encoding-type": f"{values.format}_matrix", "shape": values.shape})
            elif values is not None:
                root[name] = values
        for name, index in {"obs": cells, "var": genes}.items():
            root.create_dataset(f"{name}/_index", data=list(index), dtype=h5py.string_dtype())
            root[name].attrs["_index"] = "_index"
        if symbols is not None:
            categories, root["var/symbol/codes"] = np.unique(symbols, return_inverse=True)
            root.create_dataset("var/symbol/categories", data=categories.tolist(), dtype=h5py.string_dtype())
    return path
