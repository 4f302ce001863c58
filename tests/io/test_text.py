"""Delimited files as people save them."""

import bz2
import gzip
import io
import lzma
import time
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest

import sparkmm
from sparkmm.io.text import cells, lines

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
    "row names from R, between tabs": "a\tb\tc\n7157\t1.5\t-2\t300\n672\t0.25\t0\t4e-3\n1956\t7\t8.5\t9\n",
    "filtered row names from R": '"a" "b" "c"\n"9" 1.5 -2 300\n"2" 0.25 0 4e-3\n"5" 7 8.5 9\n',
    "trailing delimiter in the data": CLEAN.replace("\n", ",\n").replace("c,", "c"),
    "trailing delimiter in the header": CLEAN.replace("c", "c,"),
    "title that spans lines": '"Results\n\nof 2024",,\n' + CLEAN,
    "title with an open quote": '"Results\n' + CLEAN,
    "comment with an open quote": CLEAN.replace("\n7", '\n# so,"they say\n7'),
    "between markers": '!Series_title\t"5\' ends"\n!Sample_taxid\t9606\t9606\n' * 9
    + f"!series_matrix_table_begin\n{CLEAN.replace(',', chr(9))}!series_matrix_table_end\n",
    "other spellings": CLEAN.replace("-2", "\u22122").replace("4e-3", "+.4D-2"),
    **{
        pack.__module__: pack(CLEAN.encode())
        for pack in (gzip.compress, bz2.compress, lzma.compress, zlib.compress, zipped)
    },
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
        ("2 3\n1 2 3\n4 5 6\n", [[1, 2, 3], [4, 5, 6]]),
        ('"2019","2020"\n1.5,2\n', [[1.5, 2]]),
        ('"x"\n"1" 1.5\n"2" 2.5\n', [[1.5], [2.5]]),
        ('"","y","v"\n"1",1,TRUE\n"2",2,FALSE\n"3",6,TRUE\n', [[1, 1], [2, 0], [6, 1]]),
        ("p,q\ntrue,false\nfalse,false\n", [[1, 0], [0, 0]]),
        ("True,False\nFalse,False\n", [[1, 0], [0, 0]]),
        ("true,false\n3,4\n", [[3, 4]]),
        ("[1, 2]\n[3, 4]\n", [[1, 2], [3, 4]]),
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
        ("a;b\n1.234;2\n", "thousands, say decimal=','", {"decimal": ","}, [[1234, 2]]),
        ('a,b\n"1,234",2\n', "thousands, say decimal='.'", {"decimal": "."}, [[1234, 2]]),
        ('a,b\n"1,234",2\n', "decimal, say decimal=','", {"decimal": ","}, [[1.234, 2]]),
        ("a\tb\n1.234\t2,5\n", "line 2: .* thousands, say decimal=','", {"decimal": ","}, [[1234, 2.5]]),
        ("a b\n7 8.5 9\n4 5 6\n", "header=True", {"header": True}, [[8.5, 9], [5, 6]]),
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
        ('1,"10,00.5",3', "column 'b' has '10,00.5'"),
        ('1,"2,5",3', "column 'b' has '2,5'.* decimal=','"),
        ('1,"2\n5",3', r"column 'b' has '2\\n5'"),
        ("Source: a survey", "it has 1 cell, .* begin it with #"),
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


RAIN = [[1134.5, 2], [12000, 3]]
LABELLED = {
    "thousands": 'site,rain,wind\nnorth,"1,134.5",2\nsouth,"12,000.0",3\n',
    "thousands shown by one number": 'site,rain,wind\nnorth,"1,134.5",2\nsouth,"12,000",3\n',
    "German thousands": "site;rain;wind\nnorth;1.134,5;2\nsouth;12.000,0;3\n",
    "French thousands": "site;rain;wind\nnorth;1\u202f134,5;2\nsouth;12 000;3\n",
    "Swiss thousands": "site;rain;wind\nnorth;1'134.5;2\nsouth;12\u2019000;3\n",
    "thousands between tabs": "site\train\twind\nnorth\t1,134.5\t2\nsouth\t12,000\t3\n",
    "thousands between spaces": "site rain wind\nnorth 1\xa0134,5 2\nsouth 12\xa0000 3\n",
    "markers": "!table_begin\nID_REF\ts1\ts2\nnorth\t1134.5\t2\nsouth\t12000\t3\n!table_end\n",
    "header that spans lines": 'site,"rain\n(mm)",wind\nnorth,1134.5,2\nsouth,12000,3\n',
    "lists": 'text,embedding\nnorth,"[1134.5, 2]"\nsouth,"[1.2e4, 3.0]"\n',
    "lists between tabs": "north\t[1134.5, 2]\nsouth\t[12000, 3]\n",
    "NumPy's arrays": 'text,embedding\nnorth,"[ 1134.5\n     2. ]"\nsouth,[12000.     3.]\n',
    "PostgreSQL's arrays": 'text,embedding\nnorth,"{1134.5,2}"\nsouth,"{12000,3}"\n',
}


