"""What a DataFrame's plan shows of its rows. A client sees the plan only as text.

Whatever is not recognised here counts against the frame: its rows are then pinned, and their order is not trusted.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from sparkmm.engine.connect import jobs
from sparkmm.engine.on_spark import failures, steps
from sparkmm.engine.spark_interface import RowOrder

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

_LINE = re.compile(r"((?:[: ]  )*[+:]- )?(\w+)(.*)")
_COLUMN = r"(\w+)#\d+L?"
_UNREADABLE = "that the server does not show in a form that sparkmm can read"
_FROM_THE_CLIENT = frozenset("CachedLocalRelation ChunkedCachedLocalRelation".split())


@dataclass
class Step:
    name: str
    details: str
    inputs: list[Step] = field(default_factory=list)

    def __iter__(self) -> Iterator[Step]:
        yield self
        for step in self.inputs:
            yield from step

    def reads(self, *formats: str) -> bool:
        return self.name == "Relation" and self.details.rpartition(" ")[2] in formats


def explained(spark: SparkSession, query: str, **frames: DataFrame) -> str:
    """Nothing, if the server will not show it. ``DataFrame.explain`` would print the plan, and not return it."""
    try:
        return str(spark.sql(f"EXPLAIN EXTENDED {query}", **frames).collect()[0][0])  # type: ignore[arg-type]
    except Exception as error:
        if not failures.is_sparks(error):
            raise
        return ""


def parse(plan: str) -> Step:
    """Each line is a step, set in by three letters from the step that it feeds. A subquery is set in further."""
    path: list[Step] = []
    for line in plan.splitlines():
        found = _LINE.fullmatch(line)
        if found is None or (path and found[1] is None):
            return Step(_UNREADABLE, "")
        step = Step(found[2], found[3].strip())
        del path[len(found[1] or "") // 3 :]
        if path:
            path[-1].inputs.append(step)
        path.append(step)
    return path[0] if path else Step(_UNREADABLE, "")


class Plan:
    def __init__(self, frame: DataFrame) -> None:
        self._frame = frame

    @functools.cached_property
    def _text(self) -> dict[str, str]:
        with jobs.asking("reading the DataFrame's plan"):
            whole = explained(self._frame.sparkSession, "SELECT * FROM {frame}", frame=self._frame)
        parts = re.split(r"^== (\w+)(?: Logical)? Plan ==\n", whole, flags=re.MULTILINE)[1:]
        return {name: plan.strip() for name, plan in zip(parts[::2], parts[1::2], strict=True)}

    @functools.cached_property
    def analysed(self) -> Step:
        return parse(self._text.get("Analyzed", "").partition("\n")[2])  # after the line of its columns

    @functools.cached_property
    def optimised(self) -> Step:
        return parse(self._text.get("Optimized", ""))

    @functools.cached_property
    def is_deterministic(self) -> bool:
        """Spark refuses a join whose condition has a subquery that is not. The text of a wide plan is cut short."""
        one = self._frame.sparkSession.range(1)
        with jobs.asking("reading the DataFrame's plan"):
            return jobs.allowed(lambda: one.join(one.toDF("other"), self._frame.exists()).schema)

    @property
    def is_readable(self) -> bool:
        return self.analysed.name != _UNREADABLE

    @property
    def moves_rows(self) -> bool:
        return not self.is_readable or any(step.inputs and step.name not in steps.KEEP_ORDER for step in self.analysed)

    @property
    def has_settled_rows(self) -> bool:
        picks = any(step.name in steps.PICK_BY_PLACE for step in self.analysed)
        return self.is_readable and not picks and self.is_deterministic

    @property
    def is_quick_to_reread(self) -> bool:
        is_plain = all(step.name in steps.ROW_BY_ROW or step.reads("parquet", "orc") for step in self.optimised)
        reads_the_clock = steps.READS_THE_CLOCK.search(self._text.get("Analyzed", ""))
        return is_plain and self._has_plain_files and not reads_the_clock and self.is_deterministic

    @property
    def _has_plain_files(self) -> bool:
        """Delta's files look like Parquet's here, but are listed by a class of its own."""
        listers = re.findall(r"Location: (\w+)", self._text.get("Physical", ""))
        return bool(listers) and set(listers) <= {"InMemoryFileIndex", "CatalogFileIndex"}

    @property
    def only_reads_parquet(self) -> bool:
        return self.optimised.reads("parquet") and self._has_plain_files

    def scanned_columns(self) -> tuple[list[str], bool] | None:
        """If it is some columns and rows of Parquet files: the columns' names there, and whether it is filtered."""
        top = self.optimised
        below = top.inputs[0] if top.name == "Project" and len(top.inputs) == 1 else top
        leaf = below.inputs[0] if below.name == "Filter" and len(below.inputs) == 1 else below
        if not (leaf.reads("parquet") and self._has_plain_files and self.is_deterministic):
            return None
        if below is top:
            return list(self._frame.columns), leaf is not below
        chosen = [re.fullmatch(f"{_COLUMN}(?: AS {_COLUMN})?", column) for column in top.details[1:-1].split(", ")]
        names = [found[1] for found in chosen if found is not None]
        return (names, leaf is not below) if len(names) == len(chosen) == len(self._frame.columns) else None

    def order(self) -> RowOrder | None:
        return self._order_of(self.analysed) if self.is_deterministic else steps.random_order()

    def _order_of(self, step: Step) -> RowOrder | None:
        if step.name in steps.KEEP_ORDER:
            return steps.worst(map(self._order_of, step.inputs))
        if step.name == "Sort" and re.search(r"\], true\b", step.details):
            return steps.sorted_order(functools.cache(functools.partial(self._has_ties, step)))
        if step.name == "Sort":
            return steps.worst([self._order_of(step.inputs[0]), steps.partly_sorted_order()])
        if step.name in steps.LISTED_IN_ORDER | _FROM_THE_CLIENT:
            return None
        if step.name in ("Relation", "RelationV2"):
            with jobs.asking("finding the DataFrame's files"):
                files = len(self._frame.inputFiles())
            sources = sum(other.name == step.name for other in self.analysed)
            return steps.order_of_source(-(-files // sources) or None)
        if step.name == "LogicalRDD":
            return RowOrder("it comes from a checkpoint, or from data that the server does not describe", False)
        return steps.order_after(step.name)

    def _has_ties(self, sort: Step) -> bool:
        """Only keys that are still columns of the frame can be examined."""
        from pyspark.sql import functions as F

        listed = sort.details[1 : sort.details.rindex("], true")].split(", ")
        keys = [re.fullmatch(r"(\w+#\d+L?) (?:ASC|DESC) NULLS \w+", key) for key in listed]
        columns = self.analysed.details[1:-1].split(", ")  # of the query's own projection, which lists them all
        if not all(key is not None and key[1] in columns for key in keys):
            return True
        renamed = self._frame.toDF(*(f"c{i}" for i in range(len(self._frame.columns))))
        with jobs.job("looking for ties in the row order"):
            sizes = renamed.groupBy(*(f"c{columns.index(key[1])}" for key in keys if key)).count()
            return not sizes.where(F.col("count") > 1).isEmpty()
