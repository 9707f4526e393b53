"""Reads an MoE block of Transformers into the arguments of `MoELayer`.

What a block does is in its code, so only the classes listed here are read, and only as Transformers makes them.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from etc_cute.errors import ArgumentError, ModelError
from etc_cute.integrations.readers.activations import numbers_of, recognise
from etc_cute.integrations.readers.experts import has_weights, name_of, read_activation, read_weights
from etc_cute.ops.activations import halves_apart
from etc_cute.ops.routers import SigmoidRouter, SoftmaxRouter

Arguments = dict[str, Any]


def _softmax(block: Any, router: Any) -> Arguments:
    return {"renormalize": router.norm_topk_prob}


def _renormalized(block: Any, router: Any) -> Arguments:
    return {}


def _gpt_oss(block: Any, router: Any) -> Arguments:
    return {"router_bias": router.bias}


def _minimax_m2(block: Any, router: Any) -> Arguments:
    return {"routing": SigmoidRouter(), "choice_bias": block.e_score_correction_bias}


def _deepseek_v3(block: Any, router: Any) -> Arguments:
    groups = {"groups": router.num_group, "top_groups": router.topk_group}
    routing = SigmoidRouter(renormalize=router.norm_topk_prob, factor=router.routed_scaling_factor, **groups)
    return {"routing": routing, "choice_bias": router.e_score_correction_bias}


def _deepseek_v2(block: Any, router: Any) -> Arguments:
    if router.topk_method not in ("greedy", "group_limited_greedy"):
        raise _refusal(block, f"its topk_method is {router.topk_method!r}")
    groups = {} if router.topk_method == "greedy" else {"groups": router.num_group, "top_groups": router.topk_group}
    return {"routing": SoftmaxRouter(renormalize=False, factor=router.routed_scaling_factor, **groups)}


_ROUTED, _SHARED, _GATED_SHARED = ("gate",), ("gate", "shared_experts"), ("gate", "shared_expert", "shared_expert_gate")
# A router's reader, the block's children beside its experts, and the classes whose code is that.
_FAMILIES: list[tuple[Callable[[Any, Any], Arguments], tuple[str, ...], str]] = [
    (_softmax, _ROUTED, "Qwen3MoeSparseMoeBlock Qwen3OmniMoeThinkerTextSparseMoeBlock MellumSparseMoeBlock"),
    (_softmax, _ROUTED, "OlmoeSparseMoeBlock FlexOlmoSparseMoeBlock"),
    (_softmax, _GATED_SHARED, "Qwen2MoeSparseMoeBlock Qwen3NextSparseMoeBlock Qwen3OmniMoeTalkerTextSparseMoeBlock"),
    (_softmax, _GATED_SHARED, "Qwen4ExpTextSparseMoeBlock Qwen4MoeTextSparseMoeBlock"),
    (_renormalized, _ROUTED, "MixtralSparseMoeBlock MiniMaxSparseMoeBlock Qwen3VLMoeTextSparseMoeBlock"),
    (_renormalized, ("router",), "GraniteMoeMoE GraniteMoeSWAMoE GraniteMoeHybridMoE GraniteMoeSharedMoE"),
    (_renormalized, _GATED_SHARED, "Qwen3_5MoeSparseMoeBlock"),
    (_gpt_oss, ("router",), "GptOssMLP"),
    (_minimax_m2, _ROUTED, "MiniMaxM2SparseMoeBlock"),
    (_deepseek_v3, _ROUTED, "MiMoV2FlashMoE"),
    (_deepseek_v3, _SHARED, "DeepseekV3MoE DeepseekV32MoE KimiLinearMoE Dots1MoE Dots3NoteTextMoE SolarOpenMoE"),
    (_deepseek_v3, _SHARED, "Glm4MoeMoE Glm4MoeLiteMoE Glm4vMoeTextMoE GlmMoeDsaMoE ExaoneMoeSparseMoEBlock"),
    (_deepseek_v3, _SHARED, "HYV4MoE HYV4VLMoE MiniCPM5MoeMoE"),
    (_deepseek_v2, _SHARED, "DeepseekV2Moe DeepseekOcr2TextMoe UnlimitedOcrTextMoe"),
]
BLOCKS = {name: (read, children) for read, children, names in _FAMILIES for name in names.split()}


def read_block(block: Any) -> Arguments:
    if not isinstance(block, nn.Module):
        raise ArgumentError(f"from_transformers takes a model's MoE block, not a {type(block).__name__}")
    if type(block).__name__ not in BLOCKS:
        raise _refusal(block, "it is none of the blocks that we know; register_experts serves most others' experts")
    read_router, children = BLOCKS[type(block).__name__]
    _check_unchanged(block, {"experts", *children})
    router, *shared = (getattr(block, name) for name in children)
    try:
        arguments = _read_experts(block.experts) | read_router(block, router) | _read_shared(block, *shared)
        return arguments | {"router": _narrowed(router.weight, arguments["down"].dtype), "top_k": router.top_k}
    except AttributeError as error:
        raise _refusal(block, f"this version of Transformers lays it out otherwise ({error})") from error


def _check_unchanged(block: nn.Module, children: set[str]) -> None:
    if (found := {name for name, _ in block.named_children()}) != children:
        raise _refusal(block, f"it holds {', '.join(sorted(found))}, not {', '.join(sorted(children))}")
    if getattr(block.get_submodule("experts"), "_is_expert_parallel", False):
        raise _refusal(block, "its experts are spread over several GPUs")
    if block.training and getattr(block, "jitter_noise", 0.0) > 0:
        raise _refusal(block, "in training it adds noise to its input; call eval() first")
    home = type(block).__module__
    for name, module in block.named_modules():
        kind, where = type(module), name or "it"
        # An activation is judged by what it computes.
        is_own = kind is nn.Linear or (kind.__module__ == home and home.startswith("transformers.models."))
        if not is_own and "act_fn" not in name.split("."):
            raise _refusal(block, f"{where} is a {kind.__module__}.{kind.__name__}")
        if kind is nn.Linear and module.bias is not None:
            raise _refusal(block, f"{where} has a bias")
        # Transformers' own hooks only record outputs, and accelerate's only move tensors.
        hooks = (*module._forward_hooks.values(), *module._forward_pre_hooks.values())
        is_hooked = any(not str(getattr(hook, "__module__", "")).startswith("transformers.") for hook in hooks)
        if is_hooked or ("forward" in vars(module) and not hasattr(module, "_hf_hook")):
            raise _refusal(block, f"{where} has a hook, or a forward method of its own")


def _read_experts(experts: Any) -> Arguments:
    (gate_up, down, gate_up_bias, down_bias), activation = read_weights(experts), read_activation(experts)
    if activation.interleaved:
        activation = replace(activation, name="swigluoai_uninterleave")
        gate_up = halves_apart(gate_up.detach()).flatten(1, 2)
        gate_up_bias = None if gate_up_bias is None else halves_apart(gate_up_bias.detach()).flatten(1, 2)
    weights = {"gate_up": gate_up, "down": down, "gate_up_bias": gate_up_bias, "down_bias": down_bias}
    return weights | {"activation": activation}


def _read_shared(block: Any, mlp: Any = None, gate: Any = None) -> Arguments:
    if mlp is None or not (width := mlp.down_proj.in_features):
        return {}
    function = functools.partial(_gate_with, mlp.act_fn)
    if has_weights(mlp.act_fn) or (activation := recognise(function, width, True, numbers_of(mlp))) is None:
        raise _refusal(block, f"its shared expert's activation {name_of(mlp.act_fn)} agrees with none of ours")
    gate_up = torch.cat([mlp.gate_proj.weight.detach(), mlp.up_proj.weight.detach()])
    return {"shared": (gate_up, mlp.down_proj.weight, gate and gate.weight), "shared_activation": activation}


def _gate_with(activation: Callable[[torch.Tensor], torch.Tensor], projected: torch.Tensor) -> torch.Tensor:
    gate, up = projected.chunk(2, -1)
    return activation(gate) * up


def _narrowed(router: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    """An fp32 router has mostly been read from 16 bits, and then takes half the time as that."""
    if router.dtype != torch.float32 or router.is_meta:
        return router
    rounded = router.detach().to(dtype)
    return rounded if torch.equal(rounded.float(), router) else router


def _refusal(block: Any, reason: str) -> ModelError:
    return ModelError(f"MoELayer cannot stand in for this {type(block).__name__}: {reason}")
