"""Integer expressions over symbolic dims, task coordinates and run-time tensors."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np

from etc_cute.errors import GraphError

# Expressions are evaluated in 32 bits on the device.
INT_MAX = 2**31 - 1

Size: TypeAlias = "Expr | int"


@dataclass(frozen=True, eq=False, repr=False)
class Expr:
    """An integer known only at run time. Supports ``+ - * // %``; equal when built alike."""

    def _key(self) -> tuple[Any, ...]:
        return (type(self), *(getattr(self, item.name) for item in fields(self)))

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        if isinstance(other, int) and any(isinstance(leaf, Coord) for leaf in walk(self)):
            self._refuse_branch()
        return isinstance(other, Expr) and self._key() == other._key()

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self._key())

    def _refuse_branch(self, *_: object) -> bool:
        raise GraphError(
            f"`{self}` has no value until the kernel runs, so Python cannot branch on it; "
            "use etc.minimum, etc.maximum or etc.span"
        )

    __bool__ = __lt__ = __le__ = __gt__ = __ge__ = _refuse_branch

    def __add__(self, other: Size) -> Expr:
        return binary("+", self, other)

    def __radd__(self, other: Size) -> Expr:
        return binary("+", other, self)

    def __sub__(self, other: Size) -> Expr:
        return binary("-", self, other)

    def __rsub__(self, other: Size) -> Expr:
        return binary("-", other, self)

    def __mul__(self, other: Size) -> Expr:
        return binary("*", self, other)

    def __rmul__(self, other: Size) -> Expr:
        return binary("*", other, self)

    def __floordiv__(self, other: Size) -> Expr:
        return binary("//", self, other)

    def __rfloordiv__(self, other: Size) -> Expr:
        return binary("//", other, self)

    def __mod__(self, other: Size) -> Expr:
        return binary("%", self, other)

    def __rmod__(self, other: Size) -> Expr:
        return binary("%", other, self)

    def __truediv__(self, other: Size) -> Expr:
        raise GraphError(f"`{self}` is an integer: divide it with // or etc.ceil_div")

    def __neg__(self) -> Expr:
        return binary("-", 0, self)

    def children(self) -> tuple[Expr, ...]:
        return ()

    def rebuild(self, children: tuple[Expr, ...]) -> Expr:
        return self


@dataclass(frozen=True, eq=False, repr=False)
class Const(Expr):
    value: int

    def __eq__(self, other: object) -> bool:
        return self.value == (other.value if isinstance(other, Const) else other if isinstance(other, int) else None)

    def __hash__(self) -> int:
        return hash(self.value)

    def __repr__(self) -> str:
        return str(self.value)


@dataclass(frozen=True, eq=False, repr=False)
class Dim(Expr):
    """A size that each launch chooses, from ``min`` to ``max``."""

    name: str
    min: int
    max: int

    def __repr__(self) -> str:
        return self.name


@dataclass(frozen=True, eq=False, repr=False)
class Coord(Expr):
    """A task's position along one axis of its grid."""

    axis: int

    def __repr__(self) -> str:
        return "ijklmn"[self.axis]


@dataclass(frozen=True, eq=False, repr=False)
class Element(Expr):
    """An event's position along one axis of its Event Tensor."""

    axis: int

    def __repr__(self) -> str:
        return f"e{self.axis}"


_span_serials = itertools.count(1)


@dataclass(frozen=True, eq=False, repr=False)
class Span(Expr):
    """Every integer from ``start`` up to ``stop``. Spans with different serials vary independently."""

    start: Expr
    stop: Expr
    serial: int = field(default_factory=lambda: next(_span_serials))

    def children(self) -> tuple[Expr, ...]:
        return (self.start, self.stop)

    def rebuild(self, children: tuple[Expr, ...]) -> Expr:
        return Span(children[0], children[1], self.serial)

    @property
    def length(self) -> Expr:
        return binary("max", from_terms(terms(self.stop - self.start)), 0)

    def __repr__(self) -> str:
        return f"span({self.start}, {self.stop})"


@dataclass(frozen=True, eq=False, repr=False)
class Load(Expr):
    """``tensor[index]``: in an edge, a value read at run time (-1 outside the tensor); else a region."""

    tensor: Any
    index: tuple[Expr, ...]

    def children(self) -> tuple[Expr, ...]:
        return self.index

    def rebuild(self, children: tuple[Expr, ...]) -> Expr:
        return Load(self.tensor, children)

    def __repr__(self) -> str:
        parts = (f"{i.start}:{i.stop}" if isinstance(i, Span) else str(i) for i in self.index)
        return f"{self.tensor.name}[{', '.join(parts)}]"


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Expr):
    """The sum of ``term`` over the values of ``over``."""

    over: Span
    term: Expr

    def children(self) -> tuple[Expr, ...]:
        return (self.over, self.term)

    def rebuild(self, children: tuple[Expr, ...]) -> Expr:
        assert isinstance(children[0], Span)
        return Sum(children[0], children[1])

    def __repr__(self) -> str:
        return f"sum({self.term})"


_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "//": 2, "%": 2}


@dataclass(frozen=True, eq=False, repr=False)
class Binary(Expr):
    op: str
    left: Expr
    right: Expr

    def children(self) -> tuple[Expr, ...]:
        return (self.left, self.right)

    def rebuild(self, children: tuple[Expr, ...]) -> Expr:
        return binary(self.op, *children)

    def __repr__(self) -> str:
        if self.op not in _PRECEDENCE:
            return f"{self.op}({self.left}, {self.right})"

        def operand(side: Expr, needs: int) -> str:
            loose = isinstance(side, Binary) and _PRECEDENCE.get(side.op, needs) < needs
            return f"({side})" if loose else str(side)

        level = _PRECEDENCE[self.op]
        return f"{operand(self.left, level)} {self.op} {operand(self.right, level + 1)}"


