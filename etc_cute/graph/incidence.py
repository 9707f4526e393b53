"""Lists, over many shapes at once, which task touches which element of an event or a tensor."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from etc_cute.graph.expr import ONE, Dim, Expr, Load, Size, Span, as_expr, evaluate, find, upper
from etc_cute.graph.grid import Grid

# Rows that one listing may have: a fraction of a second, and of a gigabyte.
ROW_BUDGET = 3_000_000
SAMPLES_PER_DIM = 12


@dataclass(frozen=True)
class Shapes:
    """Values for the dims, one array each; ``exhaustive`` if every combination is there."""

    dims: dict[Dim, np.ndarray]
    count: int
    exhaustive: bool

    def describe(self, number: int) -> str:
        values = ", ".join(f"{dim.name}={values[number]}" for dim, values in self.dims.items())
        return f" when {values}" if values else ""


def choose_shapes(exprs: Iterable[Size], rows_per_shape: int) -> Shapes:
    """Every shape that ``exprs`` can tell apart if the budget allows, else the likeliest troublemakers."""
    dims = find(Dim, *map(as_expr, exprs))
    affordable = max(ROW_BUDGET // max(rows_per_shape, 1), 1)
    exhaustive = math.prod(dim.max - dim.min + 1 for dim in dims) <= affordable
    choices = [range(dim.min, dim.max + 1) if exhaustive else _samples(dim) for dim in dims]
    combinations = list(itertools.islice(itertools.product(*choices), affordable))
    table = np.array(combinations, dtype=np.int64).reshape(len(combinations), len(dims))
    return Shapes(dict(zip(dims, table.T, strict=True)), len(table), exhaustive)


def _samples(dim: Dim) -> list[int]:
    spread = np.geomspace(max(dim.min, 1), max(dim.max, 1), SAMPLES_PER_DIM).astype(int) | 1
    values = [dim.max, dim.min, dim.min + 1, dim.max - 1, dim.min + 2, *map(int, spread)]
    return [value for value in dict.fromkeys(values) if dim.min <= value <= dim.max]


@dataclass(frozen=True)
class Incidence:
    """One row for each (shape, task, value of the spans)."""

    shape: np.ndarray
    # Numbers the tasks of all shapes together; ``task_shape`` has one entry a task.
    task: np.ndarray
    task_shape: np.ndarray
    coords: list[np.ndarray]
    # None where the index is data, and so unknown.
    index: list[np.ndarray | None]
    values: dict[Expr, np.ndarray]

    def evaluate(self, size: Size) -> np.ndarray:
        return np.broadcast_to(evaluate(size, self.values), self.shape.shape)

    def keys(self, max_shape: Sequence[int]) -> np.ndarray:
        """One integer a row that identifies its shape and element."""
        key = self.shape
        for index, size in zip(self.index, max_shape, strict=True):
            assert index is not None
            key = key * size + index
        return key


def is_data(expr: Expr) -> bool:
    return bool(find(Load, expr))


def listed_extents(grid: Grid) -> list[Expr]:
    """A ragged segment is listed as if it had one task."""
    return [ONE if is_data(extent) else extent for extent in grid.extents]


def estimate_rows(grid: Grid, index: Sequence[Expr]) -> int:
    """The rows of a listing at the largest dims."""
    spans = find(Span, *(part for part in index if not is_data(part)))
    tasks = math.prod(upper(extent) for extent in listed_extents(grid))
    if tasks > ROW_BUDGET or not spans:
        return tasks
    dims = find(Dim, *listed_extents(grid), *spans)
    shape, values = _list_tasks(grid, Shapes({dim: np.array([dim.max]) for dim in dims}, 1, False))
    rows = math.prod((evaluate(span.length, values) for span in spans), start=np.ones(len(shape)))
    return max(int(rows.sum()), tasks)


def list_incidence(grid: Grid, index: Sequence[Expr], shapes: Shapes) -> Incidence:
    task_shape, values = _list_tasks(grid, shapes)
    task = np.arange(len(task_shape))
    for span in find(Span, *(part for part in index if not is_data(part))):
        parent, offset = _expand(evaluate(span.length, values), len(task))
        task, values = task[parent], {leaf: array[parent] for leaf, array in values.items()}
        values[span] = evaluate(span.start, values) + offset
    columns = [None if is_data(part) else np.broadcast_to(evaluate(part, values), task.shape) for part in index]
    return Incidence(task_shape[task], task, task_shape, [values[c] for c in grid.coords], columns, values)


def _list_tasks(grid: Grid, shapes: Shapes) -> tuple[np.ndarray, dict[Expr, np.ndarray]]:
    shape = np.arange(shapes.count)
    values: dict[Expr, np.ndarray] = {dim: array for dim, array in shapes.dims.items()}  # noqa: C416
    for coord, extent in zip(grid.coords, listed_extents(grid), strict=True):
        parent, offset = _expand(evaluate(extent, values), len(shape))
        shape, values = shape[parent], {leaf: array[parent] for leaf, array in values.items()}
        values[coord] = offset
    return shape, values


def _expand(lengths: Any, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Row r becomes lengths[r] rows: gives each new row's parent and its number among its siblings."""
    lengths = np.broadcast_to(np.maximum(lengths, 0), (rows,))
    parent = np.repeat(np.arange(rows), lengths)
    return parent, np.arange(len(parent)) - (np.cumsum(lengths) - lengths)[parent]


def list_together(
    uses: Sequence[tuple[Grid, Sequence[Expr]]], sizes: Sequence[Size] = ()
) -> tuple[Shapes, list[Incidence]] | None:
    """Listings of several (grid, index) pairs over the same shapes; None if even one shape is too large."""
    rows = sum(estimate_rows(grid, index) for grid, index in uses)
    if rows > 4 * ROW_BUDGET:
        return None
    exprs = [part for grid, index in uses for part in (*listed_extents(grid), *index) if not is_data(part)]
    shapes = choose_shapes([*exprs, *sizes], rows)
    return shapes, [list_incidence(grid, index, shapes) for grid, index in uses]
