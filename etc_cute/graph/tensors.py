"""The values of a graph: tensors, Event Tensors and data-dependent grid axes."""

from __future__ import annotations

import enum
import itertools
import math
from bisect import bisect_left
from collections.abc import Container
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from etc_cute.errors import GraphError
from etc_cute.graph.expr import Dim, Expr, Load, Size, Span, as_expr, binary, ceil_div, span, upper

DTYPES = (
    torch.bfloat16,
    torch.float16,
    torch.float32,
    torch.float64,
    torch.float8_e4m3fn,
    torch.float8_e5m2,
    torch.float8_e8m0fnu,
    torch.uint8,
    torch.int8,
    torch.int16,
    torch.int32,
    torch.int64,
)
INDEX_DTYPES = (torch.int32, torch.int64)
# One warp holds a ragged axis's prefix sum in its registers.
MAX_SEGMENTS = 1024
RANK = "rank"


class Kind(enum.StrEnum):
    INPUT = "input"
    OUTPUT = "output"
    WEIGHT = "weight"
    CACHE = "cache"
    BUFFER = "buffer"
    COUNTERS = "counters"
    EVENT = "event"
    MAILBOX = "mailbox"


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def format_shape(shape: tuple[Any, ...]) -> str:
    return f"[{', '.join(map(str, shape))}]"


