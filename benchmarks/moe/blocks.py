"""Models' whole MoE blocks in fp32 PyTorch, with what `MoELayer` needs to be one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch

import etc_cute as etc
from etc_cute.models.reference import ReferenceMoE, round_activations


@dataclass(frozen=True, kw_only=True)
class Block(ReferenceMoE):
    shared: ReferenceMoE | None = None  # a stack of one expert

    def choose(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Each token's experts, and their weights."""
        raise NotImplementedError

    def options(self) -> dict[str, Any]:
        raise NotImplementedError

    def __call__(self, x: torch.Tensor, nearest_to: torch.Tensor | None = None) -> torch.Tensor:
        y, ones = self.experts(x, *self.choose(x)), x.new_ones(len(x), 1)
        return y if self.shared is None else y + self.shared.experts(x, 0 * ones.long(), ones)


@dataclass(frozen=True, kw_only=True)
class DeepSeekV3(Block):
    shared: ReferenceMoE
    choice_bias: torch.Tensor
    routing = etc.SigmoidRouter(groups=8, top_groups=4, factor=2.5)

    def choose(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        scores = (x.float() @ self.router.float().T).sigmoid()
        groups = (scores + self.choice_bias).unflatten(1, (self.routing.groups, -1))
        ranks = groups.topk(2).values.sum(2).argsort(1, descending=True).argsort(1)
        allowed = groups.masked_fill(ranks[..., None] >= self.routing.top_groups, float("-inf"))
        ids = allowed.flatten(1).topk(self.top_k).indices
        weights = scores.gather(1, ids)
        return ids, self.routing.factor * weights / weights.sum(1, keepdim=True)

    def options(self) -> dict[str, Any]:
        shared = self.shared.gate_up[0], self.shared.down[0]
        return {"routing": self.routing, "choice_bias": self.choice_bias, "shared": shared}


@dataclass(frozen=True, kw_only=True)
class GptOss(Block):
    router_bias: torch.Tensor
    gate_up_bias: torch.Tensor
    down_bias: torch.Tensor
    alpha, limit = 1.702, 7.0

    def choose(self, x: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        logits, ids = (x.float() @ self.router.float().T + self.router_bias).topk(self.top_k)
        return ids, logits.softmax(1)

    def experts(self, x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        y = torch.zeros_like(x, dtype=torch.float32)
        for expert in ids.unique().tolist():
            tokens, slots = torch.where(ids == expert)
            gate, up = (_linear(x[tokens], self.gate_up[expert]) + self.gate_up_bias[expert]).chunk(2, 1)
            gate, up = gate.clamp_max(self.limit), up.clamp(-self.limit, self.limit)
            activated = (up + 1) * gate * (self.alpha * gate).sigmoid()
            y[tokens] += (_linear(activated, self.down[expert]) + self.down_bias[expert]) * weights[tokens, slots, None]
        return y

    def options(self) -> dict[str, Any]:
        biases = {name: getattr(self, name) for name in ("router_bias", "gate_up_bias", "down_bias")}
        return {"activation": etc.Activation("swigluoai_uninterleave", alpha=self.alpha, limit=self.limit), **biases}


def _linear(x: torch.Tensor, weight: Any) -> torch.Tensor:
    if isinstance(weight, etc.QuantizedWeight):
        return round_activations(x, weight.format) @ weight.dequantize().T
    return x.float() @ weight.float().T
