"""The graph function: tensors, Event Tensors, and calls of device functions."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from etc_cute.abi import MAX_RANKS
from etc_cute.errors import GraphError
from etc_cute.graph.call import Call, blame
from etc_cute.graph.derive import derive_edges
from etc_cute.graph.draw import as_dot, as_mermaid, as_text
from etc_cute.graph.edges import Rules, parse_edges
from etc_cute.graph.expr import INT_MAX, Coord, Dim, Expr, Load, Size, Span, as_expr, as_size, bounds, walk
from etc_cute.graph.function import DeviceFunction, invoke
from etc_cute.graph.grid import Grid
from etc_cute.graph.mailboxes import check_mailbox
from etc_cute.graph.order import sort_calls
from etc_cute.graph.ranks import check_call_on_ranks, check_gather, check_gather_uses, check_sizes_on_ranks
from etc_cute.graph.recipes import RECIPES
from etc_cute.graph.regions import parse_regions
from etc_cute.graph.snapshot import Snapshot
from etc_cute.graph.spelling import check_spelling
from etc_cute.graph.tensors import (
    DTYPES,
    RANK,
    Event,
    Kind,
    Ragged,
    Recipe,
    RingGather,
    Tensor,
    dtype_name,
    rank_dim,
    unused_name,
)
from etc_cute.graph.validate import check_notified, check_range

MAX_EVENTS = 2**26
MAX_CALLS = 8192


class Graph:
    """Declare dims, tensors and events, then add calls. ``etc.compile`` makes one kernel of it."""

    def __init__(self, ranks: int = 1) -> None:
        """With several ``ranks``, as many GPUs each run the graph, and ``rank`` tells them apart."""
        if type(ranks) is not int or not 1 <= ranks <= MAX_RANKS:
            raise GraphError(f"ranks must be an integer from 1 to {MAX_RANKS}, got {ranks!r}")
        self.ranks = ranks
        self.rank: Size = rank_dim(ranks) if ranks > 1 else 0
        self.dims: dict[str, Dim] = {RANK: rank_dim(ranks)} if ranks > 1 else {}
        self.gathers: list[RingGather] = []
        self.tensors: dict[str, Tensor] = {}
        self.calls: list[Call] = []
        self._awaited: set[Event] = set()
        self._call_names: dict[str, Call] = {}

    def dim(self, name: str, *, max: int, min: int = 0) -> Dim:
        """A size that each launch takes from its inputs' shapes, or by name."""
        with blame(f"dim {name!r} ({_user_site()})"):
            self._check_name(name)
            if not (isinstance(min, int) and isinstance(max, int) and 0 <= min <= max <= INT_MAX):
                raise GraphError(f"needs integers with 0 <= min <= max < 2**31, got min={min!r}, max={max!r}")
        self.dims[name] = Dim(name, min, max)
        return self.dims[name]

    def input(self, name: str, shape: Sequence[Size], dtype: torch.dtype) -> Tensor:
        """A tensor that each launch is given, and only reads."""
        return self._declare(name, shape, dtype, Kind.INPUT)

    def weight(self, name: str, shape: Sequence[Size], dtype: torch.dtype) -> Tensor:
        """A read-only tensor of fixed shape, given once: ``kernel.on(device, weights={name: ...})``."""
        return self._declare(name, shape, dtype, Kind.WEIGHT)

    def prepared(self, source: Tensor, function: str, *settings: int) -> Tensor:
        """A weight that binding makes of the weight ``source``, by that function of `recipes`."""
        self._check_owned(source)
        name = ".".join((source.name, function, *map(str, settings)))
        if name not in self.tensors:
            made = RECIPES[function](torch.empty(source.max_shape, dtype=source.dtype, device="meta"), *settings)
            weight = self.weight(name, tuple(made.shape), made.dtype)
            self.tensors[name] = replace(weight, recipe=Recipe(source.name, function, settings))
        return self.tensors[name]

    def cache(self, name: str, shape: Sequence[Size], dtype: torch.dtype) -> Tensor:
        """Given once, among the weights, but launches may write it. Only its first size may be a dim."""
        return self._declare(name, shape, dtype, Kind.CACHE)

    def buffer(self, name: str, shape: Sequence[Size], dtype: torch.dtype, *, spans_ranks: bool = False) -> Tensor:
        """Scratch memory. It holds nothing at the start of a launch. With ``spans_ranks``, tiles reach every rank's."""
        return self._declare(name, shape, dtype, Kind.BUFFER, spans_ranks)

    def counters(self, name: str, shape: Sequence[Size]) -> Tensor:
        """int32 scratch memory for atomics that is zero at the start of every launch."""
        return self._declare(name, shape, torch.int32, Kind.COUNTERS)

    def mailbox(self, name: str, shape: Sequence[Size], dtype: torch.dtype) -> Tensor:
        """Floats that tasks post and later calls' tasks poll for, which is quicker than an event and a load."""
        return self._declare(name, shape, dtype, Kind.MAILBOX)

    def output(self, name: str, shape: Sequence[Size], dtype: torch.dtype) -> Tensor:
        """A tensor that each launch returns."""
        return self._declare(name, shape, dtype, Kind.OUTPUT)

    def event(self, name: str, shape: Sequence[Size] = (), *, spans_ranks: bool = False) -> Event:
        """An Event Tensor. Each element fires when all the tasks that notify it have finished.

        With ``spans_ranks``, the first axis is the rank that waits, and the tasks of all ranks count.
        """
        event = self._declare(name, shape, torch.int32, Kind.EVENT, spans_ranks)
        assert isinstance(event, Event)
        return event

    def ring_gather(self, name: str, x: Tensor, rows: int) -> tuple[Tensor, Event]:
        """Has the copy engines bring the other ranks' input ``x`` while the kernel runs.

        Gives a buffer ``[ranks - 1, rows, ...]`` and an event. Entry ``s - 1`` starts with the ``x`` of rank
        ``(rank + s) % ranks`` once ``event[rank, s]`` has fired. They arrive in that order; ``s = 0`` has fired always.
        """
        with blame(f"ring_gather {name!r} ({_user_site()})"):
            check_gather(self.ranks, x, rows)
            self._check_owned(x)
        target = self.buffer(name, (self.ranks - 1, rows, *x.shape[1:]), x.dtype, spans_ranks=True)
        arrived = self.event(self.unused_name(f"{name}.arrived"), (self.ranks, self.ranks), spans_ranks=True)
        self.gathers.append(RingGather(x, target, arrived))
        return target, arrived

    def call_device(
        self,
        tile: DeviceFunction,
        grid: Sequence[Size | Ragged],
        args: Sequence[Any] = (),
        *,
        in_edges: Rules | None = None,
        out_edges: Rules | None = None,
        name: str | None = None,
        at_launch: bool = False,
    ) -> Call:
        """Run ``tile`` once for each coordinate of ``grid``.

        A task starts once its ``in_edges`` have fired, and notifies its ``out_edges`` when it ends. Without
        ``in_edges``, they are derived from the regions that the tiles declare. The edges of an event that is
        among ``args`` are carried out by the tile itself. Later changes to ``tile`` do not change the call.
        ``at_launch`` starts a call that has no events before the scheduler does.
        """
        site = _user_site()
        if not isinstance(tile, DeviceFunction):
            raise GraphError(f"call_device ({site}) needs an instance of a Tile, got {tile!r}")
        name = self._name_call(name, tile, site)
        with blame(f"call '{name}' ({site})"):
            check_spelling(tile)
            tasks = Grid.parse(grid)
            values = self._parse_args(tile, args)
            invoke(tile, "check", [tasks.axes], values)
            tensors = [value for value in values if isinstance(value, Tensor)]
            call = Call(
                name=name,
                site=site,
                tile=tile,
                grid=tasks,
                args=values,
                boxes=dict(tile.declare_boxes(*values)),
                in_edges=parse_edges(in_edges, tasks),
                out_edges=parse_edges(out_edges, tasks),
                reads=parse_regions(invoke(tile, "reads", [tasks.coords], values), tensors),
                writes=parse_regions(invoke(tile, "writes", [tasks.coords], values), tensors),
                derives_edges=in_edges is None,
                snapshot=Snapshot(tile),
                at_launch=bool(at_launch),
            )
            self._check_call(call)
        awaited = {edge.event for edge in call.in_edges}
        if any(edge.event in awaited or edge.event in self._awaited for edge in call.out_edges):
            sort_calls([*self.calls, call])
        self._awaited |= awaited
        self._call_names[name] = call
        self.calls.append(call)
        return call

    def validate(self) -> None:
        """Refuse what only the finished graph shows. ``etc.compile`` calls this."""
        if not self.calls:
            raise GraphError("the graph has no calls")
        check_notified(self.calls, {gather.arrived for gather in self.gathers})
        check_gather_uses(self.gathers, self.calls)
        used = {tensor for call in self.calls for tensor in call.tensors}
        for tensor in self.tensors.values():
            if tensor.kind is Kind.OUTPUT and tensor not in used:
                raise GraphError(f"no call writes the output '{tensor.name}'")

    def resolve(self) -> tuple[list[Tensor], list[Call]]:
        """The tensors and events, and the calls with producers first, once edges have been derived."""
        calls = sort_calls([call.as_called() for call in self.calls])
        calls, events = derive_edges(calls, self.tensors, self.ranks, [each.target for each in self.gathers])
        return [*self.tensors.values(), *events], calls

    def __str__(self) -> str:
        return as_text(list(self.dims.values()), *self.resolve())

    def to_mermaid(self) -> str:
        return as_mermaid(self.resolve()[1])

    def to_dot(self) -> str:
        """For Graphviz."""
        return as_dot(self.resolve()[1])

    def unused_name(self, name: str) -> str:
        """``name``, with a number after it if the graph already uses it."""
        return unused_name(name, ChainMap[str, Any](self.dims, self.tensors, self._call_names))

    def _check_name(self, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise GraphError("a name must be a string that is not empty")
        if name in self.dims or name in self.tensors:
            raise GraphError("the graph already has something of that name")

    def _name_call(self, name: str | None, tile: DeviceFunction, site: str) -> str:
        if len(self.calls) >= MAX_CALLS:
            raise GraphError(f"call_device ({site}): the graph has {MAX_CALLS} calls, which is the limit")
        if name is not None:
            if not isinstance(name, str) or not name:
                raise GraphError(f"call_device ({site}): a name must be a string that is not empty, got {name!r}")
            if name in self._call_names:
                raise GraphError(f"call '{name}' ({site}): the graph already has a call of that name")
            return name
        return unused_name(tile.name, self._call_names)

    def _declare(
        self, name: str, shape: Sequence[Size], dtype: torch.dtype, kind: Kind, spans_ranks: bool = False
    ) -> Tensor:
        with blame(f"{kind} {name!r} ({_user_site()})"):
            self._check_name(name)
            if not isinstance(shape, tuple | list):
                raise GraphError(f"the shape must be a tuple of sizes, got {shape!r}")
            if dtype not in DTYPES:
                raise GraphError(f"the dtype must be one of {', '.join(map(dtype_name, DTYPES))}; got {dtype!r}")
            sizes = tuple(as_size(size) for size in shape)
            self._check_sizes(sizes)
            for size in sizes:
                if bounds(size)[0] < 0 or bounds(size)[1] > INT_MAX:
                    raise GraphError(f"the size {size} may be negative or over 2**31 - 1")
                if kind is Kind.WEIGHT and not isinstance(size, int):
                    raise GraphError(f"a weight's shape is fixed, so it cannot have the size {size}")
            if kind is Kind.CACHE and not (
                sizes and isinstance(sizes[0], int | Dim) and all(isinstance(size, int) for size in sizes[1:])
            ):
                raise GraphError("a cache's first size must be fixed or a dim, and its others fixed")
            tensor = (Event if kind is Kind.EVENT else Tensor)(
                name, sizes, dtype, kind, bool(spans_ranks) and self.ranks > 1
            )
            check_sizes_on_ranks(self.ranks, tensor, spans_ranks)
            if kind is Kind.MAILBOX:
                check_mailbox(tensor)
            if tensor.starts_as_zeros and tensor.max_elements > MAX_EVENTS:
                raise GraphError(f"it has up to {tensor.max_elements} elements; the limit is {MAX_EVENTS}")
        self.tensors[name] = tensor
        return tensor

    def _check_sizes(self, sizes: Iterable[Size]) -> None:
        for node in walk(*map(as_expr, sizes)):
            if isinstance(node, Coord | Load | Span):
                raise GraphError(f"a size may depend on dims only, not on `{node}`; see etc.ragged")
            self._check_owned(node)

    def _check_owned(self, value: object) -> None:
        if isinstance(value, Load):
            value = value.tensor
        foreign_dim = isinstance(value, Dim) and self.dims.get(value.name) != value
        if foreign_dim or (isinstance(value, Tensor) and self.tensors.get(value.name) is not value):
            raise GraphError(f"`{value}` belongs to another graph")

    def _parse_args(self, tile: DeviceFunction, args: Sequence[Any]) -> tuple[Any, ...]:
        if not isinstance(args, tuple | list):
            raise GraphError(f"args must be a tuple, got {args!r}")
        for number, arg in enumerate(args):
            if not isinstance(arg, Tensor | Expr | int | float):
                kind = "torch.Tensor" if isinstance(arg, torch.Tensor) else type(arg).__name__
                raise GraphError(f"argument {number} is a {kind}; a tile takes the graph's tensors and numbers")
            if isinstance(arg, int) and not -INT_MAX - 1 <= arg <= INT_MAX:
                raise GraphError(f"argument {number}, {arg}, does not fit in 32 bits")
            if isinstance(arg, Expr):
                self._check_sizes([arg])
            self._check_owned(arg)
        if problem := tile.accepts(len(args)):
            raise GraphError(problem)
        return tuple(as_size(arg) if isinstance(arg, Expr) else arg for arg in args)

    def _check_call(self, call: Call) -> None:
        ragged = call.grid.ragged
        self._check_sizes([*call.grid.dense, *([ragged.max] if ragged else [])])
        self._check_owned(ragged.tensor if ragged else None)
        for name, box in call.boxes.items():
            if box.tensor not in call.tensors:
                raise GraphError(f"the box {name!r} must be of one of the call's tensors")
            box.validate()
        for tensor in call.written or ():
            if tensor.read_only:
                raise GraphError(f"it writes the {tensor.kind} '{tensor.name}', which is read-only")
        for event in call.inner_events:
            if all(edge.event is not event for edge in call.in_edges + call.out_edges):
                raise GraphError(f"the event '{event.name}' is an argument, so an edge must say which elements it uses")
        for edge in call.in_edges + call.out_edges:
            for node in (edge.event, *walk(*edge.index)):
                self._check_owned(node)
            check_range(call.grid, edge)
        check_call_on_ranks(self.ranks, call)


def _user_site() -> str:
    """The nearest frame outside the graph layer and the built-in ops."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("etc_cute.graph.", "etc_cute.ops.")):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}"
