"""What the built-in tiles share on the host: checks of shapes, dtypes and grids, and regions."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import torch

from etc_cute.errors import ArgumentError, GraphError, check_count
from etc_cute.graph import Size, Tensor
from etc_cute.ops.limits import MAX_GROUPS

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


def check_function(name: str, value: Any) -> None:
    """Kernels are looked up by the functions that they were traced with."""
    if not callable(value) or isinstance(value, type) or not isinstance(value, Hashable):
        raise ArgumentError(f"{name} must be a function, or an object that can be called and hashed, got {value!r}")


def group_size(experts: int, groups: int, kept: int, ranked_by: int) -> int:
    check_count("the number of groups kept", kept, check_count("the number of groups", groups, MAX_GROUPS))
    check_count("ranked_by", ranked_by, 2)
    if experts % groups or (kept < groups and experts // groups < ranked_by):
        raise ArgumentError(f"{experts} experts do not make {groups} equal groups of {ranked_by} or more")
    return experts // groups


def block_of(index: Any, size: Any) -> slice:
    """The ``index``-th block of ``size``, for a region."""
    return slice(index * size, index * size + size)


def expect_matrices(op: str, *tensors: Any) -> None:
    for tensor in tensors:
        if not isinstance(tensor, Tensor) or tensor.ndim != 2:
            got = tensor if isinstance(tensor, Tensor) else f"a {type(tensor).__module__}.{type(tensor).__name__}"
            raise GraphError(f"{op} takes two-dimensional tensors of the graph, got {got}")