@pytest.mark.parametrize("by_arrow", [True, False])
@pytest.mark.parametrize("form", LABELLED)
def test_labelled_rows_as_saved(monkeypatch, read, form, by_arrow):
    monkeypatch.setattr(cells, "_cell_by_cell" if by_arrow else "_attempts", lambda *_: ())
    M = read(LABELLED[form], row=0)
    assert (M.row_labels.tolist(), M.to_numpy().tolist()) == (["north", "south"], RAIN)


def test_large_numbers_show_their_separator(read):
    assert np.array_equal(read('a,b\n"1,234,567","2,500"\n"1,23,456",7\n'), [[1234567, 2500], [123456, 7]])


@pytest.mark.parametrize(("delimiter", "cell", "decimal"), [(";", "1.250", ","), (",", '"1,250"', ".")])
def test_a_separator_that_first_appears_late_is_asked_about(read, delimiter, cell, decimal):
    content = "a,b\n".replace(",", delimiter) + f"7{delimiter}8\n" * 3000 + f"{cell}{delimiter}8\n"
    with pytest.raises(sparkmm.DataError, match=f"line 3002: .* thousands, say decimal='{decimal}'"):
        read(content, layout="grid").to_numpy()
    assert read(content, layout="grid", decimal=decimal).to_numpy()[-1].tolist() == [1250, 8]


def test_files_read_together_share_their_decimal_mark(tmp_path):
    (tmp_path / "1.csv").write_text("a\tb\n1.134,5\t2\n")
    (tmp_path / "2.csv").write_text("a\tb\n12.000\t3\n")
    assert np.array_equal(sparkmm.read(tmp_path), RAIN)


def test_one_column_of_numbers_with_commas_gets_a_warning(read):
    with pytest.warns(UserWarning, match="If '1,5' is one number, say delimiter='tab'"):
        read("rain\n1,5\n2,25\n")
    assert np.array_equal(read("rain\n1,5\n2,25\n", delimiter="tab"), [[1.5], [2.25]])


@pytest.mark.parametrize("options", [{}, {"row": 0}])
@pytest.mark.parametrize("count_line", [True, False])
def test_word_vectors(read, rng, count_line, options):
    words = ["the", "#", '"', ",", '"a"', "a", "1999", "a\xa0b", *(f"w{i}" for i in range(112))]
    x = rng.normal(size=(120, 4)).round(4)
    content = "".join(f"{word} {' '.join(map(str, row))} \n" for word, row in zip(words, x, strict=True))
    M = read("120 4\n" + content, **options) if count_line else read(content, **options or {"row": "0"})
    assert M.shape == (120, 4)
    assert np.array_equal(M.to_pandas().loc[words], x)


def test_numbered_nodes_under_a_count_line_are_not_values(read):
    M = read("2 2\n34 0.5 1.5\n7 2.5 3.5\n")
    assert (M.row_labels.tolist(), M.to_numpy().tolist()) == ([34, 7], [[0.5, 1.5], [2.5, 3.5]])


@pytest.mark.parametrize("delimiter", "\t ")
def test_a_quotation_mark_that_is_first_a_word_late_in_the_file(read, delimiter):
    words = [*(f"w{i}" for i in range(2500)), '"', "b", 'c"']
    M = read("".join(f"{word}{delimiter}{i}.5\n" for i, word in enumerate(words)), row=0)
    assert M.to_pandas().loc[words[-3:]].to_numpy().tolist() == [[2500.5], [2501.5], [2502.5]]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("[1. 2. ... 9.]", "shortened with '...'"),
        ('"[1, nan]"', "line 5: .* a value is missing"),
        ('"[1, 2, 3]"', "3 values"),
    ],
)
def test_a_bad_vector(read, cell, message):
    with pytest.raises(sparkmm.DataError, match=message):
        read("v\n" + '"[1, 2]"\n' * 3 + cell + "\n").to_numpy()


