"""The plot of error against time."""

from __future__ import annotations

from pathlib import Path

from benchmarks.harness import Result
from sparkmm import text


def error_against_time(
    path: Path, curves: dict[str, list[Result]], exact: list[Result], shape: tuple[int, int]
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="seconds", ylabel="true relative error")
    for name, results in curves.items():
        axes.plot([r.seconds for r in results], [max(r.errors) for r in results], "o-", label=name)
        for r in results:
            place = r.seconds, max(r.errors)
            axes.annotate(f"{r.samples:,}", place, xytext=(5, 3), textcoords="offset points", fontsize=7)
    for result in exact:
        axes.axvline(result.seconds, color="grey", linestyle="--")
        axes.text(
            result.seconds, 0.97, result.name, rotation=90, ha="right", va="top", transform=axes.get_xaxis_transform()
        )
    axes.axhline(0.01, color="grey", linewidth=0.5)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter(lambda value, _: text.percent(value))
    axes.set_title(f"Gram matrix of {text.shape(shape)}, norms kept; labels are terms sampled", fontsize=10)
    axes.legend(loc="lower right", fontsize=8, framealpha=1)
    figure.savefig(path, dpi=110)
