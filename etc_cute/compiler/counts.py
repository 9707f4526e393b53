"""Derives, in closed form, how many times each element of an event is notified."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from etc_cute.graph.edges import Edge
from etc_cute.graph.expr import (
    ONE,
    Binary,
    Const,
    Coord,
    Element,
    Expr,
    Span,
    Sum,
    as_expr,
    binary,
    ceil_div,
    find,
    from_terms,
    product,
    substitute,
    terms,
)
from etc_cute.graph.grid import Grid


@dataclass(frozen=True)
class Run:
    """An index of the form ``(step * v + offset) // divisor``.

    ``v`` counts through the values of ``variables``, the first fastest, and stays below ``length``.
    """

    variables: tuple[Expr, ...]
    length: Expr
    step: int
    offset: Expr
    divisor: Expr

    def first_reaching(self, element: Expr) -> Expr:
        """The least ``v`` whose index is at least ``element``, or ``length`` if there is none."""
        unclamped = ceil_div(element * self.divisor - self.offset, self.step)
        return binary("min", binary("max", unclamped, 0), self.length)

    def hits(self, element: Expr) -> Expr:
        return self.first_reaching(element + 1) - self.first_reaching(element)


def varies_by_task(expr: Expr) -> bool:
    return bool(find(Coord, expr) or find(Span, expr))


def as_run(index: Expr, extents: dict[Expr, Expr]) -> Run | None:
    """``index`` as a Run over variables that count from zero up to their ``extents``, if it is one."""
    divisor: Expr = ONE
    if isinstance(index, Binary) and index.op == "//" and not varies_by_task(index.right):
        divisor, index = index.right, index.left
    parts = terms(index)
    variables = sorted((atom for atom in parts if varies_by_task(atom)), key=lambda atom: parts[atom])
    if any(variable not in extents or parts[variable] < 1 for variable in variables):
        return None
    for inner, outer in itertools.pairwise(variables):
        if extents[inner] * parts[inner] != Const(parts[outer]):
            return None
    return Run(
        variables=tuple(variables),
        length=product([extents[variable] for variable in variables]),
        step=parts[variables[0]] if variables else 1,
        offset=from_terms({atom: factor for atom, factor in parts.items() if atom not in variables}),
        divisor=divisor,
    )


def notify_count(grid: Grid, edge: Edge) -> Expr | None:
    """Notifications that ``edge`` gives the element at ``Element(0), Element(1), ...``.

    None where there is no closed form, as when the edge reads data: the kernel then counts them.
    """
    if edge.loads or any(varies_by_task(span.length) for span in edge.spans):
        return None
    from_zero = {span: Span(Const(0), span.length, span.serial) for span in edge.spans}
    index = [substitute(part, {span: span.start + new for span, new in from_zero.items()}) for part in edge.index]
    extents: dict[Expr, Expr] = dict(zip(grid.coords, grid.extents, strict=True))
    extents |= {span: span.stop for span in from_zero.values()}

    factors = []
    if grid.ragged:
        segment, offset = Coord(0), Coord(1)
        if segment in index:
            extents[offset] = grid.ragged.tasks(Element(index.index(segment)))
        elif not {segment, offset} & set(find(Coord, *index)):
            every = grid.ragged.every_segment()
            factors.append(binary("min", Sum(every, grid.ragged.tasks(every)), grid.ragged.max))
            del extents[segment], extents[offset]
        else:
            return None

    for axis, part in enumerate(index):
        run = as_run(part, extents)
        if run is None:
            return None
        is_identity = (run.step, run.offset, run.divisor) == (1, Const(0), ONE)
        if not (is_identity and run.length == as_expr(edge.event.shape[axis])):
            factors.append(run.hits(Element(axis)))
        # A variable that two axes share makes the second axis fail above.
        for variable in run.variables:
            del extents[variable]
    return product([*factors, *extents.values()])
