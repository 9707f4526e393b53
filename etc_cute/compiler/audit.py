"""Holds hand-written edges against the regions that the tiles declare."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from etc_cute.compiler.program import Program, Step
from etc_cute.errors import GraphError
from etc_cute.graph.conflicts import Access, find_conflicts
from etc_cute.graph.edges import Edge
from etc_cute.graph.expr import Expr, evaluate
from etc_cute.graph.grid import Grid
from etc_cute.graph.incidence import ROW_BUDGET, Shapes, choose_shapes, list_incidence, listed_extents
from etc_cute.graph.regions import extent, is_interval

# The audit compares every pair of tasks, so it takes a few shapes with few tasks.
MAX_SHAPES = 32
MAX_TASKS = 1024


def audit_edges(program: Program, everything: bool = False) -> None:
    """With ``everything``, also the edges that were derived."""
    steps = {step.call: number for number, step in enumerate(program.steps)}
    for call, conflicts in find_conflicts(list(steps)):
        if not call.declares_regions or (call.derives_edges and not everything):
            continue
        for earlier, later in conflicts:
            if earlier.call.declares_regions:
                path = program.steps[steps[earlier.call] : steps[call] + 1]
                for shape in _small_shapes(program, path):
                    _audit(earlier, later, path, shape)


def _small_shapes(program: Program, path: Sequence[Step]) -> Iterator[Shapes]:
    shapes = choose_shapes(program.dims, ROW_BUDGET // MAX_SHAPES)
    for number in range(shapes.count):
        values = {dim: array[number] for dim, array in shapes.dims.items()}
        sizes = [listed_extents(step.call.grid) for step in path]
        sizes += [list(edge.event.shape) for step in path for edge in step.links.every_notify]
        if all(math.prod(evaluate(size, values) for size in each) <= MAX_TASKS for each in sizes):
            yield Shapes({dim: np.array([value]) for dim, value in values.items()}, 1, False)


def _audit(earlier: Access, later: Access, path: Sequence[Step], shape: Shapes) -> None:
    overlaps, exact = _overlaps(earlier, later, shape)
    if not overlaps.any():
        return
    ordered = _order(path, shape)
    unordered = np.argwhere(overlaps & ~ordered)
    # Where data picks the region, all that can be asked is that some path of events joins the two calls.
    if len(unordered) and (exact or not ordered.any()):
        first, second = (
            tuple(int(coord[task]) for coord in list_incidence(access.call.grid, (), shape).coords)
            for access, task in zip((earlier, later), unordered[0], strict=True)
        )
        raise GraphError(
            f"{later.call}: task {second} {later.verb} {later.region}, and task {first} of {earlier.call} "
            f"{earlier.verb} {earlier.region}, but no event orders them{shape.describe(0)}; "
            "add an edge, or leave out in_edges to have them derived"
        )


def _overlaps(earlier: Access, later: Access, shape: Shapes) -> tuple[np.ndarray, bool]:
    """[earlier task, later task]: whether their regions may overlap; and whether that is exact."""
    first, second = (list_incidence(access.call.grid, (), shape) for access in (earlier, later))
    overlaps = np.ones((len(first.task), len(second.task)), bool)
    if earlier.region.tensor != later.region.tensor:
        return overlaps, False
    exact = True
    for ours, theirs, size in zip(earlier.region.index, later.region.index, later.region.tensor.shape, strict=True):
        if not (is_interval(ours) and is_interval(theirs)):
            exact = False
            continue
        (start, stop), (other_start, other_stop) = (
            map(first.evaluate, extent(ours)),
            map(second.evaluate, extent(theirs)),
        )
        stop = np.minimum(stop, first.evaluate(size))
        overlaps &= np.maximum.outer(np.maximum(start, 0), other_start) < np.minimum.outer(stop, other_stop)
    return overlaps, exact


def _order(path: Sequence[Step], shape: Shapes) -> np.ndarray:
    """[task of the first step, task of the last]: whether events put the one before the other."""
    sources = len(list_incidence(path[0].call.grid, (), shape).task)
    before = np.eye(sources, dtype=np.float32)
    fired: dict[object, np.ndarray] = {}
    for step in path:
        grid = step.call.grid
        if step is not path[0]:
            before = np.zeros((sources, len(list_incidence(grid, (), shape).task)), np.float32)
            for wait in step.links.every_wait + step.links.inner_waits:
                if wait.edge.event in fired:
                    before = np.sign(before + fired[wait.edge.event] @ _touches(grid, wait.edge, shape).T)
        for edge in step.links.every_notify if before.any() else ():
            fired[edge.event] = fired.get(edge.event, 0) + before @ _touches(grid, edge, shape)
    return before > 0


def _touches(grid: Grid, edge: Edge, shape: Shapes) -> np.ndarray:
    """[task, element]. An edge that reads data gets the benefit of the doubt: it touches them all."""
    index: Sequence[Expr] = () if edge.loads else edge.index
    rows = list_incidence(grid, index, shape)
    sizes = [int(np.max(evaluate(size, shape.dims))) for size in edge.event.shape]
    touches = np.full((len(rows.task_shape), math.prod(sizes)), float(not index), np.float32)
    if index:
        touches[rows.task, rows.keys(sizes)] = 1
    return touches
