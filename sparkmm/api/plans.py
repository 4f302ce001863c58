"""What a product would do."""

from __future__ import annotations

from dataclasses import dataclass

from sparkmm import text
from sparkmm.algorithms.planner import Planned
from sparkmm.api import display


@dataclass(frozen=True)
class Plan:
    """What a product would do, and what that would cost. Printing it gives a short account.

    Attributes
    ----------
    method, reason : str
    shape : tuple of int
        The result's.
    samples : int
        The forecast of terms per repetition. Under ``rtol`` the run may grow it, or end exact.
    summed_on : str
        "driver", "executors" (in the tasks, and merged), or "blocks" when the result stays distributed.
    passes, bytes, flops
        Reads of the data still to make, the bytes they bring into Python, and the arithmetic.
    seconds, exact_seconds : float
        The cost model's times for this plan and for the exact product. Trust their ratio only.
    engine : str
        "local" or "spark": where the passes would run.
    """

    method: str
    reason: str
    shape: tuple[int, int]
    samples: int
    summed_on: str
    passes: int
    bytes: float
    flops: float
    seconds: float
    exact_seconds: float
    engine: str = "spark"  # also for a Plan that was pickled before there was a choice

    @staticmethod
    def _of(planned: Planned) -> Plan:
        what = planned.method, planned.reason, planned.shape, planned.samples, planned.summed_on
        cost, exact = planned.cost, planned.exact_cost
        return Plan(*what, cost.passes, cost.bytes, cost.flops, cost.seconds, exact.seconds, planned.engine)

    def _lines(self) -> list[tuple[str, str]]:
        place = "left in distributed blocks" if self.summed_on == "blocks" else f"summed on the {self.summed_on}"
        place = "summed in this process" if self.engine == "local" and self.summed_on != "blocks" else place
        exact, about = self.method == "exact", "" if self.method in ("exact", "rounded") else "about "
        against = "" if exact else f", against {text.seconds(self.exact_seconds)} for the exact product"
        work = f"{text.count(self.passes, 'pass', 'passes')}, {text.size(self.bytes)}, {self.flops:.2g} flops"
        return [
            ("method", f"{self.method}, {about}{text.count(self.samples, 'term')}, {place}"),
            ("because", self.reason),
            ("cost", f"{work}: roughly {text.seconds(self.seconds)}{against}"),
            ("engine", self.engine),
        ]

    def __str__(self) -> str:
        return "\n".join(f"{name:<10}{line}" for name, line in self._lines())

    def _repr_html_(self) -> str:
        return display.page("Plan", f"for a product of {text.shape(self.shape)}", display.facts(dict(self._lines())))
