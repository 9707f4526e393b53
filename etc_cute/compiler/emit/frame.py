"""Gives device values to what the compiler has left symbolic: operands and expressions."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cutlass
from cutlass import Int32, Int64, Uint32, cute

from etc_cute.abi import WARP_SIZE
from etc_cute.compiler.blueprint import Blueprint
from etc_cute.compiler.emit.state import State
from etc_cute.compiler.share import BASE_SHIFT, Base, MapOperand, Number, Operand
from etc_cute.device.dsl_versions import modulo
from etc_cute.device.ranks import Ranks
from etc_cute.device.tma import TensorMap
from etc_cute.device.values import DSL_TYPES, VECTOR_BYTES, elected, global_pointer, select
from etc_cute.graph.expr import INT_MAX, Binary, Const, Expr, Load, Size, Sum, bounds, upper
from etc_cute.graph.tensors import rank_dim

_ARITHMETIC = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "%": modulo,
    "min": cutlass.min,
    "max": cutlass.max,
}


@dataclass(frozen=True)
class Launch:
    """The kernel's parameters."""

    blueprint: Blueprint
    # Indexed by the base of an address in the table.
    bases: Sequence[Int64]
    dims: Mapping[Expr, Int32]
    ranks: Ranks
    state: State

    @property
    def common_dims(self) -> list[Int32]:
        """Those that all ranks must agree on."""
        return [value for dim, value in self.dims.items() if dim != rank_dim(self.ranks.count)]

    def wiring_of(self, call: Int32) -> Int32:
        rows = self.blueprint.shared.rows
        if all(row[0] == step for step, row in enumerate(rows)):
            return Int32(call)
        return Int32(self.table_row(call)[0])

    def table_row(self, call: Int32 | int) -> cute.Tensor:
        shared = self.blueprint.shared
        offset = shared.rows_offset + call * (shared.row_words * 8)
        pointer = global_pointer(Int64, self.bases[Base.TABLE] + Int64(offset))
        return cute.make_tensor(pointer, cute.make_layout(shared.row_words))

    def frame(self, call: Int32, steps: Sequence[int], lane: Int32, row: cute.Tensor | None = None) -> Frame:
        return Frame(self, call, steps, lane, self.dims, row)


