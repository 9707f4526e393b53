"""What the built-in tiles share on the host: checks of shapes, dtypes and grids, and regions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from etc_cute.errors import GraphError
from etc_cute.graph import Size, Tensor

FLOATS = (torch.bfloat16, torch.float16, torch.float32)
OPERAND_DTYPES = (torch.bfloat16, torch.float16)
INDEX_DTYPES = (torch.int32, torch.int64)
# A call's grid, and a task's place in it, as `check`, `reads` and `writes` get them.
Grid = tuple[Any, ...]
Coord = tuple[Size, ...]
# A tensor of the graph, or a slice of one.
Region = Any


def expect(tensor: Any, shape: Sequence[Any], dtypes: torch.dtype | Sequence[torch.dtype]) -> None:
    """A size of None matches any."""
    allowed = [dtypes] if isinstance(dtypes, torch.dtype) else list(dtypes)
    wanted = "[" + ", ".join("*" if size is None else str(size) for size in shape) + "]"
    if not isinstance(tensor, Tensor):
        raise GraphError(f"expected a tensor of shape {wanted}, got {tensor!r}")
    if len(tensor.shape) != len(shape) or any(
        b is not None and a != b for a, b in zip(tensor.shape, shape, strict=True)
    ):
        raise GraphError(f"{tensor} must have shape {wanted}")
    if tensor.dtype not in allowed:
        raise GraphError(f"{tensor} must have dtype {' or '.join(map(str, allowed))}")


def expect_fixed(tensor: Any, axis: int, multiple: int = 1) -> int:
    size = tensor.shape[axis]
    if not isinstance(size, int) or size < 1 or size % multiple:
        kind = "fixed and positive" if multiple == 1 else f"a fixed, positive multiple of {multiple}"
        raise GraphError(f"{tensor}: the size {size} must be {kind}")
    return size


def expect_grid(grid: tuple[Any, ...], wanted: tuple[Any, ...]) -> None:
    if grid != wanted:
        raise GraphError(f"the grid must be {wanted}, not {grid}")


def block_of(index: Any, size: Any) -> slice:
    """The ``index``-th block of ``size``, for a region."""
    return slice(index * size, index * size + size)


def expect_matrices(op: str, *tensors: Any) -> None:
    for tensor in tensors:
        if not isinstance(tensor, Tensor) or tensor.ndim != 2:
            got = tensor if isinstance(tensor, Tensor) else f"a {type(tensor).__module__}.{type(tensor).__name__}"
            raise GraphError(f"{op} takes two-dimensional tensors of the graph, got {got}")
