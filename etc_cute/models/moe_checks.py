"""What the MoE kernels accept."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch

from etc_cute.errors import ArgumentError, check_count
from etc_cute.graph.tensors import INDEX_DTYPES, MAX_SEGMENTS, format_shape
from etc_cute.models.arguments import check_tensor
from etc_cute.models.moe_graph import MoEShape
from etc_cute.ops.checks import FLOATS, OPERAND_DTYPES
from etc_cute.ops.limits import MAX_TOP_K, VECTOR

MAX_TOKENS = 2**20


def check_tokens(name: str, x: Any, hidden: int, dtype: torch.dtype) -> None:
    check_tensor(name, x, (dtype,))
    if x.ndim == 0 or x.shape[-1] != hidden:
        raise ArgumentError(f"{name} has shape {format_shape(tuple(x.shape))}, but its last size must be {hidden}")


def check_routing(x: torch.Tensor, topk_ids: Any, topk_weights: Any, top_k: int) -> None:
    like_x, flat = (*x.shape[:-1], top_k), (math.prod(x.shape[:-1]), top_k)
    for name, value, dtypes in (("topk_ids", topk_ids, INDEX_DTYPES), ("topk_weights", topk_weights, FLOATS)):
        check_tensor(name, value, dtypes)
        if value.shape != like_x and value.shape != flat:
            raise ArgumentError(f"{name} has shape {format_shape(tuple(value.shape))}, not {format_shape(like_x)}")


def read_shape(weights: Mapping[str, Any], top_k: int, max_tokens: int) -> MoEShape:
    """``weights`` are gate_up, down and perhaps the router, in that order, under the caller's names for them."""
    (first, gate_up), *others = weights.items()
    check_tensor(first, gate_up, OPERAND_DTYPES)
    if gate_up.ndim != 3 or gate_up.shape[1] % 2:
        raise ArgumentError(
            f"{first} has shape {format_shape(tuple(gate_up.shape))}, not [experts, 2 × intermediate, hidden]"
        )
    experts, intermediate, hidden = gate_up.shape[0], gate_up.shape[1] // 2, gate_up.shape[2]
    for (name, value), shape in zip(others, ((experts, hidden, intermediate), (experts, hidden)), strict=False):
        check_tensor(name, value, (gate_up.dtype,))
        if value.shape != shape:
            raise ArgumentError(
                f"{name} has shape {format_shape(tuple(value.shape))}, but {first} "
                f"{format_shape(tuple(gate_up.shape))} calls for {format_shape(shape)}"
            )
    result = MoEShape(hidden, intermediate, experts, top_k, gate_up.dtype, max_tokens)
    check_shape(result, routes=len(weights) > 2)
    return result


def check_shape(shape: MoEShape, routes: bool = True) -> None:
    """Only a router needs as many experts as choices. A caller's ids may name other GPUs' experts, or none."""
    for name, size in (("hidden", shape.hidden), ("intermediate", shape.intermediate)):
        if size == 0 or size % VECTOR:
            raise ArgumentError(f"the {name} size, {size}, must be a positive multiple of {VECTOR} (16 bytes, for TMA)")
    check_count("the number of experts", shape.experts, MAX_SEGMENTS)
    check_count("top_k", shape.top_k, min(shape.experts, MAX_TOP_K) if routes else MAX_TOP_K)
    check_count("max_tokens", shape.max_tokens, MAX_TOKENS)