@dataclass(frozen=True)
class Frame:
    """The view from code that ``steps`` share, when it runs for ``call``. Unused reads cost nothing."""

    launch: Launch
    call: Int32
    steps: Sequence[int]
    lane: Int32
    values: Mapping[Any, Any]
    # A copy of the call's row in shared memory, where there is one.
    row: cute.Tensor | None

    def bind(self, values: Mapping[Any, Any]) -> Frame:
        return replace(self, values={**self.values, **values})

    def _cells(self, column: int) -> list[int]:
        return sorted({self.launch.blueprint.shared.rows[step][column] for step in self.steps})

    def _read(self, column: int) -> Int64:
        return (self.launch.table_row(self.call) if self.row is None else self.row)[column]

    def bases_of(self, column: int) -> set[int]:
        return {cell >> BASE_SHIFT for cell in self._cells(column)}

    def number(self, column: int) -> Int32:
        cells = self._cells(column)
        return Int32(cells[0] if len(cells) == 1 else self._read(column))

    def address(self, column: int) -> Int64:
        cells, offset_mask = self._cells(column), (1 << BASE_SHIFT) - 1
        first, *others = sorted(self.bases_of(column))
        base = self.launch.bases[first]
        if len(cells) == 1 and first != Base.ABSOLUTE:
            return base + (cells[0] & offset_mask)
        cell = self._read(column)
        for other in others:
            base = select(cell >> BASE_SHIFT == other, self.launch.bases[other], base, Int64)
        return base + (cell & offset_mask)

    def is_in_table(self, operand: MapOperand) -> cutlass.Boolean | bool:
        bases = self.bases_of(operand.column)
        if len(bases) == 1 or Base.TABLE not in bases:
            return Base.TABLE in bases
        return self._read(operand.column) >> BASE_SHIFT == int(Base.TABLE)

    def tensor_map(self, operand: MapOperand) -> TensorMap:
        box = operand.box, operand.bytes, operand.weight, operand.swizzle
        return TensorMap(
            operand.name,
            self.address(operand.column),
            *box,
            lambda: [*map(self.evaluate, operand.shape)],
            operand.unpacks,
        )

    @cute.jit
    def prepare_maps(self, operands: Sequence[MapOperand]) -> None:
        if elected():
            for number in cutlass.range_constexpr(len(operands)):
                tensor_map = self.tensor_map(operands[number])
                if self.is_in_table(operands[number]):
                    tensor_map.acquire()
                tensor_map.prefetch_descriptor()

    def tensor(self, operand: Operand) -> cute.Tensor:
        pointer = global_pointer(DSL_TYPES[operand.dtype], self.address(operand.column), VECTOR_BYTES)
        if not operand.shape:
            return cute.make_tensor(pointer, cute.make_layout(1))
        shape = tuple(self.evaluate(size) for size in operand.shape)
        strides = [self.evaluate(stride) for stride in operand.strides]
        if upper(operand.shape[0]) * upper(operand.strides[0]) > INT_MAX:
            # CuTe computes an offset in the type of the strides.
            strides = [*(self._evaluate_wide(stride) for stride in operand.strides[:-1]), strides[-1]]
        return cute.make_tensor(pointer, cute.make_layout(shape, stride=tuple(strides)))

    def _evaluate_wide(self, size: Size) -> Int64:
        if isinstance(size, Binary) and size.op == "*":
            return self._evaluate_wide(size.left) * self._evaluate_wide(size.right)
        # Through a register, or CuTe folds a constant back into a static, 32-bit stride.
        return cute.arch.inline_ptx(
            "mov.b64 {$w0}, {$r0};", write_only_types=[Int64], read_only_args=[Int64(self.evaluate(size))]
        )

    def argument(self, arg: Any) -> Any:
        if isinstance(arg, Operand):
            return self.tensor(arg)
        if isinstance(arg, Number):
            return self.number(arg.column)
        return Int32(self.evaluate(arg)) if isinstance(arg, Expr) else arg

    def evaluate(self, expr: Size) -> Any:
        """An Int32, or an int where the expression is constant."""
        if not isinstance(expr, Expr):
            return expr
        if isinstance(expr, Const):
            return expr.value
        if isinstance(expr, Load):
            return self._load(expr)
        if isinstance(expr, Sum):
            return self._sum(expr)
        if not isinstance(expr, Binary):
            return self.values[expr]
        unsigned = expr.op in ("//", "%") and bounds(expr.left)[0] >= 0
        kind = Uint32 if unsigned else Int32
        return Int32(_ARITHMETIC[expr.op](kind(self.evaluate(expr.left)), kind(self.evaluate(expr.right))))

    def contains(self, operand: Operand, index: Sequence[Int32]) -> cutlass.Boolean:
        inside = cutlass.Boolean(True)
        for position, size in zip(index, operand.shape, strict=True):
            inside &= Uint32(Int32(position)) < Uint32(self.evaluate(size))
        return inside

    def _load(self, load: Load) -> Int32:
        """-1 outside the tensor. With no branch, so that several are in flight together."""
        index = tuple(Int32(self.evaluate(part)) for part in load.index)
        value = _load_if(self.contains(load.tensor, index), self.tensor(load.tensor), _coordinate(index))
        # An int64 too large for 32 bits must not wrap round into range.
        return Int32(cutlass.max(cutlass.min(value, INT_MAX), -INT_MAX))

    @cute.jit
    def _sum(self, total: Sum) -> Int32:
        """All lanes must be here together."""
        partial = Int32(0)
        first, stop = self.evaluate(total.over.start), self.evaluate(total.over.stop)
        for value in cutlass.range(first + self.lane, stop, WARP_SIZE):
            partial += self.bind({total.over: value}).evaluate(total.term)
        return cute.arch.warp_redux_sync(partial, "add")


def _load_if(inside: cutlass.Boolean, tensor: cute.Tensor, coord: tuple[Int32, ...] | int) -> Int32 | Int64:
    kind, address = tensor.element_type, (tensor.iterator + cute.crd2idx(coord, tensor.layout)).toint()
    return cute.arch.inline_ptx(
        f"{{ .reg .pred p; setp.ne.b32 p, {{$r1}}, 0; mov.b{kind.width} {{$w0}}, -1; "
        f"@p ld.global.b{kind.width} {{$w0}}, [{{$r0}}]; }}",
        write_only_types=[kind],
        read_only_args=[Int64(address), Int32(inside)],
    )


def _coordinate(index: tuple[Int32, ...]) -> tuple[Int32, ...] | int:
    """A scalar is a tensor of one element."""
    return index or 0
