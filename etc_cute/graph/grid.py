"""The grid of tasks that one call launches."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from etc_cute.abi import MAX_COORDS
from etc_cute.errors import GraphError
from etc_cute.graph.expr import INT_MAX, Coord, Expr, Size, as_expr, as_size, binary, bounds, upper
from etc_cute.graph.tensors import Ragged


@dataclass(frozen=True, repr=False)
class Grid:
    """Tasks in row-major order: the ragged axis, if any, and then the dense ones."""

    ragged: Ragged | None
    dense: tuple[Expr, ...]

    @staticmethod
    def parse(axes: Sequence[Size | Ragged]) -> Grid:
        if not isinstance(axes, tuple | list):
            raise GraphError(f"the grid must be a tuple of sizes, got {axes!r}")
        ragged = axes[0] if axes and isinstance(axes[0], Ragged) else None
        dense = []
        for axis in axes[1 if ragged else 0 :]:
            if isinstance(axis, Ragged):
                raise GraphError("only the first axis of a grid may be ragged")
            if upper(axis) < 0:
                raise GraphError(f"the grid has a negative size, {axis}")
            dense.append(binary("max", axis, 0))
        grid = Grid(ragged, tuple(dense))
        if len(grid.coords) > MAX_COORDS:
            raise GraphError(f"a task has at most {MAX_COORDS} coordinates; this grid gives {len(grid.coords)}")
        if grid.max_tasks > INT_MAX // 2:
            raise GraphError(f"the grid has up to {grid.max_tasks} tasks; the limit is {INT_MAX // 2}")
        return grid

    @property
    def extents(self) -> tuple[Expr, ...]:
        """One for each coordinate. That of a ragged offset depends on the segment."""
        if self.ragged is None:
            return self.dense
        return (self.ragged.segments, self.ragged.tasks(Coord(0)), *self.dense)

    @property
    def coords(self) -> tuple[Coord, ...]:
        return tuple(Coord(axis) for axis in range(len(self.dense) + (2 if self.ragged else 0)))

    @property
    def axes(self) -> tuple[Size | Ragged, ...]:
        """As the user wrote it."""
        return (*([self.ragged] if self.ragged else []), *(as_size(size) for size in self.dense))

    @property
    def never_empty(self) -> bool:
        return self.ragged is None and all(bounds(size)[0] >= 1 for size in self.dense)

    @property
    def max_tasks(self) -> int:
        leading = self.ragged.max if self.ragged else as_expr(1)
        return math.prod(max(upper(size), 0) for size in (leading, *self.dense))

    def __repr__(self) -> str:
        return f"({', '.join(map(str, self.axes))})"
