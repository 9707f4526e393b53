"""The half of a tile that a graph sees: what it accepts, touches and needs."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from etc_cute.errors import GraphError
from etc_cute.graph.expr import Load, Size, as_expr, product, terms
from etc_cute.graph.tensors import Kind, Tensor, format_shape

# Limits of cuTensorMapEncodeTiled.
TMA_ALIGNMENT = 16
MAX_BOX_SIZE = 256
MAX_MAP_RANK = 5
SWIZZLES = (0, 32, 64, 128)
UNPACKED_ELEMENTS, UNPACKING_ALIGNMENT = 128, 32


@dataclass(frozen=True)
class Box:
    """A block of ``tensor`` that one TMA load or store moves; ``shape`` is in the tensor's own axis order.

    ``view`` reshapes the tensor first. A ``weight`` box may be loaded before the task's events fire.
    One that ``unpacks`` is of bytes that hold two 4-bit elements each. It counts in those, and spreads each 16 of them
    over 16 bytes of shared memory, as an 8-bit MMA wants them.
    """

    tensor: Any
    shape: tuple[int, ...]
    swizzle: int = 128
    view: tuple[Size, ...] | None = None
    weight: bool = False
    unpacks: bool = False

    @property
    def tensor_shape(self) -> tuple[Size, ...]:
        return self.tensor.shape if self.view is None else self.view

    @property
    def extents(self) -> tuple[Size, ...]:
        """Of the coordinates."""
        return (*self.tensor_shape[:-1], self.tensor_shape[-1] * 2) if self.unpacks else tuple(self.tensor_shape)

    @property
    def bytes(self) -> int:
        """In shared memory."""
        return math.prod(self.shape) * self.tensor.dtype.itemsize

    def validate(self) -> None:
        tensor, shape, itemsize = self.tensor, self.tensor_shape, self.tensor.dtype.itemsize
        box = f"the TMA box {format_shape(self.shape)} of {tensor}"
        if tensor.starts_as_zeros:
            raise GraphError(f"{box}: TMA cannot load {tensor.kind}")
        if tensor.kind is Kind.CACHE and self.view is not None:
            raise GraphError(f"{box}: a cache cannot be viewed in another shape")
        if self.view is not None and product(self.view) != product(tensor.shape):
            raise GraphError(f"{box}: it cannot be viewed as {format_shape(self.view)}")
        if len(self.shape) != len(shape) or not 1 <= len(shape) <= MAX_MAP_RANK:
            raise GraphError(f"{box} needs one size for each axis, and 1 to {MAX_MAP_RANK} axes")
        if not all(isinstance(size, int) and 1 <= size <= MAX_BOX_SIZE for size in self.shape):
            raise GraphError(f"{box} needs sizes from 1 to {MAX_BOX_SIZE}")
        row = self.shape[-1] * itemsize
        if self.swizzle not in SWIZZLES or row % TMA_ALIGNMENT or (self.swizzle and row != self.swizzle):
            raise GraphError(
                f"{box} has rows of {row} bytes; they must be a multiple of {TMA_ALIGNMENT} and equal "
                f"to the swizzle ({self.swizzle}), which is one of {SWIZZLES}"
            )
        if self.unpacks and (row != UNPACKED_ELEMENTS or itemsize != 1 or self.extents[-1] % row != 0):
            raise GraphError(
                f"{box} unpacks, so it must be of bytes, and {UNPACKED_ELEMENTS} elements wide; and the tensor's rows "
                "must have a multiple of as many"
            )
        pitch = terms(as_expr(shape[-1]) * itemsize)
        if len(shape) > 1 and any(factor % TMA_ALIGNMENT for factor in pitch.values()):
            raise GraphError(f"{box}: TMA needs the last size to be a multiple of {TMA_ALIGNMENT // itemsize} elements")


class DeviceFunction:
    """What a graph asks of a tile. ``args`` are the call's: the graph's tensors, and numbers."""

    # With 2, a pair of CTAs runs each task.
    ctas = 1
    # A frozen dataclass with a field for each of the call's arguments. Methods may then take one of those instead.
    operands: Callable[..., Any] | None = None

    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, grid: tuple[Any, ...], *args: Any) -> None:
        """Raise ``ValueError`` for a grid, shape or dtype that the tile cannot serve."""

    def boxes(self, *args: Any) -> Mapping[str, Box]:
        """The tile's TMA boxes, by the names under which it finds them in ``task.maps``."""
        return {}

    def declare_boxes(self, *args: Any) -> Mapping[str, Box]:
        """Calls ``boxes`` with whatever that needs around it."""
        return invoke(self, "boxes", (), args)

    def reads(self, coord: tuple[Any, ...], *args: Any) -> Sequence[Tensor | Load] | None:
        """The regions that the task at ``coord`` reads, like ``[x[8 * i : 8 * i + 8, :], w]``.

        A region may reach past the tensor's end. With ``writes``, this lets the edges be derived or checked.
        """
        return None

    def writes(self, coord: tuple[Any, ...], *args: Any) -> Sequence[Tensor | Load] | None:
        """The regions that the task at ``coord`` writes. ``None`` means "perhaps any argument"."""
        return None

    def cost(self, coord: tuple[Any, ...], *args: Any) -> Size | None:
        """The task's time, as the bytes that an SM could move in it. ``None`` means those of its regions."""
        return None

    def accepts(self, count: int) -> str | None:
        """Why the tile cannot be called with this many arguments, if it cannot."""
        return None


def takes(tile: DeviceFunction, method: str, count: int) -> bool:
    try:
        inspect.signature(getattr(tile, method)).bind(*[None] * count)
    except TypeError:
        return False
    return True


def arguments_for(tile: DeviceFunction, method: str, leading: int, args: Sequence[Any]) -> Sequence[Any]:
    """The call's arguments as that method wants them: one by one, or as the tile's ``operands``."""
    if tile.operands is None or not takes(tile, method, leading + 1):
        return args
    return [tile.operands(*args)]


def invoke(tile: DeviceFunction, method: str, leading: Sequence[Any], args: Sequence[Any]) -> Any:
    return getattr(tile, method)(*leading, *arguments_for(tile, method, len(leading), args))
