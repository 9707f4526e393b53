"""Edges: which events a task waits for or notifies, written in einsum form or as a function."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from etc_cute.errors import GraphError
from etc_cute.graph.expr import Expr, Load, Span, find, span, substitute
from etc_cute.graph.grid import Grid
from etc_cute.graph.tensors import INDEX_DTYPES, Event, as_index, format_shape

Rule: TypeAlias = str | Callable[..., Any]
Rules: TypeAlias = Mapping[Event, Rule | list[Rule]]


@dataclass(frozen=True, repr=False)
class Edge:
    """For each task, the elements ``event[index]``: one for each value of the spans in ``index``."""

    event: Any
    index: tuple[Expr, ...]

    @property
    def spans(self) -> list[Span]:
        return find(Span, *self.index)

    @property
    def loads(self) -> list[Load]:
        return find(Load, *self.index)

    def __repr__(self) -> str:
        return repr(Load(self.event, self.index))


def make_edge(event: Event, index: Sequence[Expr]) -> Edge:
    """An edge with its spans numbered in order, so that edges written alike are equal."""
    numbered = {old: Span(old.start, old.stop, -1 - n) for n, old in enumerate(find(Span, *index))}
    return Edge(event, tuple(substitute(part, numbered) for part in index))


def parse_edges(rules: Rules | None, grid: Grid) -> tuple[Edge, ...]:
    if rules is not None and not isinstance(rules, Mapping):
        raise GraphError(f"edges must be a dict from events to rules, got {rules!r}")
    edges = []
    for event, given in (rules or {}).items():
        if not isinstance(event, Event):
            raise GraphError(f"the key of an edge must be an event, got {event!r}")
        for rule in given if isinstance(given, list | tuple) else [given]:
            edges.append(_parse_edge(event, rule, grid))
    return tuple(edges)


def _parse_edge(event: Event, rule: Rule, grid: Grid) -> Edge:
    parts = _einsum_index(event, rule, grid) if isinstance(rule, str) else _function_index(event, rule, grid)
    edge = make_edge(event, [as_index(part, size) for part, size in zip(parts, event.shape, strict=True)])
    for load in edge.loads:
        if isinstance(load.tensor, Event) or load.tensor.dtype not in INDEX_DTYPES:
            raise GraphError(f"the edge {edge} is indexed by {load.tensor}, which is not int32 or int64 data")
    return edge


def _einsum_index(event: Event, rule: str, grid: Grid) -> list[Any]:
    match = re.fullmatch(r"([a-zA-Z]*)->([a-zA-Z]*)", rule.replace(" ", ""))
    if not match or len(set(match[1])) != len(match[1]):
        raise GraphError(f"the edge {rule!r} is not of the form 'ij->i', with distinct letters on the left")
    task, element = match.groups()
    if len(task) != len(grid.coords):
        raise GraphError(f"the edge {rule!r} names {len(task)} coordinates, but {_describe(grid)}")
    _check_rank(event, len(element), repr(rule))
    letters: dict[str, Expr] = dict(zip(task, grid.coords, strict=True))
    # A letter that the task lacks runs over the whole axis.
    return [letters.setdefault(a, span(0, size)) for a, size in zip(element, event.shape, strict=True)]


def _function_index(event: Event, rule: Callable[..., Any], grid: Grid) -> list[Any]:
    if not callable(rule):
        raise GraphError(f"an edge is a string like 'ij->i' or a function of the coordinates, got {rule!r}")
    try:
        inspect.signature(rule).bind(*grid.coords)
    except TypeError:
        raise GraphError(f"the edge to '{event.name}' takes {inspect.signature(rule)}, but {_describe(grid)}") from None
    result = rule(*grid.coords)
    parts = list(result) if isinstance(result, tuple) else [result]
    _check_rank(event, len(parts), f"to '{event.name}'")
    return parts


def _describe(grid: Grid) -> str:
    return f"tasks of the grid {grid} have {len(grid.coords)}"


def _check_rank(event: Event, rank: int, edge: str) -> None:
    if rank != event.ndim:
        raise GraphError(
            f"the edge {edge} gives {rank} indices, but the event '{event.name}' has shape {format_shape(event.shape)}"
        )
