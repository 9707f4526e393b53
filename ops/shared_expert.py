"""An MLP that every token goes through beside its routed experts."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from cutlass import Int32, cute

from etc_cute.graph import Graph, Tensor
from etc_cute.ops.activations import SILU, as_function, is_gated
from etc_cute.ops.checks import expect
from etc_cute.ops.dense import Weight, gated_linear, linear
from etc_cute.ops.gated import swiglu
from etc_cute.ops.gemm import SplitKGemm
from etc_cute.ops.vector_math import sigmoid


@dataclass(frozen=True)
class SharedExpert:
    """``gate_up [2S, H]`` and ``down [H, S]``, plain or quantised. With ``gate [1, H]``, times ``sigmoid(x @ gate.T)``.

    Its two halves are separate calls, so that the first can run during the routing and the second hold up nothing.
    """

    gate_up: Weight
    down: Weight
    gate: Tensor | None = None
    activation: str | Callable[..., Any] = SILU

    def start(self, g: Graph, x: Tensor) -> Callable[[], Tensor]:
        """Adds the first half, and gives what adds the second."""
        activation = as_function(self.activation)
        if is_gated(activation):
            hidden = gated_linear(g, x, self.gate_up, activation=for_tiles(activation), name="shared_expert_gate_up")
        else:
            epilogue = functools.partial(_activate, activation)
            hidden = linear(g, x, self.gate_up, epilogue=epilogue, name="shared_expert_gate_up")
        finish = functools.partial(linear, g, hidden, self.down, name="shared_expert_down")
        if self.gate is None:
            return finish
        expect(self.gate, (1, x.shape[1]), x.dtype)
        project = SplitKGemm(splits=1)
        logits = g.buffer(g.unused_name("shared_logits"), project.partial_shape(x, self.gate), torch.float32)
        g.call_device(project, project.grid(x, self.gate), (x, self.gate, logits), name=g.unused_name("shared_score"))
        return functools.partial(finish, epilogue=_apply_gate, extra=(logits,))


def for_tiles(activation: Callable[..., Any]) -> Callable[..., Any]:
    """The tiles know their own SwiGLU, and that it is linear in ``up``."""
    return swiglu if activation == SILU else activation


def _activate(activation: Callable[..., Any], values: cute.TensorSSA, row: Int32, column: Int32) -> cute.TensorSSA:
    return activation(values)


def _apply_gate(values: cute.TensorSSA, row: Int32, column: Int32, logits: cute.Tensor) -> cute.TensorSSA:
    return values * sigmoid(cute.full(1, logits[0, row, 0], logits.element_type))[0]
