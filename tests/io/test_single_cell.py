import gzip
import sys

import h5py
import numpy as np
import pytest
from scipy import io, sparse

import sparkmm
from tests.single_cell import write_10x_h5, write_h5ad
from tests.support import assert_close, assert_same

COUNTS = np.array([[0, 1, 0, 4], [0, 0, 0, 0], [2, 0, 0, 7]])  # of three features in four cells
IDS, NAMES, CELLS = ["G1", "G2", "G3"], ["TP53", "NA", "TP53"], ["AA-1", "AC-1", "AG-1", "AT-1"]


def write_folder(folder, prefix="", zipped=True, kinds=("Gene Expression",) * 3):
    folder.mkdir(exist_ok=True)

    def opened(name):
        return gzip.open(folder / f"{prefix}{name}.gz", "wb") if zipped else (folder / name).open("wb")

    with opened("matrix.mtx") as file:
        io.mmwrite(file, sparse.coo_array(COUNTS))
    with opened("features.tsv" if zipped else "genes.tsv") as file:
        file.write("".join("\t".join(row[: 2 + zipped]) + "\n" for row in zip(IDS, NAMES, kinds, strict=True)).encode())
    with opened("barcodes.tsv") as file:
        file.write("\n".join(CELLS).encode())
    return folder


@pytest.mark.parametrize(
    "write",
    [
        write_folder,
        lambda path: write_folder(path, zipped=False),
        lambda path: write_folder(write_folder(path, "GSM1_"), "GSM2_") / "GSM2_*",
        lambda path: write_10x_h5(path, COUNTS, IDS, NAMES, CELLS),
        lambda path: write_10x_h5(path, COUNTS, IDS, NAMES, CELLS, genomes=["hg19"]),
    ],
)
def test_10x_is_features_by_barcodes(tmp_path, write):
    path = write(tmp_path / "sample")
    A = sparkmm.read(path)
    assert_close(A, COUNTS)
    assert (list(A.row_labels), list(A.column_labels), A.is_sparse) == (IDS, CELLS, True)
    assert_close(sparkmm.read(path, row="name")["TP53", "AT-1"], [[4], [7]])
    scores = sparkmm.pca(A.T, 2).to_pandas()
    assert (list(scores.index), scores.index.name, list(scores)) == (CELLS, "barcode", ["PC1", "PC2"])


def test_the_matrix_of_a_10x_folder_can_still_be_read_alone(tmp_path):
    assert sparkmm.read(write_folder(tmp_path / "sample") / "matrix.mtx.gz").row_labels is None


def test_10x_parts_that_do_not_belong_together_are_refused(tmp_path):
    with pytest.warns(UserWarning, match="2 of Gene Expression, 1 of Antibody Capture"):
        sparkmm.read(write_folder(tmp_path, kinds=["Gene Expression", "Gene Expression", "Antibody Capture"]))
    (tmp_path / "barcodes.tsv.gz").write_bytes(gzip.compress(b"AA-1\n"))
    with pytest.raises(sparkmm.DataError, match="3 features and 1 barcode"):
        sparkmm.read(tmp_path)
    (tmp_path / "barcodes.tsv.gz").unlink()
    with pytest.raises(sparkmm.DataError, match=r"has no barcodes\.tsv"):
        sparkmm.read(tmp_path)
    with pytest.raises(sparkmm.DataError, match=r"glob such as .*two/a_\*"):
        sparkmm.read(write_folder(write_folder(tmp_path / "two", "a_"), "b_"))
    path = write_10x_h5(tmp_path / "x.h5", COUNTS, IDS, NAMES, CELLS, genomes=["hg19", "mm10"])
    with pytest.raises(sparkmm.UsageError, match=r"'hg19', 'mm10'\. Name one"):
        sparkmm.read(path)
    assert_close(sparkmm.read(path, value="mm10"), COUNTS)


@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array, sparse.csc_array])
def test_anndata_is_read_in_pieces(monkeypatch, tmp_path, hold):
    monkeypatch.setattr(sparkmm.maths.blocks, "BLOCK_BYTES", 40)
    path = write_h5ad(tmp_path / "x.h5ad", hold(COUNTS.T / 2), CELLS, IDS, counts=hold(COUNTS.T), symbols=NAMES)
    A = sparkmm.read(path)
    assert_close(A, COUNTS.T / 2)
    assert_close(A[["AT-1", "AA-1"], 1:], COUNTS.T[[3, 0], 1:] / 2)
    assert (list(A.row_labels), list(A.column_labels)) == (CELLS, IDS)
    assert len(list(A._view.source.read())) > 1
    layer = sparkmm.read(path, value="counts", column="symbol")
    assert_close(layer, COUNTS.T)
    assert list(layer.column_labels) == NAMES


def test_missing_values_in_anndata(tmp_path):
    x = np.array([[1, np.nan], [0, 3]])
    path = write_h5ad(tmp_path / "x.h5ad", x, CELLS[:2], IDS[:2], counts=sparse.csr_array(x))
    with pytest.raises(sparkmm.DataError, match="NaN in row 0, column 1"):
        sparkmm.read(path).to_numpy()
    assert_same(sparkmm.read(path, missing="unknown"), x)
    assert_same(sparkmm.read(path, missing="unknown", value="counts"), [[1, np.nan], [np.nan, 3]])
    assert_same(sparkmm.read(path, missing="zero", value="counts"), np.nan_to_num(x))


def test_hdf5_that_cannot_be_read_is_refused_by_its_cause(monkeypatch, tmp_path):
    path = write_h5ad(tmp_path / "x.h5ad", sparse.csr_array(COUNTS.T), CELLS, IDS)
    for options, message in [({"value": "counts"}, "name one of 'X'"), ({"row": "batch"}, "no column 'batch'")]:
        with pytest.raises(sparkmm.DataError, match=message):
            sparkmm.read(path, **options)
    with h5py.File(path, "r+") as root:
        root["X/indices"][0] = 3
    with pytest.raises(sparkmm.DataError, match="index outside the matrix"):
        sparkmm.read(path).to_numpy()
    with h5py.File(path, "r+") as root:
        del root["X"]
    with pytest.raises(sparkmm.DataError, match="holds no matrix"):
        sparkmm.read(path)
    with h5py.File(tmp_path / "other.h5", "w") as root:
        root["weights"] = COUNTS
    with pytest.raises(sparkmm.DataError, match="neither a 10x matrix nor AnnData"):
        sparkmm.read(tmp_path / "other.h5")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(sparkmm.DataError, match="damaged or truncated"):
        sparkmm.read(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(sparkmm.DataError, match=r"sparkmm\[hdf5\]"):
        sparkmm.read(path)
