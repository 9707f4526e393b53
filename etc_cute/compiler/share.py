"""Finds the calls that can run the same code, and tabulates what differs between them."""

from __future__ import annotations

import enum
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import torch

from etc_cute.abi import TENSOR_MAP_BYTES
from etc_cute.compiler.memory import MemoryPlan
from etc_cute.compiler.program import Links, Program, Step, StepNumber
from etc_cute.graph.expr import Expr, Size, as_size, product
from etc_cute.graph.function import Box, DeviceFunction
from etc_cute.graph.grid import Grid
from etc_cute.graph.tensors import Event, Kind, Tensor

# An address in the table is an offset, with the number of its base in the top byte.
BASE_SHIFT = 56


class Base(enum.IntEnum):
    """Numbers from ``PARAMS`` up are the inputs and outputs, and then their tensor maps."""

    ABSOLUTE = 0
    WORKSPACE = 1
    STATE = 2
    TABLE = 3
    PARAMS = 4


@dataclass(frozen=True)
class Operand:
    """Stands for a tensor whose address is in ``column`` of the call's row."""

    column: int
    shape: tuple[Size, ...]
    strides: tuple[Size, ...]
    dtype: torch.dtype
    spans_ranks: bool

    @property
    def name(self) -> str:
        return f"operand{self.column}"


@dataclass(frozen=True)
class Number:
    """Stands for an integer argument in ``column`` of the call's row."""

    column: int


@dataclass(frozen=True)
class EventOperand:
    """An event among a tile's arguments. The call waits for it if it has a ``count``, and else notifies it."""

    event: Operand
    count: Expr | None


@dataclass(frozen=True)
class MailboxOperand:
    words: Operand


@dataclass(frozen=True)
class MapOperand:
    name: str
    column: int
    box: tuple[int, ...]
    bytes: int
    weight: bool
    swizzle: int
    shape: tuple[Size, ...]
    unpacks: bool


@dataclass(frozen=True)
class Body:
    """A tile's code for one signature."""

    tile_key: Hashable
    tile: DeviceFunction = field(compare=False)
    args: tuple[Any, ...]
    maps: tuple[MapOperand, ...]
    rank: int
    ragged: bool


@dataclass(frozen=True)
class Wiring:
    """The code around a body: its grid, waits and notifies."""

    body: int
    grid: Grid
    links: Links


@dataclass(frozen=True)
class Shared:
    bodies: tuple[Body, ...]
    wirings: tuple[Wiring, ...]
    # One row a step. Column 0 is its wiring.
    rows: tuple[tuple[int, ...], ...]
    # (step, column, weight): cells that get a weight's address when the kernel is bound.
    relocations: tuple[tuple[int, int, Tensor], ...]
    params: tuple[Tensor, ...]
    param_maps: tuple[Box, ...]
    table_maps: tuple[Box, ...]

    @property
    def rows_offset(self) -> int:
        return len(self.table_maps) * TENSOR_MAP_BYTES

    @property
    def row_words(self) -> int:
        return max(map(len, self.rows))

    @property
    def scheduled_wirings(self) -> list[int]:
        return [number for number, wiring in enumerate(self.wirings) if not wiring.links.at_launch]

    @property
    def scheduled_bodies(self) -> list[int]:
        return sorted({self.wirings[number].body for number in self.scheduled_wirings})

    def steps_of_wiring(self, wiring: int) -> list[int]:
        return [step for step, row in enumerate(self.rows) if row[0] == wiring]

    def steps_of_body(self, body: int) -> list[int]:
        return [step for step, row in enumerate(self.rows) if self.wirings[row[0]].body == body]


def share_code(program: Program, memory: MemoryPlan) -> Shared:
    table = _Table(program, memory)
    for step in program.steps:
        table.add(step)
    return Shared(
        bodies=tuple(table.bodies),
        wirings=tuple(table.wirings),
        rows=tuple(map(tuple, table.rows)),
        relocations=tuple(table.relocations),
        params=tuple(table.params),
        param_maps=tuple(table.param_maps),
        table_maps=tuple(table.table_maps),
    )


