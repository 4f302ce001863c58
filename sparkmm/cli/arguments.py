"""The commands' flags. Each has the name and meaning of the library's option."""

from __future__ import annotations

import argparse
import re
from typing import Any

import sparkmm
from sparkmm import engine
from sparkmm.algorithms import request
from sparkmm.algorithms.statistics import kinds
from sparkmm.cli import slices
from sparkmm.maths import missing, sampling, sketches
from sparkmm.maths.nearest.metrics import METRICS


def _shape(value: str) -> tuple[int, int]:
    found = re.fullmatch(r"\s*(\d+)\s*[x,]\s*(\d+)\s*", value)
    if found is None:
        raise argparse.ArgumentTypeError(f"{value!r} is not a shape such as 1000x50")
    return int(found[1]), int(found[2])


def _names(value: str) -> list[str]:
    return value.split(",")


def _repetitions(value: str) -> int | str:
    return int(value) if re.fullmatch(r"-?\d+", value) else value


def _samples(value: str) -> int | tuple[int, int]:
    found = re.fullmatch(r"(-?\d+)(?:[x,](\d+))?", value)
    if found is None:
        raise argparse.ArgumentTypeError(f"{value!r} is not a number, or a pair such as 2000,500")
    return int(found[1]) if found[2] is None else (int(found[1]), int(found[2]))


def _count_or_all(value: str) -> int | None:
    if value != "all" and not re.fullmatch(r"-?\d+", value):
        raise argparse.ArgumentTypeError(f"{value!r} is not a whole number, or all")
    return None if value == "all" else int(value)


def _order(value: str) -> int | str:
    return 2 if value == "2" else value


_FILE_FORMATS = ("parquet", "npy", "npz", "mtx", "csv", "tsv")

READER_FLAGS: dict[str, dict[str, Any]] = {
    "format": {
        "help": "parquet, csv, tsv, mtx, libsvm, npy, npz, 10x, h5, store, sketch or table (default: recognised)"
    },
    "layout": {"choices": ("grid", "entries"), "help": "whether each line of a table is a matrix row, or one entry"},
    "row": {"metavar": "NAME", "help": "the column of row ids: a name, or a position from 0"},
    "column": {"metavar": "NAME", "help": "the column of column ids, in a table of entries"},
    "value": {"metavar": "NAME", "help": "the column of values (with --row and --column alone, each entry counts 1)"},
    "columns": {"type": _names, "metavar": "NAMES", "help": "a grid's columns to use: a,b,c or 0,1,2 or 0:3"},
    "drop": {"type": _names, "metavar": "NAMES", "help": "a grid's columns to leave out; -1 is the last"},
    "names": {"type": _names, "metavar": "NAMES", "help": "names for the table's columns"},
    "shape": {"type": _shape, "metavar": "RxC", "help": "the size, where the ids do not show it"},
    "relabel": {"action": "store_const", "const": True, "help": "keep ids as labels, and number only those in use"},
    "symmetric": {"action": "store_const", "const": True, "help": "mirror each entry, as for undirected edges"},
    "header": {"action": argparse.BooleanOptionalAction, "help": "whether the first line names the columns"},
    "skip": {"type": int, "metavar": "N", "help": "lines to pass over at the top"},
    "delimiter": {"metavar": "CHAR", "help": "such as ';', tab or space"},
    "decimal": {"metavar": "CHAR", "help": "the decimal mark, . or , (the other may separate thousands)"},
    "encoding": {"metavar": "NAME", "help": "such as cp1252"},
    "base": {"type": int, "choices": (0, 1), "help": "the first id of entries, or the first index of a LIBSVM file"},
    "missing": {"choices": missing.CHOICES, "help": "what a NaN, a null or an empty cell means (default: refuse)"},
}
SLICE_FLAGS: dict[str, dict[str, Any]] = {
    "take_rows": {"type": slices.key, "metavar": "WHICH", "help": f"use only these rows: {slices.HELP}"},
    "take_columns": {"type": slices.key, "metavar": "WHICH", "help": "the same for columns; both precede --transpose"},
}


def _add_reading(command: argparse.ArgumentParser, two: bool) -> None:
    about = "Each applies to both files. For one alone, end the flag in -a or -b, as in --row-b." if two else None
    group = command.add_argument_group("reading", about)
    for name, settings in (READER_FLAGS | SLICE_FLAGS).items():
        flag = "--" + name.replace("_", "-")
        group.add_argument(flag, **settings)
        for side in "ab" if two else "":
            group.add_argument(f"{flag}-{side}", **settings).help = argparse.SUPPRESS


def _add_result(command: argparse.ArgumentParser, where: str, required: bool = False, is_seeded: bool = True) -> Any:
    group = command.add_argument_group("result")
    if is_seeded:
        group.add_argument("--seed", type=int, metavar="S", help="repeat an earlier run")
    group.add_argument("-o", "--output", metavar="OUT", required=required, help=where)
    group.add_argument("--overwrite", action="store_true", help="replace OUT if it exists")
    return group


