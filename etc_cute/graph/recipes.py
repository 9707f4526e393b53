"""How the parts of a quantised weight are laid out for the hardware. Saved kernels name these functions."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch.nn import functional

from etc_cute.abi import WARP_SIZE
from etc_cute.graph.function import UNPACKING_ALIGNMENT

# An MMA has 128 rows of weights, and finds four scales of each in one word.
TILE_ROWS, WORD_BYTES = 128, 4


def padded_bytes(data: torch.Tensor, multiple: int) -> torch.Tensor:
    """Rows of a ``multiple`` of bytes: the same memory if they are that already, and aligned."""
    data = data.view(torch.uint8)
    if data.shape[-1] % multiple:
        return functional.pad(data, (0, -data.shape[-1] % multiple)).contiguous()
    in_place = data.is_contiguous() and data.data_ptr() % min(multiple, UNPACKING_ALIGNMENT) == 0
    return data if in_place else data.clone(memory_format=torch.contiguous_format)


def scale_tiles(scale: torch.Tensor, halves: int, multiple: int) -> torch.Tensor:
    """int32 ``[matrices × blocks of rows, a multiple of words, 128]``, each 128 in the order of ``tcgen05.cp``.

    With two ``halves``, a block has 64 rows from each half of the matrix.
    """
    rows, height = scale.shape[-2] // halves, TILE_ROWS // halves
    scale = scale.view(torch.uint8).reshape(math.prod(scale.shape[:-2]), halves, rows, scale.shape[-1])
    padded = functional.pad(scale, (0, -scale.shape[-1] % (multiple * WORD_BYTES), 0, -rows % height))
    words = padded.shape[-1] // WORD_BYTES
    # (matrix, half, block, warp, lane, word, byte)
    cut = padded.reshape(len(scale), halves, -1, height // WARP_SIZE, WARP_SIZE, words, WORD_BYTES)
    return cut.permute(0, 2, 5, 4, 1, 3, 6).reshape(-1, words, TILE_ROWS * WORD_BYTES).contiguous().view(torch.int32)


def float_factors(scale: torch.Tensor, *shape: int) -> torch.Tensor:
    """fp32 ``[matrices, rows, columns]``, from what broadcasts to ``shape``."""
    return (
        scale.expand(shape).reshape(-1, *shape[-2:]).to(torch.float32, copy=True, memory_format=torch.contiguous_format)
    )


RECIPES: dict[str, Callable[..., torch.Tensor]] = {
    recipe.__name__: recipe for recipe in (padded_bytes, scale_tiles, float_factors)
}
