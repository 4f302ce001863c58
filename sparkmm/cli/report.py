"""What a run has to say, as a few lines for a person and as facts for a program."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparkmm import text
from sparkmm.algorithms.request import ASKED_FOR, Request
from sparkmm.algorithms.top_k import Searched
from sparkmm.api.matrices import Matrix, MatrixLike
from sparkmm.api.nearest_result import Neighbours
from sparkmm.api.pca_result import PCA
from sparkmm.api.product_result import Check, Product
from sparkmm.api.select import Sample
from sparkmm.api.svd_result import SVD
from sparkmm.distributed import gaps, observations
from sparkmm.distributed.observations import Observations
from sparkmm.distributed.skew import Skew

_ROUNDING = 1e-12
_ERRORS = "error_estimate", "error_bound", "proven_bound", "relative_error_bound"
_MOST_SHOWN = 12  # rows or columns


@dataclass
class Report:
    lines: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    def say(self, label: str, line: str, /, **facts: Any) -> None:
        self.lines.append(f"{label:<10}{line}")
        # JSON has no infinity.
        self.facts |= {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in facts.items()}

    def __str__(self) -> str:
        return "\n".join(self.lines)

    def table(self, shown: str) -> None:
        self.lines += [" " * 10 + line for line in shown.splitlines()]

    def input(self, path: str, A: Matrix, passes: int) -> None:
        """``passes`` are those that opening it took."""
        notes = [*A._notes, *([f"opened in {text.count(passes, 'pass', 'passes')}"] if passes else [])]
        self.say("read", f"{path}: {text.kind(A)} ({'; '.join(notes)})")
        described = {
            "path": path,
            "shape": A.shape,
            "sparse": A.is_sparse,
            "dtype": A.dtype.name,
            "notes": A._notes,
            "passes": passes,
        }
        self.facts.setdefault("inputs", []).append(described)

    def engine(self, used_spark: bool, for_large_work: str) -> None:
        """``for_large_work`` names the engine that a pass over a large file would have run on."""
        if used_spark:
            self.say("engine", "spark", engine="spark")
        elif for_large_work == "spark":
            self.say("engine", "local: the work was too small to need a Spark job", engine="local")
        else:
            self.say("engine", "local: in this process, without Spark", engine="local")

    def used(self, rows: Observations | None) -> None:
        if rows is not None:
            self.say("used", str(rows), observations=rows.count, id_column=rows.id_column)

    def contents(self, A: Matrix, entries: float, skew: Skew) -> None:
        for name, labels in [("rows", A.row_labels), ("columns", A.column_labels)]:
            first = None if labels is None else labels[:5].tolist()
            if labels is not None:
                self.say(name, "labelled " + text.listing(first or ()) + (", ..." if len(labels) > 5 else ""))
            self.facts[f"first_{name[:-1]}_labels"] = first
        rows, width = gaps.observed(A._view).shape
        cells = rows * width
        self.say(
            "values",
            f"{int(entries):,} stored ({text.percent(entries / max(cells, 1))} of the cells), "
            f"Frobenius norm {skew.frobenius:.6g}, {text.count(rows - skew.nonzero_rows, 'row')} of zeros",
            entries=int(entries),
            **dataclasses.asdict(skew),
        )
        if skew.nonzero_rows:
            self.say(
                "skew",
                f"the heaviest {text.count(skew.heaviest_rows, 'row')}: {text.percent(skew.heaviest_share)} of the "
                f"squared norm; as even as {skew.effective_rows:,.0f} equal rows of {skew.nonzero_rows:,}",
            )

    def columns(self, described: Any) -> None:
        """From `Matrix.describe`."""
        listed = described.astype(object).where(np.isfinite(described), None).rename_axis("column").reset_index()
        which = "each column" if len(described) <= _MOST_SHOWN else "the first columns; write them all with -o"
        self.say("summary", f"of {which}", columns=listed.to_dict("records"))
        shown = described[:_MOST_SHOWN].drop(columns=["variance", "norm_l1", "norm_l2"])
        self.table(shown.to_string(float_format="{:.6g}".format) if len(shown) else "")

    def product(self, P: Product) -> None:
        exact = not P.proven_bound
        did = [
            text.count(P.samples, "term" if exact or P.method == "rounded" else "sample"),
            text.count(P.passes, "pass", "passes"),
        ]
        if P.selection is not None:
            votes = P.selection.votes[P.selection.winner]
            did.insert(1, f"best of {P.repetitions} repetitions with {text.count(int(votes), 'vote')}")
            self.facts["selection"] = {
                "winner": P.selection.winner,
                "votes": P.selection.votes.tolist(),
                "distances": P.selection.distances.tolist(),
            }
        names = ("shape", "method", "reason", "samples", "repetitions", "passes", "seed", "delta")
        self.say("method", f"{P.method}: {', '.join(did)}{'' if exact else f', seed {P.seed}'}", **_of(P, names))
        if P.reason != ASKED_FOR:
            self.say("because", P.reason)
        self.used(P._observations)
        errors = _of(P, _ERRORS)
        if exact:
            self.say("error", "none beyond rounding", **errors)
            return
        norms = text.error_norms(P.error_estimate, P.error_bound, P.proven_bound)
        self.say("error", f"{text.relative_bound(P.relative_error_bound, P.delta)} ({norms})", **errors)

    def searched(self, found: Searched, asked: Request, rows: Observations | None) -> None:
        """The same facts as `product` gives, of an exact product that was never formed."""
        did = f"{text.count(found.terms, 'term')}, {text.count(found.passes, 'pass', 'passes')}"
        facts = {"shape": found.best.shape, "method": "exact", "reason": ASKED_FOR, "samples": found.terms}
        facts |= {"repetitions": 1, "passes": found.passes, "seed": asked.seed, "delta": asked.delta}
        self.say("method", f"exact: {did}", **facts)
        self.used(rows)
        self.say("error", "none beyond rounding", **dict.fromkeys(_ERRORS, 0.0))

    def check(self, P: Product, found: Check) -> None:
        within = found.frobenius <= P.error_bound or found.relative < _ROUNDING
        verdict = "within the bound" if within else "OUTSIDE the bound"
        self.say(
            "checked",
            f"true error {text.percent(found.relative)}, {verdict} "
            f"({found.frobenius:.3g}; spectral {found.spectral:.3g})",
            true_error=found.frobenius,
            true_spectral_error=found.spectral,
            true_relative_error=found.relative,
            within_bound=within,
        )

    def decomposition(self, found: SVD, check: bool) -> None:
        did = [f"rank {len(found.s)}", text.count(found.passes, "pass", "passes")]
        did += [text.count(found.samples, "sample")] if found.samples else []
        did += [] if found.method == "exact" else [f"seed {found.seed}"]
        facts = _of(found, ("shape", "method", "reason", "samples", "passes", "seed", "excess_bound"))
        self.say("method", f"{found.method}: {', '.join(did)}", **facts)
        if found.reason != ASKED_FOR:
            self.say("because", found.reason)
        self.used(found._observations)
        if found._imputation is not None:
            self.say("missing", found._imputation)
        self.say("values", _first(found.s, "{:.6g}".format), singular_values=found.s.tolist())
        errors = [error if math.isfinite(error) else None for error in found.value_errors.tolist()]
        self.say("error", found._value_verdict(), value_errors=errors)
        if isinstance(found, PCA):
            shares = found.explained_variance_ratio
            line = f"{text.percent(shares.sum())} of the variance: {_first(shares, text.percent)}"
            variances = found.explained_variance.tolist()
            self.say("explains", line, explained_variance=variances, explained_variance_ratio=shares.tolist())
        if check or found._found.residual is not None:
            line = f"{found.residual:.6g}, which is {text.percent(found.relative_residual)} of the matrix"
            self.say("residual", line, **_of(found, ("residual", "relative_residual")))
        self.say("bound", found._verdict())

    def neighbours(self, found: Neighbours) -> None:
        asked, seed = found._found.asked, "" if found.method == "exact" else f", seed {found.seed}"
        facts = {"k": asked.k, "threshold": asked.threshold, "metric": asked.metric.name, "pairs": len(found)}
        self.say("sought", found._about(), **facts)
        line = f"{found.method}: {text.count(len(found), 'pair')}{seed}"
        self.say("method", line, **_of(found, ("shape", "method", "reason", "seed", "delta")))
        if found.reason != ASKED_FOR:
            self.say("because", found.reason)
        self.say("recall", found._verdict(), recall=found.recall)

    def first_neighbours(self, found: Neighbours) -> None:
        rows = found._first_rows()
        self.say(
            "result", "it starts as below; keep it all with -o" if rows else "not kept; keep it with -o", output=None
        )
        self.lines += [f"{'':<10}{name}: {', '.join(cells) or 'none'}" for name, cells in rows]

    def draws(self, sample: Sample) -> None:
        self.facts |= {"entries": sample.items, "probabilities": sample.probabilities.tolist()}
        self.say("result", "row, column and value; keep them all with -o", output=None)
        self.lines += [f"{'':<10}{row!r}, {column!r}, {value:.6g}" for row, column, value in sample[:10]]

    def written(self, A: MatrixLike, path: str) -> None:
        self.say("wrote", f"{path}: {text.kind(A)}", output=path)

    def unwritten(self, A: MatrixLike) -> None:
        """A small result is shown, since it is not kept."""
        self.say("result", f"{text.kind(A)}; keep it with -o", output=None)
        if max(A.shape) <= _MOST_SHOWN:
            values = A.to_numpy()
            self.facts["values"] = np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]
        if max(gaps.observed(A._view).shape) <= _MOST_SHOWN:
            A = Matrix(observations.listed(A._labelled))
            labelled = A.row_labels is not None or A.column_labels is not None
            shown = A.to_pandas().to_string() if labelled else np.array2string(A.to_numpy(), 140, 6)
            self.table(shown)


def _first(values: Any, show: Callable[[float], str]) -> str:
    return ", ".join(map(show, values[:8])) + (", ..." if len(values) > 8 else "")


def _of(thing: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(thing, name) for name in names}