@dataclass(frozen=True)
class Recipe:
    """How a weight is made from another when a kernel is bound: by that function of `recipes`."""

    source: str
    function: str
    settings: tuple[int, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Tensor:
    """A row-major tensor of a graph. Sizes are ints or expressions of the graph's dims."""

    name: str
    shape: tuple[Size, ...]
    dtype: torch.dtype
    kind: Kind
    # Other ranks reach such a buffer. Such an event's first axis is the rank that holds the element, and waits for it.
    spans_ranks: bool = False
    recipe: Recipe | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    # These two are as on a `cute.Tensor`, so that code which makes layouts serves a tile's `boxes` and its roles.
    # The types are filled in with the import of the DSL.
    element_types: ClassVar[dict[torch.dtype, Any]] = {}

    @property
    def element_type(self) -> Any:
        return self.element_types[self.dtype]

    @property
    def leading_dim(self) -> int:
        return self.ndim - 1

    @property
    def max_shape(self) -> tuple[int, ...]:
        return tuple(upper(size) for size in self.shape)

    @property
    def max_elements(self) -> int:
        return math.prod(self.max_shape)

    @property
    def read_only(self) -> bool:
        return self.kind in (Kind.INPUT, Kind.WEIGHT)

    @property
    def starts_as_zeros(self) -> bool:
        """Whether it is in the state, of which each launch clears the next one's copy."""
        return self.kind in (Kind.EVENT, Kind.COUNTERS, Kind.MAILBOX)

    @property
    def is_bound(self) -> bool:
        """Whether it is given once, to ``kernel.on``."""
        return self.kind in (Kind.WEIGHT, Kind.CACHE)

    # Without this, Python would iterate through __getitem__ for ever.
    __iter__ = None

    def __getitem__(self, key: Any) -> Load:
        return _select(self, key)

    def parts(self, count: Size) -> Parts:
        """For regions that data lays out: ``t.parts(n)[i]`` is the ``i``-th of ``n`` parts that do not overlap."""
        return Parts(self, as_expr(count))

    def __repr__(self) -> str:
        return f"{self.name}: {dtype_name(self.dtype)}{format_shape(self.shape)}"


class Event(Tensor):
    """An Event Tensor: one counter for each set of tasks that others wait for."""

    def __repr__(self) -> str:
        return f"{self.name}: event{format_shape(self.shape)}"


@dataclass(frozen=True)
class RingGather:
    """The copy engines put the `source` of the rank `s` further round the ring in `target[s - 1]`, and notify `s`."""

    source: Tensor
    target: Tensor
    arrived: Tensor


def rank_dim(ranks: Size) -> Dim:
    return Dim(RANK, 0, upper(ranks) - 1)


@dataclass(frozen=True, repr=False)
class Parts:
    tensor: Tensor
    count: Expr

    @property
    def name(self) -> str:
        return f"{self.tensor.name}.parts({self.count})"

    @property
    def shape(self) -> tuple[Size, ...]:
        return (self.count,)

    def __getitem__(self, key: Any) -> Load:
        return _select(self, key)


def _select(whole: Tensor | Parts, key: Any) -> Load:
    parts, rank = key if isinstance(key, tuple) else (key,), len(whole.shape)
    if len(parts) > rank:
        raise GraphError(f"'{whole.name}' has {rank} axes, but {len(parts)} indices were given")
    parts += (slice(None),) * (rank - len(parts))
    return Load(whole, tuple(as_index(part, size) for part, size in zip(parts, whole.shape, strict=True)))


def unused_name(name: str, taken: Container[str]) -> str:
    """The numbers are given out in order, so a search by halves finds the next."""
    if name not in taken:
        return name
    end = next(2**power for power in itertools.count(1) if f"{name}{2**power}" not in taken)
    return f"{name}{bisect_left(range(end), True, 2, key=lambda number: f'{name}{number}' not in taken)}"


def as_index(part: Size | slice, size: Size) -> Expr:
    if not isinstance(part, slice):
        return as_expr(part)
    if part.step is not None:
        raise GraphError("a slice in an edge or a region cannot have a step")
    return span(0 if part.start is None else part.start, size if part.stop is None else part.stop)


@dataclass(frozen=True, repr=False)
class Ragged:
    """A grid axis whose tasks are grouped in segments with lengths that a tensor gives at run time."""

    tensor: Any
    is_prefix_sum: bool
    per: int
    max: Expr

    @property
    def segments(self) -> Expr:
        return as_expr(self.tensor.shape[0]) - int(self.is_prefix_sum)

    def items(self, segment: Expr) -> Expr:
        """The length of a segment, as the tensor has it."""
        length: Expr = Load(self.tensor, (segment,))
        if self.is_prefix_sum:
            length = Load(self.tensor, (segment + 1,)) - length
        return binary("max", length, 0)

    def tasks(self, segment: Expr) -> Expr:
        return as_expr(ceil_div(self.items(segment), self.per))

    def every_segment(self) -> Span:
        return Span(as_expr(0), self.segments, serial=0)

    def __repr__(self) -> str:
        per = f", per={self.per}" if self.per != 1 else ""
        return f"ragged({'indptr' if self.is_prefix_sum else 'counts'}={self.tensor.name}{per})"


def ragged(indptr: Tensor | None = None, *, counts: Tensor | None = None, per: int = 1, max: Size) -> Ragged:
    """A first grid axis whose extent is data: it gives each task two coordinates, (segment, offset).

    Segment ``s`` holds ``indptr[s + 1] - indptr[s]`` items, or ``counts[s]``, and gets one task for every
    ``per`` of them. ``max`` bounds the tasks of all segments together; any past it do not run.
    """
    tensor = counts if indptr is None else indptr
    if tensor is None or (indptr is not None and counts is not None):
        raise GraphError("ragged() takes either indptr or counts")
    if not isinstance(tensor, Tensor) or tensor.ndim != 1 or tensor.dtype not in INDEX_DTYPES:
        raise GraphError(f"ragged() needs a one-dimensional int32 or int64 tensor of the graph, got {tensor}")
    if not isinstance(per, int) or per < 1:
        raise GraphError(f"ragged() needs a positive integer for per, got {per!r}")
    axis = Ragged(tensor, indptr is not None, per, as_expr(max))
    if not 1 <= upper(axis.segments) <= MAX_SEGMENTS:
        raise GraphError(f"{axis} has {upper(axis.segments)} segments; it may have 1 to {MAX_SEGMENTS}")
    return axis
