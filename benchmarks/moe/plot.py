"""A sweep as a picture: for each routing, the times and their ratio to the floor."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from benchmarks.moe.implementations import NAMES
from benchmarks.moe.report import provenance
from benchmarks.moe.results import Row

FLOOR_STYLE = {"color": "black", "linestyle": "--", "linewidth": 1}


def draw(rows: Sequence[Row]) -> Figure:
    routings = list(dict.fromkeys(row["routing"] for row in rows))
    figure = Figure(figsize=(11, 0.4 + 4 * len(routings)), dpi=120, layout="constrained")
    figure.suptitle(provenance(rows[0]))
    for routing, (times, ratios) in zip(routings, figure.subplots(len(routings), 2, squeeze=False), strict=True):
        shown = [row for row in rows if row["routing"] == routing]
        for number, name in enumerate(NAMES):
            if not (line := [row for row in shown if row["impl"] == name]):
                continue
            tokens, colour = [row["tokens"] for row in line], f"C{number}"
            times.plot(tokens, [row["us"] for row in line], "o-", color=colour, label=name)
            ratios.plot(tokens, [row["us"] / row["floor_us"] for row in line], "o-", color=colour)
            if line[0]["kind"] == "measured":
                low, high = ([row[end] for row in line] for end in ("us_p10", "us_p90"))
                times.fill_between(tokens, low, high, color=colour, alpha=0.2)

        floors = {row["tokens"]: row["floor_us"] for row in shown}
        times.plot(list(floors), list(floors.values()), marker="_", label="floor", **FLOOR_STYLE)
        ratios.axhline(1, **FLOOR_STYLE)
        times.set(yscale="log", ylabel=f"µs, {rows[0]['kind']}")
        times.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        times.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        times.yaxis.set_minor_formatter(NullFormatter())
        times.legend()
        ratios.set(ylabel=f"× floor, {rows[0]['kind']}")
        for axes in (times, ratios):
            axes.set_xscale("log", base=2)
            axes.set_xticks(list(floors), list(map(str, floors)), rotation=45)
            axes.set_xlabel(f"tokens, {routing} routing")
            axes.grid(alpha=0.3)
    return figure
