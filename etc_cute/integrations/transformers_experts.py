"""Our experts as an ``experts_implementation`` of Transformers."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from etc_cute.errors import ArgumentError, ModelError
from etc_cute.graph.tensors import dtype_name
from etc_cute.integrations.experts import fused_experts
from etc_cute.ops.checks import OPERAND_DTYPES

OPTIONS = ("device", "scheduler", "max_tokens", "sms", "deadline", "check", "seed")
# Transformers' flags on an experts module: the value that we implement, and what the other one means.
_FLAGS = (
    ("has_gate", True, "experts without a gate"),
    ("has_bias", False, "biases"),
    ("is_transposed", False, "transposed weights"),
    ("is_concatenated", True, "interleaved gate and up rows"),
    ("has_post_expert_norm", False, "a norm after each expert"),
)


def register_experts(name: str | None = None, **options: Any) -> str:
    """Registers with Transformers, and returns the name to pass as ``experts_implementation``.

    That is "etc_cute" by default, or "etc_cute_sim" with ``device="sim"``. ``options`` go to ``fused_experts``.
    """
    for option in options:
        if option not in OPTIONS:
            raise ArgumentError(f"there is no option '{option}'; there are {', '.join(OPTIONS)}")
    try:
        from transformers.activations import SiLUActivation
        from transformers.integrations.moe import ALL_EXPERTS_FUNCTIONS, _default_apply_gate
    except ImportError as error:
        raise ModelError(f"register_experts needs Transformers 5 with its experts interface: {error}") from error

    def forward(
        experts: Any, hidden_states: torch.Tensor, top_k_index: torch.Tensor, top_k_weights: torch.Tensor
    ) -> torch.Tensor:
        if missing := _unimplemented(experts, _default_apply_gate, (nn.SiLU, SiLUActivation)):
            raise ModelError(f"{type(experts).__name__} needs what etc-cute does not implement: {'; '.join(missing)}")
        w1, w2 = experts.gate_up_proj, experts.down_proj
        # As Transformers' own experts, which under autocast return the dtype that they were given.
        return fused_experts(hidden_states, w1, w2, top_k_weights, top_k_index, **options).to(hidden_states.dtype)

    if name is None:
        name = "etc_cute_sim" if options.get("device") == "sim" else "etc_cute"
    ALL_EXPERTS_FUNCTIONS.register(name, forward)
    return name


def _unimplemented(experts: Any, plain_gate: Any, silus: tuple[type, ...]) -> list[str]:
    missing = [
        f"{meaning} ({flag}={not ours})" for flag, ours, meaning in _FLAGS if getattr(experts, flag, ours) != ours
    ]
    if type(experts)._apply_gate is not plain_gate or "_apply_gate" in experts.__dict__:
        missing.append("a gate of its own (_apply_gate)")
    elif type(activation := experts.act_fn) not in silus and activation is not nn.functional.silu:
        missing.append(f"the activation {getattr(activation, '__name__', type(activation).__name__)} (only SiLU)")
    if (dtype := experts.down_proj.dtype) not in OPERAND_DTYPES:
        missing.append(f"{dtype_name(dtype)} weights (only {' and '.join(map(dtype_name, OPERAND_DTYPES))})")
    return missing
