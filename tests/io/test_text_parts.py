"""Delimited files that are cut into parts, for tasks to read."""

import csv
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkmm
from sparkmm import limits
from sparkmm.io import files
from sparkmm.io.options import Options
from sparkmm.io.text import delimited, lines
from tests.support import assert_close, skewed


@pytest.fixture
def in_small_parts(monkeypatch):
    """Files are split between tasks, as large ones are."""
    monkeypatch.setattr(limits, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(lines, "PART_BYTES", 3000)


def in_parts(path, notes, part_bytes, chunk_bytes, line_end="\n"):
    """A table of these notes as Python writes it, and as it is read back from a file cut in many places."""
    rows = [[f"{i}.5", note, f"-{i}.25"] for i, note in enumerate(notes)]
    with open(path, "w", newline="") as file:
        csv.writer(file, lineterminator=line_end).writerows([["x", "note", "y"], *rows])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "PART_BYTES", part_bytes)
        patch.setattr(lines, "CHUNK_BYTES", chunk_bytes)
        found = sparkmm.read(path, drop="note", header=True, delimiter=",").to_numpy()
    return found.tolist(), [[float(row[0]), float(row[2])] for row in rows]


NOTES = st.lists(st.sampled_from(["wet", "\n", "\n", '"', ",", " ", "#", "7"]), max_size=6).map("".join)


@given(
    st.lists(NOTES, min_size=10, max_size=40),
    st.integers(130, 200),
    st.integers(1, 60),
    st.sampled_from(["\n", "\r\n"]),
)
def test_cells_that_span_lines_are_read_whole_wherever_the_file_is_cut(tmp_path, notes, part_bytes, chunk_bytes, end):
    found, expected = in_parts(tmp_path / "x.csv", [f"a{note}" for note in notes], part_bytes, chunk_bytes, end)
    assert found == expected


def test_a_cell_that_outruns_a_part_is_refused_with_a_remedy(tmp_path):
    notes = ["dry"] * 2500 + ["wet\n" + "1.5,like a row,2\n" * 1000] + ["dry"] * 10
    with pytest.raises(sparkmm.DataError, match=r"line 2502: a quoted cell is not closed.*gzip"):
        in_parts(tmp_path / "x.csv", notes, 4000, 2**20)
    (tmp_path / "x.csv.gz").write_bytes(gzip.compress((tmp_path / "x.csv").read_bytes()))
    assert sparkmm.read(tmp_path / "x.csv.gz", drop="note").to_numpy()[-1].tolist() == [2510.5, -2510.25]


def test_a_file_that_begins_with_long_cells_is_read_in_one_piece(tmp_path):
    found, expected = in_parts(tmp_path / "x.csv", ["wet\n" * 10_000, "dry"] * 2, 4000, 2**20)
    assert found == expected


@given(
    st.lists(st.sampled_from(["1", "22", "é", "\n", "\r", "\r\n"]), max_size=30), st.integers(1, 9), st.integers(1, 5)
)
def test_parts_and_chunks_share_out_every_line_once(tmp_path, pieces, part_bytes, chunk_bytes):
    content = "".join(pieces)
    (tmp_path / "x").write_bytes(content.encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lines, "PART_BYTES", part_bytes)
        parts = lines.split([lines.open_text(sparkmm.io.files.listing(str(tmp_path / "x"))[0], None)])
    found = [
        (int(part.place(number).rpartition(" ")[2]), line)
        for part in parts
        for chunk in lines.read(part, chunk_bytes)
        for number, line in zip(chunk.numbers.tolist(), chunk.values.to_pylist(), strict=True)
    ]
    assert found == [(number, line) for number, line in enumerate(content.splitlines(), 1) if line]


@pytest.mark.usefixtures("in_small_parts")
def test_a_grid_read_by_tasks(tmp_path, rng):
    x = skewed(rng, 400, 3)
    pd.DataFrame(x[:300], columns=list("abc")).to_csv(tmp_path / "part-2.csv", index=False, lineterminator="\r\n")
    pd.DataFrame(x[300:], columns=list("abc")).to_csv(tmp_path / "part-10.csv.gz", index=False)
    M = sparkmm.read(tmp_path)
    assert not M._view.source.is_resident
    assert np.array_equal(M, x)
    with open(tmp_path / "part-2.csv", "a") as file:
        file.write("1,2,x\n")
    with pytest.raises(sparkmm.DataError, match=r"part-2\.csv, line 302: column 'c' has 'x'"):
        sparkmm.gram(sparkmm.read(tmp_path))


@pytest.mark.usefixtures("in_small_parts")
def test_entries_read_by_tasks(tmp_path, rng):
    table = pd.DataFrame(
        {"user": rng.choice(list("pqrs"), 2000), "item": rng.integers(50, 60, 2000), "n": rng.random(2000)}
    )
    table.to_csv(tmp_path / "x.csv", index=False)
    M = sparkmm.read(tmp_path / "x.csv", row="user", column="item", value="n", relabel=True)
    expected = table.pivot_table("n", "user", "item", "sum")
    assert_close(M, expected)
    assert M.column_labels.tolist() == expected.columns.tolist()


def test_the_rows_of_each_file_are_counted(monkeypatch, tmp_path):
    monkeypatch.setattr(lines, "PART_BYTES", 20)
    contents = {"a.csv": "x,y\n" + "1.5,2\n" * 30, "b.csv": "# nothing\n", "c.csv": "x,y\n# note\n3,4\n"}
    for name, content in contents.items():
        (tmp_path / name).write_text(content)
    table = delimited.TextTable(files.listing(str(tmp_path)), "the folder", Options())
    assert list(table.rows_per_file().items()) == list(
        zip([str(tmp_path / n) for n in contents], [30, 0, 1], strict=True)
    )
