"""The experts of an MoE layer as a function, in the form that serving engines call."""

from __future__ import annotations

from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.graph import PackedWeight, QuantizedWeight
from etc_cute.graph.tensors import INDEX_DTYPES, format_shape
from etc_cute.integrations.pytorch import moe_ops
from etc_cute.integrations.pytorch.moe_weights import parts_of
from etc_cute.models.arguments import autocast, check_tensor
from etc_cute.models.moe_checks import check_routing, check_tokens, format_of, read_shape
from etc_cute.models.moe_form import Form
from etc_cute.ops.activations import INTERLEAVED, SILU, Activation
from etc_cute.ops.checks import OPERAND_DTYPES

Weight = torch.Tensor | QuantizedWeight | PackedWeight
# vLLM's further keywords, each with the one value that asks for nothing more than we do.
_NEUTRAL = {
    "apply_router_weight_on_input": False,
    "quant_config": None,
    **dict.fromkeys(("use_fp8_w8a8", "use_int8_w8a8", "use_int8_w8a16", "use_int4_w4a16", "per_channel_quant"), False),
    **dict.fromkeys(("w1_scale", "w2_scale", "w1_zp", "w2_zp", "a1_scale", "a2_scale", "block_shape")),
}


def fused_experts(
    hidden_states: torch.Tensor,
    w1: Weight,
    w2: Weight,
    topk_weights: torch.Tensor,
    topk_ids: torch.Tensor,
    *,
    activation: Any = "silu",
    w1_bias: torch.Tensor | None = None,
    w2_bias: torch.Tensor | None = None,
    inplace: bool = False,
    global_num_experts: int = -1,
    expert_map: torch.Tensor | None = None,
    device: str | torch.device | None = None,
    scheduler: str = "balanced",
    max_tokens: int = 4096,
    sms: int | None = None,
    deadline: float | None = None,
    check: bool = False,
    seed: int | None = None,
    **others: Any,
) -> torch.Tensor:
    """Each token's weighted sum of its experts, with vLLM's argument order and layout.

    ``hidden_states`` is ``[..., H]``, ``w1 [E, 2I, H]`` with the gate's rows first, ``w2 [E, H, I]``, and ``topk_*``
    ``[..., top_k]``. An id that names no expert adds nothing. With ``expert_map``, ids count through all
    ``global_num_experts``, and the map gives each one's place in ``w1``, or -1. Each ``max_tokens`` tokens are one
    launch. ``device`` is by default the weights' GPU; it and the last four are as in ``Kernel.on``.

    The weights may be quantised, both in one format. ``activation`` is a name of vLLM's, or an `Activation`. A bias
    has an entry for each row of its weight.
    """
    for name, value in others.items():
        _check_neutral(name, value)
    _check_kinds(scheduler, sms, deadline, seed)
    check_tensor("topk_ids", topk_ids, INDEX_DTYPES)
    top_k = topk_ids.shape[-1] if topk_ids.ndim else 0
    function, format = Activation.of(activation), format_of(w1)
    biases = {name: bias for name, bias in (("w1_bias", w1_bias), ("w2_bias", w2_bias)) if bias is not None}
    if format is not None and function.interleaved:
        raise ArgumentError(INTERLEAVED)
    # torch.compile cannot trace a default that is an Activation.
    form = Form(activation=function, shared_activation=function)
    dtype = None if format is None else _dtype_of(hidden_states)
    shape = read_shape({"w1": w1, "w2": w2, **biases}, top_k, max_tokens, form, dtype)
    _check_map(expert_map, global_num_experts, shape.experts)
    given, hidden_states = hidden_states, autocast(hidden_states, shape.dtype)
    check_tokens("hidden_states", hidden_states, shape.hidden, shape.dtype)
    if inplace:
        _check_writable(given)
    check_routing(hidden_states, topk_ids, topk_weights, top_k)

    x, weights, ids = (
        value if value.ndim == 2 else value.reshape(-1, value.shape[-1])
        for value in (hidden_states, topk_weights, topk_ids)
    )
    where = None if device is None or device == "cuda" else str(device)
    settings = where, scheduler, max_tokens, sms, deadline, bool(check), seed
    (data1, *scales1), (data2, *scales2) = parts_of(w1), parts_of(w2)
    more: tuple[Any, ...] = () if function.text == SILU.text and not biases else (function.text, w1_bias, w2_bias)
    if format is not None:
        packed1, packed2 = isinstance(w1, PackedWeight), isinstance(w2, PackedWeight)
        more = function.text, w1_bias, w2_bias, format, packed1, *scales1, packed2, *scales2
    y = moe_ops.fused_experts(x, data1, data2, weights, ids, *settings, expert_map, *more)
    if hidden_states.ndim != 2:
        y = y.view(hidden_states.shape)
    return given.copy_(y) if inplace else y


