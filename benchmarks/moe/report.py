"""A sweep as Markdown tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from benchmarks.moe import published
from benchmarks.moe.implementations import DEFAULT_SCHEDULER, OURS, TRITON
from benchmarks.moe.results import Results, Row
from benchmarks.moe.workload import MODELS


def provenance(row: Row) -> str:
    layer = f"{row.get('format', 'bf16')} weights" + (f", {row['block']}'s whole block" if row.get("block") else "")
    if row["kind"] == "measured":
        return f"Measured on {row['device']}; {layer}"
    return f"Modelled, not measured: {row['device']}, {row['assumed']} assumed constants; {layer}"


def report(results: Results) -> str:
    parts = []
    if results.rows:
        parts += [f"{provenance(results.rows[0])}; cold L2. {OURS} uses the {DEFAULT_SCHEDULER} scheduler."]
        parts += [_times(results.rows)]
    if results.missing:
        parts += ["Missing:\n" + "\n".join(f"- {what}: {reason}" for what, reason in results.missing.items())]
    options = results.options
    for (model, format), sources in published.SOURCES.items():
        if (MODELS[model], format) == (options.sizes, options.format):
            parts += _published(sources, options.tokens)
    return "\n\n".join(parts)


def _times(rows: Sequence[Row]) -> str:
    triton_us = {(row["routing"], row["tokens"]): row["us"] for row in rows if row["impl"] == TRITON}

    def speed_up(row: Row) -> str:
        baseline = triton_us.get((row["routing"], row["tokens"]))
        return "-" if baseline is None else f"{baseline / row['us']:.2f}"

    columns: dict[str, Callable[[Row], object]] = {
        "impl": lambda row: row["impl"],
        "routing": lambda row: row["routing"],
        "tokens": lambda row: row["tokens"],
        f"µs {rows[0]['kind']}": lambda row: f"{row['us']:.1f}",
        "floor µs": lambda row: f"{row['floor_us']:.1f}",
        "× floor": lambda row: f"{row['us'] / row['floor_us']:.2f}",
        "× as fast as Triton": speed_up,
    }
    if rows[0]["kind"] == "measured":
        columns["10% to 90%"] = lambda row: f"{row['us_p10']:.1f} to {row['us_p90']:.1f}"
    else:
        columns["launches"] = lambda row: row["launches"]
        columns["bytes ÷ least"] = lambda row: f"{row['bytes_read'] / row['min_bytes']:.2f}"
        columns["MMA ÷ useful"] = lambda row: f"{row['mma_flops'] / row['useful_flops']:.2f}"
    columns["error"] = lambda row: "-" if row["error"] is None else f"{row['error']:.1e}"
    return markdown_table(list(columns), [[str(cell(row)) for cell in columns.values()] for row in rows])


def _published(sources: Sequence[published.Source], tokens: Sequence[int]) -> list[str]:
    shown = [published.TOKENS.index(count) for count in tokens if count in published.TOKENS]
    if not shown:
        return []
    parts = ["Published times on a B200. Each table has conditions of its own, so no two are comparable."]
    header = ["µs published, by tokens", *(str(published.TOKENS[index]) for index in shown)]
    for source in sources:
        lines = [[name, *(str(times[index]) for index in shown)] for name, times in source.times.items()]
        parts += [f"Published by {source.by}: {source.conditions}.", markdown_table(header, lines)]
    return parts


def markdown_table(header: list[str], lines: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(header, *lines, strict=True))
    rule = ["-" * first, *(":".rjust(width, "-") for width in widths)]
    padded = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in (header, rule, *lines))
    return "\n".join(f"| {' | '.join(cells)} |" for cells in padded)