def test_ids_that_spell_values_stay_labels(read):
    assert read("ok,n\nTRUE,1\nFALSE,2\n", row="ok").row_labels.tolist() == ["FALSE", "TRUE"]
    assert read('bin,n\n"[0, 5]",1\n"[5, 9]",2\n', row=0).row_labels.tolist() == ["[0, 5]", "[5, 9]"]
    assert read("ann,true,2\nbob,false,3\n", layout="entries").column_labels.tolist() == ["false", "true"]


@pytest.mark.filterwarnings("ignore:.*look alike")
@pytest.mark.parametrize("layout", ["grid", "entries"])
def test_our_own_file_with_a_title_typed_above(read, tmp_path, layout):
    table = pd.DataFrame({"row": [" a", "a", "=b"], "column": ["x", "x", "x"], "value": [1.0, 2.0, 3.0]})
    written = sparkmm.matrix(table if layout == "entries" else table.set_index("row")[["value"]])
    written.write(tmp_path / "ours.csv")
    M = read("Checked on Monday\n" + (tmp_path / "ours.csv").read_text())
    assert dict(zip(M.row_labels, M.to_numpy()[:, 0], strict=True)) == {" a": 1, "a": 2, "=b": 3}


@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_cell_that_spans_lines(read, delimiter):
    content = 'site,note,rain,wind\nnorth,"wet\n\n# all ""year""",1134.5,2\nsouth,dry,12000,3\n'.replace(",", delimiter)
    assert np.array_equal(read(content, row=0, drop="note"), RAIN)
    with pytest.raises(sparkmm.DataError, match="line 6: column 'rain' has 'x'"):
        read(content + delimiter.join(["east", "dry", "x", "4"]), row=0, drop="note").to_numpy()


def test_stray_quotes_do_not_swallow_rows(read):
    with pytest.raises(sparkmm.DataError, match="line 3: a quoted cell is not closed"):
        read('who,n\nann,1\n"bob,2\ncy,3\ndee",4\n', row=0)


def test_a_very_long_line_is_refused_at_once(read):
    content, started = b"1.5," * 20_000_000, time.process_time()
    with pytest.raises(sparkmm.TooLargeError, match="has a line of over"):
        read(content)
    assert time.process_time() - started < 3


def test_a_short_first_line_is_not_taken_for_a_title(read):
    with pytest.raises(sparkmm.DataError, match="line 1: it has 2 cells"):
        read("1.5,2\n3,4,5\n6,7,8\n")


@pytest.mark.parametrize(
    ("content", "message"), [("", "no data"), ("# only\n", "no data"), (b"\x01\0\0\x02\0\0" * 9, "not text")]
)
def test_a_file_with_no_matrix(read, content, message):
    with pytest.raises(sparkmm.DataError, match=message):
        read(content)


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


def test_spaces_that_could_separate_cells_or_thousands_are_said_aloud(tmp_path):
    (tmp_path / "x.txt").write_text("1\t10 250\n2\t11 300\n")
    with pytest.warns(UserWarning, match=r"cut at their spaces.*delimiter="):
        assert sparkmm.read(tmp_path / "x.txt").to_numpy().tolist() == [[1, 10, 250], [2, 11, 300]]
    assert sparkmm.read(tmp_path / "x.txt", delimiter="tab").to_numpy().tolist() == [[1, 10250], [2, 11300]]


@pytest.mark.parametrize("cell", ["#DIV/0!", "unknown"])
def test_a_bad_first_value_of_one_column_is_not_lost_unsaid(tmp_path, cell):
    (tmp_path / "y.csv").write_text(f"y\n{cell}\n2\n4\n")
    with pytest.warns(UserWarning, match=f"line 2: '{cell}' was taken for the header"):
        assert sparkmm.read(tmp_path / "y.csv").shape == (2, 1)
