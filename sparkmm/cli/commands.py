"""Run a command. Those that give a product are in `products`, and `nearest` and `fitting` have others."""

from __future__ import annotations

import functools
import io
import time
import warnings
from argparse import Namespace
from collections.abc import Callable

import sparkmm
from sparkmm import engine, text
from sparkmm.algorithms import request
from sparkmm.api.sketch import Sketch
from sparkmm.cli import fitting, nearest, operands, products
from sparkmm.cli.report import Report
from sparkmm.distributed import gaps, memory, observations, passes, skew, unknowns
from sparkmm.distributed.labelled import Axis, Labelled
from sparkmm.errors import DataError, UsageError

_MOST_DESCRIBED = 10**5


def run(given: Namespace) -> Report:
    started = time.perf_counter()
    report = Report(facts={"command": given.command})
    with engine.for_command(given.master, given.engine), engine.recording() as usage:
        _COMMANDS[given.command](given, report)
        if given.command != "package" and "plan" not in report.facts:
            report.engine(usage.used_spark, engine.engine_for(engine.Placement.ANYWHERE).name)
    seconds = time.perf_counter() - started
    report.say("took", text.seconds(seconds), seconds=round(seconds, 3))
    return report


def _decompose(given: Namespace, report: Report) -> None:
    from sparkmm.io import bundles

    options = {name: getattr(given, name) for name in ("method", "tol", "rtol", "eps", "samples", "delta", "ord")}
    request.parse_rank(given.k, **options, rng=given.seed)
    if given.output is not None:
        bundles.check(given.output, given.overwrite)
    decompose: Callable[..., sparkmm.SVD] = sparkmm.svd
    if given.command == "pca":
        decompose = functools.partial(sparkmm.pca, scale=given.scale)
    found = decompose(operands.read(given, report), given.k, **options, rng=given.seed)
    report.decomposition(found, given.check)
    if given.output is None:
        report.say("result", "not kept; keep it with -o", output=None)
        return
    found.write(given.output, format=given.output_format, overwrite=given.overwrite)
    names = ", ".join(f"{name}.{given.output_format}" for name in found._parts)
    report.say("wrote", f"{given.output}: {names}", output=given.output)


def _norm(given: Namespace, report: Report) -> None:
    value = sparkmm.norm(operands.read(given, report), given.ord)
    report.say("norm", f"{value:.8g} ({'Frobenius' if given.ord == 'fro' else 'spectral'})", norm=value, ord=given.ord)


def _sketch(given: Namespace, report: Report) -> None:
    from sparkmm.io import atomic, sketch_files, writing

    if sketch_files.is_named(given.output, given.output_format):
        atomic.check(given.output, given.overwrite)
    else:
        writing.check(given.output, given.output_format, given.overwrite)
        warnings.warn(
            f"{given.output} will hold the values alone. Only a .sketch file adds and multiplies as a sketch.",
            stacklevel=1,
        )
    settings = {"size": given.size, "kind": given.kind, "rng": given.seed}
    earlier = None if given.add is None else sparkmm.read(given.add)
    if earlier is not None:
        if not isinstance(earlier, Sketch):
            raise DataError(f"{given.add} is not a sketch, so nothing can be added to it.")
        for name, known in {"size": earlier.size, "kind": earlier.kind, "rng": earlier.seed}.items():
            if settings[name] not in (None, known):
                raise UsageError(f"{given.add} has the {name.replace('rng', 'seed')} {known}. Leave that flag out.")
            settings[name] = known
    if settings["size"] is None:
        raise UsageError("Give --size, or --add with an earlier sketch.")
    settings["kind"] = settings["kind"] or "countsketch"
    S = sparkmm.sketch(operands.read(given, report), **settings, offset=given.offset)
    S = S if earlier is None else earlier + S
    line = f"{S.kind}: {text.count(S.size, 'row')}, 1 pass, seed {S.seed}"
    report.say("method", line, kind=S.kind, size=S.size, seed=S.seed)
    S.write(given.output, format=given.output_format, overwrite=given.overwrite)
    report.written(S, given.output)


def _select(given: Namespace, report: Report) -> None:
    from sparkmm.io import bundles

    if given.output is not None:
        bundles.check_draws(given.output, given.overwrite)
    sample = sparkmm.select(operands.read(given, report), given.size, rng=given.seed)
    line = f"select: {text.count(len(sample), 'entry', 'entries')} by squared value, 1 pass, seed {sample.seed}"
    report.say("method", line, seed=sample.seed, total_weight=sample.total_weight)
    if given.output is None:
        report.draws(sample)
        return
    bundles.write_draws(sample.items, sample.probabilities, given.output, given.overwrite)
    report.say("wrote", f"{given.output}: row, column, value and probability", output=given.output)


def _info(given: Namespace, report: Report) -> None:
    from sparkmm.io import writing

    if given.output is not None:
        writing.check(given.output, given.output_format, given.overwrite)
    A = operands.read(given, report)
    view = gaps.observed(A._view)
    known = unknowns.as_zeros(view) if A._labelled.has_unknowns else view
    report.contents(A, passes.census(view.source).entries, skew.of_rows(known))
    if given.output is None and view.shape[1] > _MOST_DESCRIBED:
        return report.say("summary", f"left out for over {_MOST_DESCRIBED:,} columns; write it with -o", columns=None)
    report.columns(described := A.describe())
    if given.output is not None:
        labels = (
            Axis(observations.listed(A._labelled, rows=False).column_labels),
            Axis(described.columns.to_numpy(object)),
        )
        table = sparkmm.Matrix(Labelled(memory.view_of(described.to_numpy(float)), labels))
        table.write(given.output, format=given.output_format, overwrite=given.overwrite)
        report.written(table, given.output)


def _upgrade(given: Namespace, report: Report) -> None:
    A = sparkmm.upgrade(given.store)
    report.say("upgraded", f"{given.store}: {text.kind(A)} ({'; '.join(A._notes)})", output=given.store)


def _prepare(given: Namespace, report: Report) -> None:
    A = operands.read(given, report)
    report.written(sparkmm.prepare(A, given.output, append=given.append, overwrite=given.overwrite), given.output)


def _package(given: Namespace, report: Report) -> None:
    from pyarrow import fs as arrow_fs

    from sparkmm.io import atomic
    from sparkmm.io.storage import locations, uris

    if not given.output.endswith(".zip"):
        raise UsageError(f"Spark puts only a .zip on its workers' path, so {given.output} must end in that.")
    engine.write_zip(archive := io.BytesIO())
    on_this_disk = arrow_fs.LocalFileSystem(), locations.absolute(given.output)  # where spark-submit looks for it
    system, path = locations.resolve(given.output) if uris.parse(given.output) else on_this_disk
    with atomic.replacing_at(system, path, given.output, given.overwrite) as draft:
        draft.write_file(lambda stream: stream.write(archive.getbuffer()))
    report.say("wrote", f"{given.output}: sparkmm {sparkmm.__version__}, without its dependencies", output=given.output)


_COMMANDS: dict[str, Callable[[Namespace, Report], None]] = {
    "multiply": products.multiply,
    "gram": products.gram,
    "covariance": products.statistic,
    "correlation": products.statistic,
    "cosine": products.statistic,
    "nearest": nearest.run,
    "svd": _decompose,
    "pca": _decompose,
    "qr": fitting.qr,
    "lstsq": fitting.lstsq,
    "norm": _norm,
    "sketch": _sketch,
    "select": _select,
    "info": _info,
    "prepare": _prepare,
    "upgrade": _upgrade,
    "package": _package,
}