def _dtype_of(x: Any) -> torch.dtype:
    """With quantised weights it is the tokens' own, or else what autocast makes of them."""
    if isinstance(x, torch.Tensor) and x.dtype not in OPERAND_DTYPES:
        kind = "cuda" if x.is_cuda else "cpu"
        if torch.is_autocast_enabled(kind):
            return torch.get_autocast_dtype(kind)
    check_tensor("hidden_states", x, OPERAND_DTYPES)
    return x.dtype


def _check_map(expert_map: Any, global_experts: Any, local_experts: int) -> None:
    if expert_map is None:
        if global_experts not in (-1, local_experts):
            raise ArgumentError(
                f"global_num_experts is {global_experts}, but w1 has {local_experts} experts and there is no expert_map"
            )
        return
    check_tensor("expert_map", expert_map, INDEX_DTYPES)
    if expert_map.ndim != 1 or not len(expert_map) or global_experts not in (-1, len(expert_map)):
        wanted = "global_num_experts" if global_experts == -1 else f"global_num_experts={global_experts}"
        raise ArgumentError(f"expert_map has shape {format_shape(tuple(expert_map.shape))}, not [{wanted}]")


def _check_writable(x: torch.Tensor) -> None:
    if any(stride == 0 and size > 1 for size, stride in zip(x.shape, x.stride(), strict=True)):
        raise ArgumentError("inplace=True, but hidden_states is expanded, so its elements share memory")
    if x.requires_grad and torch.is_grad_enabled() and x.is_leaf:
        raise ArgumentError("inplace=True, but hidden_states is a leaf that requires a gradient")
    if not torch.compiler.is_compiling() and x.is_inference() and not torch.is_inference_mode_enabled():
        raise ArgumentError("inplace=True, but hidden_states was made under inference mode, and this call is not")


def _check_neutral(name: str, value: Any) -> None:
    if name not in _NEUTRAL:
        raise ArgumentError(f"fused_experts has no argument '{name}'")
    if type(value) is not type(_NEUTRAL[name]) or value != _NEUTRAL[name]:
        hint = "" if name == "apply_router_weight_on_input" else "; pass w1 and w2 as etc.QuantizedWeight"
        raise ArgumentError(f"fused_experts implements only {name}={_NEUTRAL[name]!r}{hint}")


def _check_kinds(scheduler: Any, sms: Any, deadline: Any, seed: Any) -> None:
    """What the op's schema cannot carry. Their values are checked when the kernel is bound."""
    if not isinstance(scheduler, str):
        raise ArgumentError(f"fused_experts takes a scheduler by name, not a {type(scheduler).__name__}")
    for name, value, kinds, noun in (
        ("sms", sms, (int,), "an integer"),
        ("seed", seed, (int,), "an integer"),
        ("deadline", deadline, (int, float), "a number"),
    ):
        if value is not None and not isinstance(value, kinds):
            raise ArgumentError(f"{name} must be {noun}, got {value!r}")