def _add_matrix_result(
    command: argparse.ArgumentParser, where: str, required: bool = False, is_seeded: bool = True
) -> Any:
    group = _add_result(command, where, required, is_seeded)
    about = "default: by OUT's ending. With table, OUT names a table in Spark's catalogue."
    group.add_argument("--output-format", choices=(*_FILE_FORMATS, "table"), help=about)
    return group


def _add_decomposition(command: argparse.ArgumentParser) -> None:
    command.add_argument("-k", type=int, required=True, metavar="K", help="the rank")
    group = command.add_argument_group("accuracy")
    group.add_argument("--method", choices=request.SVD_METHODS, default="auto", help="default: the quickest")
    group.add_argument("--tol", type=float, metavar="T", help="error of each value, as a share (default: 0.001)")
    group.add_argument("--rtol", type=float, metavar="R", help="residual above the best, as a share")
    group.add_argument("--eps", type=float, metavar="E", help="squared residual above the best, as a share of |A|^2")
    group.add_argument("--samples", type=_samples, metavar="C", help="draws; for constant, also a pair C,W")
    group.add_argument("--delta", type=float, default=0.01, metavar="D", help="chance of missing (default: 0.01)")
    group.add_argument("--ord", type=_order, choices=("fro", 2), default="fro", help="the norm that --eps is in")
    group = _add_result(command, "a folder for the factors")
    group.add_argument(
        "--output-format", choices=_FILE_FORMATS, default="parquet", help="of each factor (default: parquet)"
    )
    group.add_argument("--check", action="store_true", help="find the residual, where that takes another pass")