def strides_of(tensor: Tensor, spacing: int = 1) -> tuple[Size, ...]:
    """The caller's tensors are contiguous; ours are laid out for their largest shape."""
    shape = tensor.shape if tensor.kind in (Kind.INPUT, Kind.OUTPUT) else tensor.max_shape
    strides = tuple(as_size(product(shape[axis + 1 :]) * spacing) for axis in range(tensor.ndim))
    return (0, *strides[1:]) if tensor.kind is Kind.EVENT and tensor.spans_ranks else strides


def _number(numbering: dict[Any, int], key: Any) -> int:
    return numbering.setdefault(key, len(numbering))


class _Table:
    def __init__(self, program: Program, memory: MemoryPlan) -> None:
        self.placements = memory.placements
        params = [tensor for tensor in program.tensors if tensor.kind in (Kind.INPUT, Kind.OUTPUT)]
        self.params = {tensor: number for number, tensor in enumerate(params)}
        self.param_maps: dict[Box, int] = {}
        self.table_maps: dict[Box, int] = {}
        self.bodies: dict[Body, int] = {}
        self.wirings: dict[Wiring, int] = {}
        self.rows: list[list[int]] = []
        self.relocations: list[tuple[int, int, Tensor]] = []

    def add(self, step: Step) -> None:
        self.rows.append([0])
        body = _number(self.bodies, self._body(step))
        grid, links = self._abstract((step.call.grid, step.links), {})
        self.rows[-1][0] = _number(self.wirings, Wiring(body, grid, links))

    def _body(self, step: Step) -> Body:
        call = step.call
        return Body(
            tile_key=call.code_key,
            tile=call.tile,
            args=tuple(self._argument(arg, step.links) for arg in call.args),
            maps=tuple(self._map(name, box) for name, box in call.boxes.items()),
            rank=len(call.grid.coords),
            ragged=call.grid.ragged is not None,
        )

    def _cell(self, value: int, base: int = 0) -> int:
        self.rows[-1].append(base << BASE_SHIFT | value if base else value)
        return len(self.rows[-1]) - 1

    def _argument(self, arg: Any, links: Links) -> Any:
        if isinstance(arg, Event):
            count = next((wait.count for wait in links.inner_waits if wait.edge.event is arg), None)
            return EventOperand(self._operand(arg), self._abstract(count, {}))
        if isinstance(arg, Tensor):
            return MailboxOperand(self._operand(arg)) if arg.kind is Kind.MAILBOX else self._operand(arg)
        return Number(self._cell(int(arg))) if isinstance(arg, int) else arg

    def _operand(self, tensor: Tensor) -> Operand:
        spacing = 1
        if tensor.is_bound:
            column = self._cell(0)
            self.relocations.append((len(self.rows) - 1, column, tensor))
        elif tensor in self.params:
            column = self._cell(0, Base.PARAMS + self.params[tensor])
        else:
            place = self.placements[tensor]
            column = self._cell(place.offset, Base.WORKSPACE if tensor.kind is Kind.BUFFER else Base.STATE)
            spacing = place.spacing
        return Operand(column, tensor.shape, strides_of(tensor, spacing), tensor.dtype, tensor.spans_ranks)

    def _map(self, name: str, box: Box) -> MapOperand:
        key = replace(box, weight=False)
        if box.tensor in self.params:
            column = self._cell(0, Base.PARAMS + len(self.params) + _number(self.param_maps, key))
        else:
            column = self._cell(_number(self.table_maps, key) * TENSOR_MAP_BYTES, Base.TABLE)
        return MapOperand(name, column, box.shape, box.bytes, box.weight, box.swizzle, box.extents, box.unpacks)

    def _abstract(self, value: Any, seen: dict[Tensor, Operand]) -> Any:
        """``value`` with an Operand in the place of each tensor in it."""
        if isinstance(value, Tensor):
            if value not in seen:
                seen[value] = self._operand(value)
            return seen[value]
        if isinstance(value, StepNumber):
            return Number(self._cell(value.value))
        if isinstance(value, tuple):
            return tuple(self._abstract(item, seen) for item in value)
        if is_dataclass(value) and not isinstance(value, type):
            changes: Mapping[str, Any] = {
                item.name: self._abstract(getattr(value, item.name), seen) for item in fields(value)
            }
            return replace(value, **changes)
        return value
