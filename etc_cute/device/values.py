"""Small pieces that all device code uses: variables, pointers, vectors and marks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Int32, Int64, Uint32, cute
from cutlass._mlir import ir
from cutlass._mlir.dialects import arith, scf
from cutlass.experimental import primitives

from etc_cute.abi import WARP_SIZE
from etc_cute.graph.tensors import Tensor

VECTOR_BYTES = 16
LINE_BYTES = 128

DSL_TYPES = {
    torch.bfloat16: cutlass.BFloat16,
    torch.float16: cutlass.Float16,
    torch.float32: cutlass.Float32,
    torch.float64: cutlass.Float64,
    torch.float8_e4m3fn: cutlass.Float8E4M3FN,
    torch.float8_e5m2: cutlass.Float8E5M2,
    torch.float8_e8m0fnu: cutlass.Float8E8M0FNU,
    torch.uint8: cutlass.Uint8,
    torch.int8: cutlass.Int8,
    torch.int16: cutlass.Int16,
    torch.int32: cutlass.Int32,
    torch.int64: cutlass.Int64,
}
Tensor.element_types.update(DSL_TYPES)
# A type of the DSL, such as `cutlass.BFloat16`.
ElementType = type[cutlass.Numeric]


@dataclass(frozen=True)
class Variable:
    """An Int32 register that keeps its value across run-time loops and branches.

    The DSL passes frozen dataclasses through control flow untouched, so device objects are
    frozen, and keep what changes in Variables.
    """

    register: cute.Tensor

    @staticmethod
    def make(value: Int32 | int = 0) -> Variable:
        variable = Variable(cute.make_rmem_tensor(1, Int32))
        variable.set(value)
        return variable

    def get(self) -> Int32:
        return self.register[0]

    def set(self, value: Int32 | int) -> None:
        self.register[0] = Int32(value)

    def add(self, amount: Int32 | int) -> None:
        self.set(self.get() + amount)


def select(condition: cutlass.Boolean | bool, if_true: Any, if_false: Any, dtype: ElementType = Int32) -> Any:
    """A choice with no branch."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    return dtype(cutlass.select_(condition, dtype(if_true), dtype(if_false)))