def _add_product(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("accuracy")
    one = group.add_mutually_exclusive_group()
    one.add_argument("--rtol", type=float, metavar="R", help="error as a share of the result's norm (default: 0.01)")
    one.add_argument("--eps", type=float, metavar="E", help="error as a share of |A||B|, by a proven bound")
    one.add_argument("--samples", type=int, metavar="C", help="terms per repetition")
    group.add_argument("--delta", type=float, default=0.01, metavar="D", help="chance of missing (default: 0.01)")
    group.add_argument("--method", choices=request.METHODS, default="auto", help="default: the cheapest that will do")
    group.add_argument("--probabilities", choices=sampling.FAMILIES, default="optimal", help="how dkm draws terms")
    group.add_argument(
        "--repetitions", type=_repetitions, default=1, metavar="T", help="estimates to vote among, or auto"
    )
    group = _add_matrix_result(command, "where: .parquet, .npy, .npz, .mtx, .csv or .tsv")
    group.add_argument("--top-k", type=int, metavar="K", help="keep each row's K largest entries (exact by default)")
    group.add_argument("--no-diagonal", action="store_true", help="with --top-k, pass over a row's own column")
    group.add_argument("--check", action="store_true", help="also compute the exact product, and show the true error")
    group.add_argument("--dry-run", action="store_true", help="say what would run and why, and stop")


def _add_nearest(command: argparse.ArgumentParser) -> None:
    command.add_argument("--transpose", action="store_true", help="compare columns, and not rows")
    about = "how many for each row, or all that pass the threshold (default: 10)"
    command.add_argument("-k", type=_count_or_all, default=10, metavar="K", help=about)
    command.add_argument("--threshold", type=float, metavar="T", help="the least value, or the greatest distance")
    command.add_argument("--metric", choices=list(METRICS), default="cosine", help="default: cosine")
    group = command.add_argument_group("accuracy")
    group.add_argument("--recall", type=float, default=1.0, metavar="R", help="share of the true pairs (default: 1)")
    group.add_argument("--delta", type=float, default=0.01, metavar="D", help="chance of missing (default: 0.01)")
    _add_matrix_result(command, "where: .parquet, .csv, .tsv, .npz or .mtx")


def _add_qr(command: argparse.ArgumentParser) -> None:
    group = _add_result(command, "a folder for Q and R, or with --only-r a file", is_seeded=False)
    group.add_argument("--output-format", choices=_FILE_FORMATS, help="default: parquet, or by a file's ending")
    group.add_argument("--only-r", action="store_true", help="write R alone, which takes no more passes")


def _add_lstsq(command: argparse.ArgumentParser) -> None:
    about = "fit these columns of A to its others; they are given as for --take-columns"
    command.add_argument("--target", type=slices.key, metavar="WHICH", help=about)
    command.add_argument("--ridge", type=float, default=0.0, metavar="L", help="add L |x|^2 to the squared residual")
    command.add_argument("--intercept", action="store_true", help="fit a constant too, as the last row of the result")
    command.add_argument("--transpose", action="store_true", help="use the transposes")
    _add_matrix_result(command, "where to write x: .parquet, .npy, .csv or .tsv", is_seeded=False)


def _add_running(command: argparse.ArgumentParser) -> None:
    command.add_argument("--json", action="store_true", help="report as JSON")
    command.add_argument(
        "--master", metavar="URL", help="run on Spark, with this master, or on Spark Connect at sc://HOST"
    )
    command.add_argument(
        "--engine", choices=engine.CHOICES, help="default: auto, which is local unless Spark is set up"
    )


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="sparkmm", description="Multiply and decompose large matrices, on Spark or on this machine."
    )
    top.add_argument("--version", action="version", version=f"sparkmm {sparkmm.__version__}")
    subcommands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, about: str, two: bool = False, second: dict[str, Any] | None = None) -> argparse.ArgumentParser:
        command = subcommands.add_parser(name, help=about, description=about, allow_abbrev=False)
        command.add_argument("A", help="a file, folder, glob, store or table")
        if two:
            command.add_argument("B", **second or {"help": "a file, folder, glob, store or table"})
        _add_running(command)
        if not two:
            command.add_argument("--transpose", action="store_true", help="use A's transpose")
        _add_reading(command, two)
        return command

    command = add("multiply", "the product of A and B", two=True)
    command.add_argument("--transpose-a", action="store_true", help="use A's transpose")
    command.add_argument("--transpose-b", action="store_true", help="use B's transpose")
    _add_product(command)
    _add_product(add("gram", "the inner products of A's columns"))
    command = add("covariance", "the covariance of A's columns")
    command.add_argument("--ddof", type=int, default=1, metavar="N", help="divide by the rows less N (default: 1)")
    _add_product(command)
    command = add("correlation", "the correlation of A's columns")
    command.add_argument("--kind", choices=kinds.CORRELATIONS, default="pearson", help="default: pearson")
    _add_product(command)
    _add_product(add("cosine", "the cosine similarity of A's columns"))
    optional = {"nargs": "?", "help": "the rows to look among (default: A's other rows)"}
    _add_nearest(add("nearest", "for each row of A, the nearest rows of B or of A", two=True, second=optional))
    _add_decomposition(add("svd", "the largest singular values of A, and their vectors"))
    command = add("pca", "the principal components of A's rows")
    command.add_argument("--scale", action="store_true", help="divide each column by its standard deviation")
    _add_decomposition(command)
    _add_qr(add("qr", "the QR decomposition of A"))
    optional = {"nargs": "?", "help": "the values to fit (default: the columns of A that --target names)"}
    _add_lstsq(add("lstsq", "the x that brings A x nearest to B", two=True, second=optional))
    command = add("norm", "the Frobenius or spectral norm of A")
    command.add_argument("--ord", type=_order, choices=("fro", 2), default="fro", help="2 is the spectral norm")
    command = add("sketch", "a sketch of A's rows, to add to and multiply with others")
    command.add_argument("--size", type=int, metavar="C", help="the sketch's rows")
    command.add_argument("--kind", choices=sketches.KINDS, help="default: countsketch")
    command.add_argument("--offset", type=int, metavar="N", help="the index of A's first row in the whole")
    command.add_argument("--add", metavar="SKETCH", help="an earlier sketch to add to, which gives size, kind and seed")
    _add_matrix_result(command, "where: .sketch, or a matrix format for the values alone", required=True)
    command = add("select", "entries of A, drawn in proportion to their squares")
    command.add_argument("--size", type=int, required=True, metavar="C", help="how many to draw")
    _add_result(command, "where: .parquet, .csv or .tsv")
    command = add("info", "how A is understood, how skewed its norms are, and a summary of each column")
    _add_matrix_result(command, "where to write the columns' summaries: .csv, .tsv or .parquet", is_seeded=False)
    command = add("prepare", "write A as an indexed store, for fast queries")
    command.add_argument("-o", "--output", required=True, metavar="STORE", help="the store's folder")
    one = command.add_mutually_exclusive_group()
    one.add_argument("--overwrite", action="store_true", help="replace the store if it exists")
    one.add_argument("--append", action="store_true", help="add A's rows to the store")
    about = "bring a store to the newest format, so that ranges of its rows can be queried quickly"
    command = subcommands.add_parser("upgrade", help=about, description=about, allow_abbrev=False)
    command.add_argument("store", metavar="STORE", help="the store's folder")
    _add_running(command)
    about = "write sparkmm as a zip, for spark-submit --py-files"
    command = subcommands.add_parser("package", help=about, description=about, allow_abbrev=False)
    command.add_argument("-o", "--output", default="sparkmm.zip", metavar="ZIP", help="default: sparkmm.zip")
    command.add_argument("--overwrite", action="store_true", help="replace ZIP if it exists")
    command.add_argument("--json", action="store_true", help="report as JSON")
    command.set_defaults(master=None, engine=None)
    return top
