"""Sizes and allocates the paged cache of keys and values."""

from __future__ import annotations

import math
import sys

import torch

from etc_cute.checkpoints.config import Architecture
from etc_cute.errors import ArgumentError, DeviceError, check_count
from etc_cute.models.decoder.capacity import MAX_PAGES, PAGE, Capacity, pages_for

# Of the GPU's memory that the weights and the workspace leave. The rest is for logits and for the caller.
GPU_SHARE = 0.9
SIMULATOR_BYTES = 2**30
GIB = 2**30


def page_shape(model: Architecture) -> tuple[int, ...]:
    """Of one layer: each head's keys, then its values."""
    return model.kv_heads, 2, PAGE, model.head_size


def count_pages(
    model: Architecture,
    capacity: Capacity,
    tokens: int | None,
    device: torch.device,
    other_bytes: int,
    memory_bytes: int | None = None,
) -> int:
    """For ``tokens``, or what ``other_bytes`` leave of ``memory_bytes``, or else for a full batch if that fits.

    ``other_bytes`` are yet to be allocated.
    """
    if tokens is not None:
        check_count("cache_tokens", tokens, MAX_PAGES * PAGE)
    page_bytes = model.layers * math.prod(page_shape(model)) * model.dtype.itemsize
    if memory_bytes is not None:
        tokens = _tokens_within(memory_bytes, other_bytes, page_bytes, tokens)
    full = capacity.max_batch * pages_for(capacity.max_context)
    if device.type != "cuda":
        return pages_for(tokens) if tokens else max(min(full, SIMULATOR_BYTES // page_bytes), 1)
    reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + reusable
    pages = pages_for(tokens) if tokens else max(min(full, int(GPU_SHARE * (free - other_bytes)) // page_bytes), 1)
    if other_bytes + pages * page_bytes > free:
        raise DeviceError(
            f"The weights and the workspace take {other_bytes / GIB:.1f} GiB and a cache of {pages * PAGE} tokens "
            f"{pages * page_bytes / GIB:.1f} GiB, but the GPU has {free / GIB:.1f} GiB free."
        )
    return pages


def _tokens_within(memory_bytes: int, other_bytes: int, page_bytes: int, tokens: int | None) -> int:
    room = (check_count("memory_bytes", memory_bytes, sys.maxsize) - other_bytes) // page_bytes
    if room < (least := pages_for(tokens or 1)):
        raise ArgumentError(
            f"The weights and the workspace take {other_bytes:,} bytes and a cache of {least * PAGE} tokens "
            f"{least * page_bytes:,}, but memory_bytes is {memory_bytes:,}."
        )
    return tokens or min(room, MAX_PAGES) * PAGE


def allocate_cache(model: Architecture, pages: int, device: torch.device) -> dict[str, torch.Tensor]:
    shape = (pages, *page_shape(model))
    return {f"{layer}.kv": torch.empty(shape, dtype=model.dtype, device=device) for layer in range(model.layers)}
