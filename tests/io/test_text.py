"""Delimited files as people save them."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sparkmm
from sparkmm.engine import limits
from sparkmm.io import files
from sparkmm.io.options import Options
from sparkmm.io.text import delimited, lines
from tests.support import assert_close, skewed

CLEAN = "a,b,c\n1.5,-2,300\n0.25,0,4e-3\n7,8.5,9\n"
X = np.array([[1.5, -2, 300], [0.25, 0, 0.004], [7, 8.5, 9]])


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", content)
    return buffer.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return sparkmm.read(tmp_path / name, **options)

    return read


@pytest.fixture
def in_small_parts(monkeypatch):
    """Files are split between tasks, as large ones are."""
    monkeypatch.setattr(limits, "NEAR_BYTES", 0)
    monkeypatch.setattr(lines, "PART_BYTES", 3000)


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN[:-1],
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": CLEAN.replace(",", "\t").replace(".", ","),
    "double colons": CLEAN.replace(",", "::"),
    "spaces": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "padded": CLEAN.replace(",", " , "),
    "quotes": '"' + CLEAN[:-1].replace(",", '", "').replace("\n", '"\n"') + '"',
    "comments": "# made today\n" + CLEAN.replace("\n7", "\n% checked\n7"),
    "blank lines": "\n\n" + CLEAN.replace("\n", "\n \n") + ",,\n",
    "title": "Results, 2024\n\n" + CLEAN,
    "padded title": "Results,,\n,,\n" + CLEAN,
    "legacy title": ("Résumé\n" + CLEAN).encode("cp1252"),
    "delimiter hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "empty column": CLEAN.replace("a,", "a,,").replace("5,-", "5,,-").replace("25,", "25,,").replace("7,", "7,,"),
    "pandas index": pd.DataFrame(X, columns=list("abc")).to_csv(),
    "filtered pandas index": pd.DataFrame(X, [9, 2, 5], list("abc")).to_csv(),
    "row names from R": '"a" "b" "c"\n"1" 1.5 -2 300\n"2" 0.25 0 4e-3\n"3" 7 8.5 9\n',
    "other spellings": CLEAN.replace("-2", "\u22122").replace("4e-3", "+.4D-2"),
    **{pack.__module__: pack(CLEAN.encode()) for pack in (gzip.compress, bz2.compress, lzma.compress, zipped)},
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_saved_gives_the_clean_matrix(read, form):
    M = read(SAVED[form], "DATA.CSV")
    assert np.array_equal(M, X)
    assert M.column_labels.tolist() == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("0 1 2\n3 4 5\n", [[0, 1, 2], [3, 4, 5]]),
        ("7\n", [[7]]),
        ("x\n1\n2\n", [[1], [2]]),
        ("A title\n1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]]),
        ("1,5 2,5\n3,5 4\n", [[1.5, 2.5], [3.5, 4]]),
        (",0,1\n0,1.5,2\n1,3,4\n", [[1.5, 2], [3, 4]]),
    ],
)
def test_a_small_plain_grid_is_just_a_matrix(read, content, expected):
    assert np.array_equal(read(content), expected)


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "user,item,rating\n1,0,5\n",
            "--row user --column item --value rating.*--layout grid",
            {"layout": "entries"},
            [[0], [5]],
        ),
        ("0 1\n" * 40, "--row 0 --column 1", {"row": 0, "column": 1}, [[0, 40]]),
        ("a;b\n1,234;2\n", "decimal=','", {"decimal": ","}, [[1.234, 2]]),
        ("a;b\n1.234;2\n", "decimal='.'", {"decimal": "."}, [[1.234, 2]]),
        ("0,1\n0.5,2\n", "line 1: cannot tell", {"header": True}, [[0.5, 2]]),
        ("1,x\n2.5,3\n4,5\n", "line 1: cannot tell", {"header": True}, [[2.5, 3], [4, 5]]),
        ("a,b\ncm,kg\n1.5,2\n", "lines 1 and 2: either", {"skip": 2}, [[1.5, 2]]),
        ("land,2019,2020\nfr,1.5,2\n", "line 1: cannot tell", {"header": True, "drop": 0}, [[1.5, 2]]),
        ("0,1,2,3\n7,8,9,9\n", "line 1: cannot tell", {"header": True}, [[7, 8, 9, 9]]),
        ("Two words\n1 2 3\n2 4 6\n", "skip=1", {"skip": 1}, [[1, 2, 3], [2, 4, 6]]),
        ("My data\n7 8 9.5\n4 5 6\n", "skip=1", {"skip": 1}, [[7, 8, 9.5], [4, 5, 6]]),
    ],
)
def test_an_ambiguous_file_is_asked_about(read, content, message, options, expected):
    with pytest.raises(sparkmm.DataError, match=message):
        read(content)
    assert np.array_equal(read(content, **options), expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1,oops,3", "column 'b' has 'oops'"),
        ("#N/A,2,3", "column 'a' has '#N/A'"),
        ("1,,3", "column 'b' has an empty cell"),
        ("1,NaN,3", "column 'b' has 'NaN'"),
        ("1,1e999,3", "column 'b' has '1e999'"),
        ("1,2,0x1F", "column 'c' has '0x1F'"),
        ('1,"1,000.5",3', "column 'b' has '1,000.5'"),
        ("1,2", "it has 2 cells, where 3 are expected"),
        ("1,2,3,4", "it has 4 cells"),
        ('1,2,"3', "a quoted cell is not closed"),
    ],
)
def test_a_bad_cell_is_reported_with_its_file_and_line(read, line, message):
    with pytest.raises(sparkmm.DataError, match=rf"data\.csv, line 7: {message}"):
        read(f"# note\na,b,c\n1.5,2.5,3\n\n4.5,5,6\n4.5,5,6\n{line}\n7,8,9\n")


@pytest.mark.parametrize("delimiter", ", ")
def test_a_bad_first_entry_is_not_taken_for_a_header(read, delimiter):
    content = "ann,tea,oops\nbob,tea,3\nann,rum,2\n".replace(",", delimiter)
    with pytest.raises(sparkmm.DataError, match="line 1: cannot tell"):
        read(content, layout="entries")
    with pytest.raises(sparkmm.DataError, match="line 2: column 'n' has 'oops'"):
        read("who,what,n\n".replace(",", delimiter) + content, layout="entries")


def test_a_short_first_line_is_not_taken_for_a_title(read):
    with pytest.raises(sparkmm.DataError, match="line 1: it has 2 cells"):
        read("1.5,2\n3,4,5\n6,7,8\n")


@pytest.mark.parametrize(
    ("content", "message"), [("", "no data"), ("# only\n", "no data"), (b"\x01\0\0\x02\0\0" * 9, "not text")]
)
def test_a_file_with_no_matrix(read, content, message):
    with pytest.raises(sparkmm.DataError, match=message):
        read(content)


def test_a_damaged_archive(read):
    with pytest.raises(sparkmm.DataError, match=r"Cannot read .*data\.csv"):
        read(gzip.compress(CLEAN.encode())[:-12])


def test_a_line_past_the_limit(monkeypatch, read):
    monkeypatch.setattr(lines, "LINE_BYTES", 1000)
    with pytest.raises(sparkmm.TooLargeError, match="has a line of over 1 kB"):
        read(gzip.compress(b"1" * 10**7))


def test_labels_in_a_legacy_code_page(read):
    content = "who,what\nZoë,thé\n#ann,thé\n".encode("cp1252")
    with pytest.warns(UserWarning, match="Windows-1252"):
        M = read(content, row="WHO", column="What")
    assert (M.row_labels.tolist(), M.column_labels.tolist()) == (["#ann", "Zoë"], ["thé"])
    assert read("who,what\nЯ,a\n".encode("cp1251"), row="who", column="what", encoding="cp1251").row_labels == ["Я"]


def test_a_stray_byte_in_utf8_is_reported(read):
    with pytest.raises(sparkmm.DataError, match="line 3: the text is not utf-8"):
        read("who,n\nZoë é,1\n".encode() + b"\xff,2\n", row="who")


def test_a_row_of_totals_gets_a_warning(read):
    with pytest.warns(UserWarning, match="'Total', which was read as data"):
        assert read("who,n\nann,1\nbob,2\nTotal,3\n", row="who").shape == (3, 1)


def test_choosing_dropping_and_naming_columns(read):
    content = "1.5,2,3,4\n5,6,7,8\n"
    assert np.array_equal(read(content, drop=-1), [[1.5, 2, 3], [5, 6, 7]])
    M = read(content, names=list("wxyz"), columns=["z", "0:2"])
    assert (M.to_numpy()[0].tolist(), M.column_labels.tolist()) == ([4, 1.5, 2], ["z", "w", "x"])


def test_an_undirected_edge_list(read):
    M = read("source target\nb a\nc c\n", layout="entries", symmetric=True)
    assert M.row_labels.tolist() == M.column_labels.tolist() == ["a", "b", "c"]
    assert np.array_equal(M, [[0, 1, 0], [1, 0, 0], [0, 0, 1]])


def test_ids_that_turn_to_text_late_in_the_file(read):
    content = "1,2\n" * 3000 + "x7,2\n"
    with pytest.raises(sparkmm.DataError, match="line 3001"):
        read(content, layout="entries")
    assert read(content, layout="entries", relabel=True).row_labels.tolist() == ["1", "x7"]


def test_ids_with_leading_zeros_are_text(read):
    assert read("007,1\n7,1\n", layout="entries").row_labels.tolist() == ["007", "7"]
    assert read("7,1\n" * 3000 + "007,1\n", layout="entries", relabel=True).row_labels.tolist() == ["007", "7"]


@pytest.mark.parametrize(
    "content", ["user1,item1\nuser2,item2\nuser3,item2\n", "node1,node2\nnode2,node3\nnode3,node1\n"]
)
def test_a_first_edge_is_not_taken_for_a_header(read, content):
    assert read(content, layout="entries").to_numpy().sum() == 3


def test_a_missing_value_in_a_single_column(read):
    with pytest.raises(sparkmm.DataError, match="line 3: column 'a' has an empty cell"):
        read(pd.DataFrame({"a": [1, np.nan, 3]}).to_csv(index=False))


def test_huge_ids_name_relabel(read):
    content = f"{2**62},5,1.5\n{2**62 + 1},5,2\n"
    with pytest.raises(sparkmm.TooLargeError, match="relabel"):
        read(content, layout="entries")
    M = read(content, layout="entries", relabel=True)
    assert (M.row_labels.tolist(), M.to_numpy().tolist()) == ([2**62, 2**62 + 1], [[1.5], [2]])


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
    assert not M._view.source.near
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


@pytest.mark.parametrize("name", ["x.csv.gz", "x.npy", "x.parquet"])
def test_a_file_system_that_only_spark_can_reach(monkeypatch, sc, tmp_path, rng, name):
    x = skewed(rng, 30, 3)
    sparkmm.matrix(x).write(tmp_path / name)
    sc._jsc.hadoopConfiguration().set(f"fs.viewfs.mounttable.m{name[2]}.link./data", tmp_path.as_uri())
    monkeypatch.setattr(limits, "NEAR_BYTES", 0)
    assert np.array_equal(sparkmm.read(f"viewfs://m{name[2]}/data/x.*"), x)


def test_the_rows_of_each_file_are_counted(monkeypatch, tmp_path):
    monkeypatch.setattr(lines, "PART_BYTES", 20)
    contents = {"a.csv": "x,y\n" + "1.5,2\n" * 30, "b.csv": "# nothing\n", "c.csv": "x,y\n# note\n3,4\n"}
    for name, content in contents.items():
        (tmp_path / name).write_text(content)
    table = delimited.TextTable(files.listing(str(tmp_path)), "the folder", Options())
    assert list(table.rows_per_file().items()) == list(
        zip([str(tmp_path / n) for n in contents], [30, 0, 1], strict=True)
    )
