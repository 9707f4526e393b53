"""The MoE kernels as torch ops. Weights are arguments, so a compiled graph sees them and serves any layer."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.integrations.pytorch.library import check_devices, define_forward_only, with_shortcut
from etc_cute.integrations.pytorch.moe_weights import gate_first, pack_once
from etc_cute.models.arguments import launchable
from etc_cute.models.moe_form import OF_BLOCK, OF_EXPERTS, PLAIN, WEIGHTS, Form
from etc_cute.models.moe_graph import experts_graph, layer_graph
from etc_cute.models.moe_runner import Runner, Settings, runner_named
from etc_cute.ops.activations import Activation

Tensor = torch.Tensor
# Of `_lasting_runner`.
SETTINGS = 7


def _layer(
    x: Tensor, router: Tensor, gate_up: Tensor, down: Tensor, top_k: int, renormalize: bool, name: str, *others: Any
) -> Tensor:
    """Here and below, the dispatcher leaves out the last arguments where they have their defaults."""
    runner = runner_named(name)
    _check_count(x, runner)
    x = launchable(x)
    y = torch.empty_like(x)
    weights = _given(gate_up, down, *others[: len(OF_EXPERTS)], router, *others[len(OF_EXPERTS) :])
    runner.binding(layer_graph, weights, top_k, renormalize).launch(x=x, y=y)
    return y


def _layer_experts(
    x: Tensor, gate_up: Tensor, down: Tensor, weights: Tensor, ids: Tensor, name: str, *others: Any
) -> Tensor:
    runner = runner_named(name)
    _check_count(x, runner)
    return _experts(runner, x, _given(gate_up, down, *others), weights, ids)


def _fused_experts(x: Tensor, w1: Tensor, w2: Tensor, weights: Tensor, ids: Tensor, *rest: Any) -> Tensor:
    if len(rest) <= SETTINGS + 1:
        return _experts(_lasting_runner(*rest[:SETTINGS]), x, (w1, w2), weights, ids, *rest[SETTINGS:])
    form, tensors = _read_experts(w1, w2, *rest[SETTINGS + 1 :])
    return _experts(_lasting_runner(*rest[:SETTINGS], form), x, tensors, weights, ids, rest[SETTINGS])


def _read_experts(
    w1: Tensor,
    w2: Tensor,
    activation: str | None,
    w1_bias: Tensor | None = None,
    w2_bias: Tensor | None = None,
    format: str | None = None,
    w1_packed: bool = False,
    w1_scales: Tensor | None = None,
    w1_factors: Tensor | None = None,
    w2_packed: bool = False,
    w2_scales: Tensor | None = None,
    w2_factors: Tensor | None = None,
) -> tuple[Form, list[Tensor]]:
    function, is_interleaved = _read_activation(activation or "silu")
    if is_interleaved:
        w1, w1_bias = gate_first(w1), None if w1_bias is None else gate_first(w1_bias)
    first, second = [w1, w1_scales, w1_factors], [w2, w2_scales, w2_factors]
    if format is not None:
        first = first if w1_packed else pack_once(format, 1 + function.gated, *first)
        second = second if w2_packed else pack_once(format, 1, *second)
    tensors = first[0], second[0], *first[1:], *second[1:], w1_bias, w2_bias
    names = Form.order(dict(zip((*WEIGHTS[:2], *OF_EXPERTS), tensors, strict=True)))
    return Form(names, format, function), _given(*tensors)


@functools.cache
def _read_activation(text: str) -> tuple[Activation, bool]:
    """The one that follows any reordering, and whether that is needed."""
    activation = Activation.from_text(text)
    return replace(
        activation, name="swigluoai_uninterleave"
    ) if activation.interleaved else activation, activation.interleaved


def _given(*tensors: Tensor | None) -> list[Tensor]:
    return [tensor for tensor in tensors if tensor is not None]


@functools.cache
def _lasting_runner(
    device: str | None,
    scheduler: str,
    max_tokens: int,
    sms: int | None,
    deadline: float | None,
    check: bool,
    seed: int | None,
    form: Form = PLAIN,
) -> Runner:
    """No layer owns it. Its memory goes with the weights that it was called with."""
    options = {"sms": sms, "deadline": deadline, "check": check, "seed": seed}
    settings = Settings("fused_experts", max_tokens, scheduler, device, False, options, form)
    return Runner(settings, "fused_experts", ("w1", "w2"))


def _experts(
    runner: Runner, x: Tensor, tensors: Sequence[Tensor], weights: Tensor, ids: Tensor, expert_map: Tensor | None = None
) -> Tensor:
    variant: tuple[Any, ...] = (ids.dtype, weights.dtype)
    mapping = {}
    if expert_map is not None:
        variant, mapping = (*variant, len(expert_map), expert_map.dtype), {"expert_map": launchable(expert_map)}
    binding = runner.binding(experts_graph, tensors, ids.shape[-1], *variant, dtype=x.dtype)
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


def attribute_for(name: str) -> str:
    """A graph's name for a tensor, as a module or an op can have it."""
    return name.replace(".", "_")


def _optional(*names: str) -> str:
    return ", ".join(f"Tensor? {attribute_for(name)}=None" for name in names)


# In each, x is [tokens, H] and topk_* are [tokens, top_k].
moe_layer = _define(
    "moe_layer",
    "Tensor x, Tensor router, Tensor gate_up, Tensor down, int top_k, bool renormalize, str runner, "
    + _optional(*OF_EXPERTS, *OF_BLOCK),
    _layer,
)
moe_layer_experts = _define(
    "moe_layer_experts",
    "Tensor x, Tensor gate_up, Tensor down, Tensor topk_weights, Tensor topk_ids, str runner, "
    + _optional(*OF_EXPERTS),
    _layer_experts,
)
# With a format, a weight's scales and factors are a `PackedWeight`'s, or else a `QuantizedWeight`'s two scales.
fused_experts = _define(
    "fused_experts",
    "Tensor x, Tensor w1, Tensor w2, Tensor topk_weights, Tensor topk_ids, "
    "str? device, str scheduler, int max_tokens, int? sms, float? deadline, bool check, int? seed, "
    f"Tensor? expert_map=None, str? activation=None, {_optional('w1_bias', 'w2_bias')}, str? format=None, "
    + ", ".join(f"bool {w}_packed=False, {_optional(f'{w}_scales', f'{w}_factors')}" for w in ("w1", "w2")),
    _fused_experts,
)