_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "%": operator.mod,
    "min": np.minimum,
    "max": np.maximum,
}
ZERO, ONE = Const(0), Const(1)


def as_expr(value: Size) -> Expr:
    if isinstance(value, Expr):
        return value
    if isinstance(value, int | np.integer) and not isinstance(value, bool):
        return Const(int(value))
    raise GraphError(f"expected an integer or an expression of dims, got {value!r}")


def as_size(value: Size) -> Size:
    """A plain int where the value is constant."""
    expr = as_expr(value)
    return expr.value if isinstance(expr, Const) else expr


def binary(op: str, a: Size, b: Size) -> Expr:
    left, right = as_expr(a), as_expr(b)
    if op in ("//", "%") and bounds(right)[0] < 1:
        raise GraphError(f"the divisor `{right}` may be zero or negative; use etc.maximum({right}, 1)")
    if isinstance(left, Const) and isinstance(right, Const):
        return Const(int(_OPERATORS[op](left.value, right.value)))
    if op in ("+", "*") and isinstance(left, Const):
        left, right = right, left
    if (op in ("+", "-") and right == ZERO) or (op in ("*", "//") and right == ONE):
        return left
    if (op == "*" and right == ZERO) or (op == "%" and right == ONE):
        return ZERO
    if op == "//" and isinstance(right, Const):
        least, most = (end // right.value for end in bounds(left))
        if least == most:
            return Const(least)
        parts = terms(left)
        if all(factor % right.value == 0 for atom, factor in parts.items() if atom != ONE):
            return from_terms({atom: factor // right.value for atom, factor in parts.items()})
    if op in ("min", "max"):
        for low, high in ((left, right), (right, left)):
            if low == high or bounds(low)[1] <= bounds(high)[0]:
                return low if op == "min" else high
    return Binary(op, left, right)


def minimum(a: Size, b: Size) -> Size:
    """The smaller of two sizes or indices."""
    return as_size(binary("min", a, b))


def maximum(a: Size, b: Size) -> Size:
    """The larger of two sizes or indices."""
    return as_size(binary("max", a, b))


def ceil_div(a: Size, b: Size) -> Size:
    """``a / b`` rounded up."""
    return as_size((as_expr(a) + (b - 1)) // b)


def span(start: Size, stop: Size) -> Span:
    """In an edge or a region: every index from ``start`` up to, and without, ``stop``."""
    made = Span(as_expr(start), as_expr(stop))
    if any(isinstance(node, Span) for end in made.children() for node in walk(end)):
        raise GraphError(f"the ends of {made} cannot depend on another span")
    return made


def product(sizes: Iterator[Size] | tuple[Size, ...] | list[Size]) -> Expr:
    result: Expr = ONE
    for size in sizes:
        result = result * size
    return result


def terms(expr: Expr) -> dict[Expr, int]:
    """``expr`` as a sum of integer multiples of atoms. The constant term is a multiple of ``ONE``."""
    if isinstance(expr, Const):
        return {ONE: expr.value}
    if isinstance(expr, Binary) and expr.op == "*" and isinstance(expr.right, Const):
        return {atom: factor * expr.right.value for atom, factor in terms(expr.left).items()}
    if isinstance(expr, Binary) and expr.op in ("+", "-"):
        total = terms(expr.left)
        for atom, factor in terms(expr.right).items():
            total[atom] = total.get(atom, 0) + (factor if expr.op == "+" else -factor)
        return {atom: factor for atom, factor in total.items() if factor}
    return {expr: 1}


def from_terms(parts: Mapping[Expr, int]) -> Expr:
    total: Expr = ZERO
    for atom, factor in sorted(parts.items(), key=lambda part: (part[0] == ONE, part[1] < 0)):
        total = total + atom * factor if factor > 0 else total - atom * -factor
    return total


def walk(*exprs: Expr) -> Iterator[Expr]:
    for expr in exprs:
        yield expr
        yield from walk(*expr.children())


def find(kind: type[Any], *exprs: Expr) -> list[Any]:
    """The distinct nodes of one kind, in order of appearance."""
    return list(dict.fromkeys(node for node in walk(*exprs) if isinstance(node, kind)))


def substitute(expr: Expr, values: Mapping[Any, Expr]) -> Expr:
    if expr in values:
        return values[expr]
    return expr.rebuild(tuple(substitute(child, values) for child in expr.children()))


def evaluate(expr: Size, values: Mapping[Any, Any]) -> Any:
    """The value on the host, given ints or NumPy arrays for the leaves."""
    if isinstance(expr, Binary):
        return _OPERATORS[expr.op](evaluate(expr.left, values), evaluate(expr.right, values))
    if isinstance(expr, Const):
        return expr.value
    return values[expr] if isinstance(expr, Expr) else expr


def bounds(expr: Size) -> tuple[int, int]:
    """Limits, both included, that hold at every shape. They need not be tight."""
    match as_expr(expr):
        case Const(value):
            return value, value
        case Dim(_, low, high):
            return low, high
        case Span(start, stop):
            return bounds(start)[0], max(bounds(start)[0], bounds(stop)[1] - 1)
        case Binary("%", _, right):
            return 0, bounds(right)[1] - 1
        case Binary(op, left, right):
            apply = {"min": min, "max": max}.get(op, _OPERATORS[op])
            corners = [apply(a, b) for a in bounds(left) for b in bounds(right)]
            return min(corners), max(corners)
        case Load():
            return -INT_MAX - 1, INT_MAX
        case _:
            return 0, INT_MAX


def upper(expr: Size) -> int:
    return bounds(expr)[1]
