"""Our experts as an ``experts_implementation`` of Transformers."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.fx.experimental.symbolic_shapes import guard_scalar

from etc_cute.errors import ArgumentError, ModelError
from etc_cute.integrations.experts import fused_experts
from etc_cute.integrations.readers.activations import numbers_of
from etc_cute.integrations.readers.experts import read_activation, read_weights
from etc_cute.ops.activations import SILU, Activation

OPTIONS = ("device", "scheduler", "max_tokens", "sms", "deadline", "check", "seed")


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
    describe = torch.compiler.assume_constant_result(_describe_activation)

    def is_swiglu(experts: Any) -> bool:
        """By its types, so that torch.compile can give all such layers one graph."""
        is_plain = type(experts)._apply_gate is _default_apply_gate and "_apply_gate" not in experts.__dict__
        return (
            is_plain
            and experts.has_gate
            and experts.is_concatenated
            and type(experts.act_fn) in (nn.SiLU, SiLUActivation)
        )

    def forward(
        experts: Any, hidden_states: torch.Tensor, top_k_index: torch.Tensor, top_k_weights: torch.Tensor
    ) -> torch.Tensor:
        w1, w2, w1_bias, w2_bias = read_weights(experts)
        if is_swiglu(experts):
            activation = SILU
        elif torch.compiler.is_compiling():
            activation = Activation.from_text(describe(experts, *[guard_scalar(each) for each in numbers_of(experts)]))
        else:
            activation = read_activation(experts)
        more = {"activation": activation, "w1_bias": w1_bias, "w2_bias": w2_bias, **options}
        # As Transformers' own experts, which under autocast return the dtype that they were given.
        return fused_experts(hidden_states, w1, w2, top_k_weights, top_k_index, **more).to(hidden_states.dtype)

    if name is None:
        name = "etc_cute_sim" if options.get("device") == "sim" else "etc_cute"
    ALL_EXPERTS_FUNCTIONS.register(name, forward)
    return name


def _describe_activation(experts: Any, *numbers: float) -> str:
    """torch.compile takes the result for a constant, for as long as the arguments stay the same."""
    return read_activation(experts).text
