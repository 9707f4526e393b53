"""The MoE kernels as torch ops. Weights are arguments, so a compiled graph sees them and serves any layer."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.integrations.pytorch.library import check_devices, define_forward_only, with_shortcut
from etc_cute.models.arguments import launchable
from etc_cute.models.moe_graph import experts_graph, layer_graph
from etc_cute.models.moe_runner import Runner, Settings, runner_named

Tensor = torch.Tensor
# Of `_lasting_runner`.
SETTINGS = 7


def _layer(
    x: Tensor, router: Tensor, gate_up: Tensor, down: Tensor, top_k: int, renormalize: bool, name: str
) -> Tensor:
    runner = runner_named(name)
    _check_count(x, runner)
    x = launchable(x)
    y = torch.empty_like(x)
    runner.binding(layer_graph, (gate_up, down, router), top_k, renormalize).launch(x=x, y=y)
    return y


def _layer_experts(x: Tensor, gate_up: Tensor, down: Tensor, weights: Tensor, ids: Tensor, name: str) -> Tensor:
    runner = runner_named(name)
    _check_count(x, runner)
    return _experts(runner, x, gate_up, down, weights, ids)


def _fused_experts(x: Tensor, w1: Tensor, w2: Tensor, weights: Tensor, ids: Tensor, *settings: Any) -> Tensor:
    """The dispatcher leaves the expert map out where it is None."""
    return _experts(_lasting_runner(*settings[:SETTINGS]), x, w1, w2, weights, ids, *settings[SETTINGS:])


@functools.cache
def _lasting_runner(
    device: str | None,
    scheduler: str,
    max_tokens: int,
    sms: int | None,
    deadline: float | None,
    check: bool,
    seed: int | None,
) -> Runner:
    """No layer owns it. Its memory goes with the weights that it was called with."""
    options = {"sms": sms, "deadline": deadline, "check": check, "seed": seed}
    settings = Settings("fused_experts", max_tokens, scheduler, device, False, options)
    return Runner(settings, "fused_experts", ("w1", "w2"))


def _experts(
    runner: Runner,
    x: Tensor,
    gate_up: Tensor,
    down: Tensor,
    weights: Tensor,
    ids: Tensor,
    expert_map: Tensor | None = None,
) -> Tensor:
    variant: tuple[Any, ...] = (ids.dtype, weights.dtype)
    mapping = {}
    if expert_map is not None:
        variant, mapping = (*variant, len(expert_map), expert_map.dtype), {"expert_map": launchable(expert_map)}
    binding = runner.binding(experts_graph, (gate_up, down), ids.shape[-1], *variant)
    most, whole = runner.settings.max_tokens, (x, ids, weights, x.new_empty(x.shape))
    parts = [whole] if x.shape[0] <= most else zip(*(tensor.split(most) for tensor in whole), strict=True)
    for rows, chosen, shares, y in parts:
        binding.launch(x=launchable(rows), topk_ids=launchable(chosen), topk_weights=launchable(shares), y=y, **mapping)
    return whole[-1]


def _check_count(x: Tensor, runner: Runner) -> None:
    """Here, where it puts no bound on a compiled graph's dynamic size."""
    if x.shape[0] > (most := runner.settings.max_tokens):
        raise ArgumentError(f"x has {x.shape[0]} tokens, but the layer was made with max_tokens={most}")


def _like_x(x: Tensor, *others: Any) -> Tensor:
    check_devices([x, *(other for other in others if isinstance(other, Tensor))])
    return x.new_empty(x.shape)


def _define(name: str, parameters: str, run: Callable[..., Tensor]) -> Callable[..., Tensor]:
    return with_shortcut(define_forward_only(f"{name}({parameters}) -> Tensor", run, _like_x), run)


# In each, x is [tokens, H] and topk_* are [tokens, top_k].
moe_layer = _define(
    "moe_layer", "Tensor x, Tensor router, Tensor gate_up, Tensor down, int top_k, bool renormalize, str runner", _layer
)
moe_layer_experts = _define(
    "moe_layer_experts",
    "Tensor x, Tensor gate_up, Tensor down, Tensor topk_weights, Tensor topk_ids, str runner",
    _layer_experts,
)
fused_experts = _define(
    "fused_experts",
    "Tensor x, Tensor w1, Tensor w2, Tensor topk_weights, Tensor topk_ids, "
    "str? device, str scheduler, int max_tokens, int? sms, float? deadline, bool check, int? seed, "
    "Tensor? expert_map=None",
    _fused_experts,
)
