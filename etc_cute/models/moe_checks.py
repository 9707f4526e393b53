"""What the MoE kernels accept."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import torch

from etc_cute.errors import ArgumentError, check_count
from etc_cute.graph import PackedWeight, QuantizedWeight, pack
from etc_cute.graph.packed import PARTS
from etc_cute.graph.tensors import INDEX_DTYPES, MAX_SEGMENTS, format_shape
from etc_cute.models.arguments import check_tensor
from etc_cute.models.moe_form import PLAIN, Form
from etc_cute.models.moe_graph import MoEShape
from etc_cute.ops.activations import is_gated
from etc_cute.ops.checks import FLOATS, OPERAND_DTYPES
from etc_cute.ops.limits import MAX_TOP_K, VECTOR
from etc_cute.ops.routers import check_router

MAX_TOKENS = 2**20
QUANTIZED = (QuantizedWeight, PackedWeight)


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


def read_shape(
    weights: Mapping[str, Any], top_k: int, max_tokens: int, form: Form = PLAIN, dtype: torch.dtype | None = None
) -> MoEShape:
    """``weights`` are gate_up and down, under the caller's names for them, and then any others.

    ``dtype`` is the tokens', which quantised experts with no router do not show.
    """
    first, second, *others = weights
    halves = 1 + is_gated(form.activation)
    experts, hidden, intermediate = _read_mlp(weights, first, second, halves, ("experts",))
    dtype = _read_dtype(weights[first], weights.get("router"), dtype)
    wanted: dict[str, tuple[tuple[int, ...], tuple[torch.dtype, ...]]] = {
        f"{first}_bias": ((experts, halves * intermediate), FLOATS),
        f"{second}_bias": ((experts, hidden), FLOATS),
        "router_bias": ((experts,), FLOATS),
        "choice_bias": ((experts,), FLOATS),
        "shared_gate": ((1, hidden), (dtype,)),
    }
    if "shared_down" in weights:
        halves = 1 + is_gated(form.shared_activation)
        _, width = _read_mlp(weights, "shared_gate_up", "shared_down", halves, ())
        _check_width("shared expert's", width)
        wanted["shared_gate_up"] = (halves * width, hidden), (dtype,)
        wanted["shared_down"] = (hidden, width), (dtype,)
    for name in others:
        shape, dtypes = wanted.get(name, ((form.router_terms * experts, hidden), (dtype, torch.float32)))
        _check_weight(name, weights[name], dtypes, may_be_quantized=name in ("shared_gate_up", "shared_down"))
        _check_fit(name, weights[name], shape, first, weights[first])
    result = MoEShape(hidden, intermediate, experts, top_k, dtype, max_tokens, form)
    routes = any(name not in wanted for name in others)
    check_shape(result, routes)
    if routes:
        check_router(form.routing, experts, top_k, "choice_bias" in weights)
    return result


def format_of(weight: Any) -> str | None:
    return weight.format if isinstance(weight, QUANTIZED) else None


def _read_dtype(gate_up: Any, router: Any, given: torch.dtype | None) -> torch.dtype:
    if isinstance(gate_up, torch.Tensor):
        return gate_up.dtype
    if isinstance(router, torch.Tensor) and router.dtype in OPERAND_DTYPES:
        return router.dtype
    return given or torch.bfloat16


def _read_mlp(weights: Mapping[str, Any], first: str, second: str, halves: int, batch: tuple[str, ...]) -> list[int]:
    """The sizes of ``batch``, the hidden size and the width."""
    gate_up, down = weights[first], weights[second]
    _check_weight(first, gate_up, OPERAND_DTYPES, may_be_quantized=True)
    if gate_up.ndim != len(batch) + 2 or gate_up.shape[-2] % halves:
        wanted = format_shape((*batch, "2 × intermediate" if halves == 2 else "intermediate", "hidden"))
        raise ArgumentError(f"{first} has shape {format_shape(tuple(gate_up.shape))}, not {wanted}")
    if isinstance(down, (torch.Tensor, *QUANTIZED)) and format_of(gate_up) != format_of(down):
        formats = [format_of(each) or "not quantised" for each in (gate_up, down)]
        raise ArgumentError(f"{first} is {formats[0]} and {second} is {formats[1]}, but they must have one format")
    _check_weight(second, down, (getattr(gate_up, "dtype", OPERAND_DTYPES[0]),), may_be_quantized=True)
    sizes = [*gate_up.shape[:-2], gate_up.shape[-1], gate_up.shape[-2] // halves]
    _check_fit(second, down, tuple(sizes), first, gate_up)
    for weight, used in ((gate_up, halves), (down, 1)):
        if isinstance(weight, PackedWeight):
            pack(weight, used)
    return sizes


def _check_weight(name: str, weight: Any, dtypes: tuple[torch.dtype, ...], may_be_quantized: bool) -> None:
    if not (may_be_quantized and isinstance(weight, QUANTIZED)):
        check_tensor(name, weight, dtypes)
        return
    for part in ("data", "scale", "global_scale") if isinstance(weight, QuantizedWeight) else PARTS:
        if (value := getattr(weight, part)) is not None:
            check_tensor(f"the {part} of {name}", value, (value.dtype,))


def _check_fit(name: str, weight: Any, shape: tuple[int, ...], other_name: str, other: Any) -> None:
    if weight.shape != shape:
        raise ArgumentError(
            f"{name} has shape {format_shape(tuple(weight.shape))}, but {other_name} "
            f"{format_shape(tuple(other.shape))} calls for {format_shape(shape)}"
        )


def _check_width(name: str, size: int) -> None:
    if size == 0 or size % VECTOR:
        raise ArgumentError(f"the {name} size, {size}, must be a positive multiple of {VECTOR} (16 bytes, for TMA)")


def check_shape(shape: MoEShape, routes: bool = True) -> None:
    """Only a router needs as many experts as choices. A caller's ids may name other GPUs' experts, or none."""
    _check_width("hidden", shape.hidden)
    _check_width("intermediate", shape.intermediate)
    check_count("the number of experts", shape.experts, MAX_SEGMENTS)
    check_count("top_k", shape.top_k, min(shape.experts, MAX_TOP_K) if routes else MAX_TOP_K)
    check_count("max_tokens", shape.max_tokens, MAX_TOKENS)