def divide(a: Int32 | int, b: Int32 | int) -> tuple[Int32, Int32]:
    """Quotient and remainder of values that are not negative, which is cheaper than ``//``."""
    quotient = Int32(Uint32(a) // Uint32(b))
    return quotient, a - quotient * b


def unflatten(index: Int32, sizes: Sequence[Int32 | int]) -> list[Int32]:
    """The coordinates of the ``index``-th element in row-major order."""
    coord = []
    for size in reversed(sizes[1:]):
        index, position = divide(index, cutlass.max(size, 1))
        coord.append(position)
    return [index, *reversed(coord)] if sizes else []


def global_pointer(dtype: ElementType, address: Int64, alignment: int | None = None) -> cute.Pointer:
    return cute.make_ptr(dtype, address, cutlass.AddressSpace.gmem, assumed_align=alignment or dtype.width // 8)


def shared_pointer(dtype: ElementType, address: Int32, alignment: int | None = None) -> cute.Pointer:
    return cute.make_ptr(dtype, address, cutlass.AddressSpace.smem, assumed_align=alignment or dtype.width // 8)


def shared_tensor(dtype: ElementType, address: Int32, layout: Any, alignment: int) -> cute.Tensor:
    """``layout`` is a layout, perhaps with a swizzle, or the shape of a row-major one."""
    pointer = shared_pointer(dtype, address, alignment)
    if isinstance(layout, cute.ComposedLayout):
        return cute.make_tensor(cute.recast_ptr(pointer, layout.inner, dtype), layout.outer)
    return cute.make_tensor(pointer, layout if isinstance(layout, cute.Layout) else row_major(layout))


def row_major(shape: int | tuple[int, ...]) -> cute.Layout:
    sizes = shape if isinstance(shape, tuple) else (shape,)
    return cute.make_ordered_layout(sizes, order=tuple(reversed(range(len(sizes)))))


def register_list(kind: str, first: int, count: int) -> str:
    """For ``cute.arch.inline_ptx``: a vector of the operands that it reads, "r", or writes, "w"."""
    names = ", ".join(f"{{${kind}{number}}}" for number in range(first, first + count))
    return f"{{{names}}}" if count > 1 else names


def shared_address(tensor: cute.Tensor) -> Int32:
    """Of its first element, before any swizzle."""
    return Int32(cute.recast_ptr(tensor.iterator, dtype=cutlass.Uint8).toint())


def _vector_at(tensor: cute.Tensor, coord: cute.Coord, count: int) -> cute.Tensor:
    first = tensor.iterator + cute.crd2idx(coord, tensor.layout)
    alignment = min(VECTOR_BYTES, count * tensor.element_type.width // 8)
    pointer = cute.make_ptr(tensor.element_type, first.toint(), tensor.memspace, assumed_align=alignment)
    return cute.make_tensor(pointer, cute.make_layout(count))


def load_vector(tensor: cute.Tensor, coord: cute.Coord, count: int) -> cute.TensorSSA:
    """``count`` elements from ``coord`` on, which must be aligned to their size or to 16 bytes."""
    return _vector_at(tensor, coord, count).load()


def store_vector(tensor: cute.Tensor, coord: cute.Coord, values: cute.TensorSSA) -> None:
    """The reverse of ``load_vector``; converts to the tensor's type."""
    _vector_at(tensor, coord, cute.size(values.shape)).store(values.to(tensor.element_type))


def prefetch_line(address: Int64) -> None:
    cute.arch.inline_ptx("prefetch.global.L2 [{$r0}];", read_only_args=[Int64(address)])


def prefetch_vector(tensor: cute.Tensor, coord: cute.Coord, count: int) -> None:
    """Starts ``count`` elements from ``coord`` on into L2, where a later load need not queue behind the weights."""
    first = (tensor.iterator + cute.crd2idx(coord, tensor.layout)).toint()
    for offset in range(0, count * tensor.element_type.width // 8, LINE_BYTES):
        prefetch_line(first + offset)


def elected() -> cutlass.Boolean:
    """True in one lane of the warp, the same one each time."""
    return primitives.elect_sync()


def warp_prefix_sum(value: Int32, lane: Int32) -> Int32:
    """The sum over this lane and those below it."""
    distance = 1
    while distance < WARP_SIZE:
        below = cute.arch.shuffle_sync_up(value, distance, mask_and_clamp=0)
        value += select(lane >= distance, below, 0)
        distance *= 2
    return value


def mark(name: str, *values: Int32 | int) -> None:
    """A comment in the PTX. It costs nothing on a GPU; the simulator records it."""
    if not (isinstance(name, str) and name.isascii() and name.isidentifier()):
        raise ValueError(f"a mark's name must be made of ASCII letters, digits and underscores, got {name!r}")
    operands = ", ".join(f"{{$r{number}}}" for number in range(len(values)))
    cute.arch.inline_ptx(f"//@mark {name} {operands}", read_only_args=[Int32(value) for value in values])


def switch(selector: Int32, cases: Sequence[tuple[int, Callable[[], None]]]) -> None:
    """Runs the case whose number is ``selector``, if there is one.

    The DSL has only ``if``. A chain of those would pass through every case's code, and fetch it from DRAM.
    """
    index = arith.index_cast(ir.IndexType.get(), Int32(selector).ir_value())
    regions = scf.IndexSwitchOp([], index, [number for number, _ in cases]).regions
    for region, case in zip(regions, [lambda: None, *(case for _, case in cases)], strict=True):
        with ir.InsertionPoint(region.blocks[0]):
            case()
            scf.YieldOp([])


@cute.jit
def branch(
    condition: cutlass.Boolean | bool, if_true: Callable[[], None], if_false: Callable[[], None] = lambda: None
) -> None:
    """Unlike the DSL's ``if``, traces only one side where the condition is known while compiling."""
    if cutlass.const_expr(isinstance(condition, bool)):
        (if_false, if_true)[int(condition)]()
    elif condition:
        if_true()
    else:
        if_false()
