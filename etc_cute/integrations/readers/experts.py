"""Reads a module that has Transformers' experts interface."""

from __future__ import annotations

import weakref
from typing import Any

import torch
from torch import nn

from etc_cute.errors import ModelError
from etc_cute.graph.tensors import dtype_name
from etc_cute.integrations.readers.activations import numbers_of, recognise
from etc_cute.ops.activations import Activation
from etc_cute.ops.checks import OPERAND_DTYPES

# For each experts module: all that its gate was seen to depend on, and what it was recognised as.
_recognised: weakref.WeakKeyDictionary[nn.Module, tuple[Any, Activation | None]] = weakref.WeakKeyDictionary()


def read_weights(experts: Any) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor | None, torch.Tensor | None]:
    """Both projections as ``[E, N, K]``, and their biases."""
    if getattr(experts, "has_post_expert_norm", False):
        raise _unimplemented(experts, "a norm after each expert (has_post_expert_norm=True)")
    if (dtype := experts.down_proj.dtype) not in OPERAND_DTYPES:
        raise _unimplemented(experts, f"{dtype_name(dtype)} weights (only bfloat16 and float16)")
    first = "gate_up_proj" if experts.has_gate else "up_proj"
    w1, w2 = getattr(experts, first), experts.down_proj
    biases = (getattr(experts, f"{first}_bias"), experts.down_proj_bias) if experts.has_bias else (None, None)
    return (w1.mT, w2.mT, *biases) if experts.is_transposed else (w1, w2, *biases)


def read_activation(experts: Any) -> Activation:
    """What the module's own gate computes, whatever it is called."""
    function, own = experts._apply_gate if experts.has_gate else experts.act_fn, getattr(experts, "act_fn", None)
    # Not the bound method, which would keep the module alive.
    facts = getattr(function, "__func__", function), own, numbers_of(experts)
    if (known := _recognised.get(experts)) is None or known[0] != facts:
        width = read_weights(experts)[1].shape[-1]
        found = None if has_weights(own) else recognise(function, width, experts.has_gate, facts[-1])
        known = _recognised[experts] = facts, found
    if known[1] is None:
        is_plain = not experts.has_gate or getattr(function, "__name__", "") == "_default_apply_gate"
        what = f"the activation {name_of(own)}" if is_plain else "a gate of its own (_apply_gate)"
        raise _unimplemented(experts, f"{what}, which agrees with none of ours")
    if not experts.is_concatenated and not known[1].interleaved:
        raise _unimplemented(experts, f"interleaved gate and up rows (is_concatenated=False) with {known[1].name}")
    return known[1]


def has_weights(activation: Any) -> bool:
    """One that learns may agree with ours now, and not once its weights are loaded."""
    return isinstance(activation, nn.Module) and bool(activation.state_dict())


def name_of(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


def _unimplemented(experts: Any, what: str) -> ModelError:
    return ModelError(f"{type(experts).__name__} needs what etc-cute does not implement: {what}")
