"""The MoE layer in plain fp32 PyTorch, to judge the kernel by. Never a fallback."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import functional

from etc_cute.graph.quantized import BLOCKS, E2M1_MAX, E2M1_VALUES, E4M3, E4M3_MAX, QuantizedWeight, round_to_e2m1

# The most that a bf16 layer may differ from the reference, in relative L2 error.
TOLERANCE = 1e-2
# Logits closer than this share of the largest may swap when they are summed in another order.
TIE_MARGIN = 2**-16


@dataclass(frozen=True)
class ReferenceMoE:
    router: torch.Tensor
    # Quantised weights get activations that are rounded as the kernel rounds them.
    gate_up: Any
    down: Any
    top_k: int
    renormalize: bool = True

    def experts(self, x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        y = torch.zeros_like(x, dtype=torch.float32)
        for expert in ids.unique().tolist():
            if 0 <= expert < self.gate_up.shape[0]:
                tokens, ranks = torch.where(ids == expert)
                gate, up = _project(x[tokens].float(), self.gate_up, expert).chunk(2, dim=-1)
                result = _project(functional.silu(gate) * up, self.down, expert)
                y.index_add_(0, tokens, result * weights[tokens, ranks, None].float())
        return y

    def _with_choice(self, x: torch.Tensor, logits: torch.Tensor, ids: torch.Tensor) -> torch.Tensor:
        weights = logits.softmax(-1).gather(-1, ids)
        return self.experts(x, ids, weights / weights.sum(-1, keepdim=True) if self.renormalize else weights)

    def __call__(self, x: torch.Tensor, nearest_to: torch.Tensor | None = None) -> torch.Tensor:
        """Where a token's k-th and next expert tie within rounding, takes the choice ``nearest_to`` took."""
        logits = x.float() @ self.router.float().T
        ranked, order = logits.sort(dim=-1, descending=True, stable=True)
        k = self.top_k
        y = self._with_choice(x, logits, order[:, :k])
        if nearest_to is None or k == len(self.router):
            return y
        (tied,) = torch.where(ranked[:, k - 1] - ranked[:, k] <= TIE_MARGIN * logits.abs().amax(-1))
        other = self._with_choice(x[tied], logits[tied], order[tied][:, [*range(k - 1), k]])
        actual = nearest_to[tied].float()
        closer = (other - actual).norm(dim=-1) < (y[tied] - actual).norm(dim=-1)
        y[tied[closer]] = other[closer]
        return y

    def error(self, x: torch.Tensor, y: torch.Tensor) -> float:
        return relative_error(y, self(x, nearest_to=y))


def _project(x: torch.Tensor, weight: Any, expert: int) -> torch.Tensor:
    if isinstance(weight, QuantizedWeight):
        return round_activations(x, weight.format) @ weight[expert].dequantize().T
    return x @ weight[expert].float().T


def round_activations(x: torch.Tensor, weight_format: str) -> torch.Tensor:
    """In fp32, the values that ``x [..., K]`` has in a GEMM on weights of that format."""
    size = BLOCKS["nvfp4" if weight_format == "nvfp4" else "mxfp4"]
    blocks = functional.pad(x.float(), (0, -x.shape[-1] % size)).unflatten(-1, (-1, size))
    largest = blocks.abs().amax(-1, keepdim=True)
    if weight_format == "nvfp4":
        power = _power_within(largest.amax(-2, keepdim=True), E4M3_MAX * E2M1_MAX)
        scale = (largest / power * (1 / E2M1_MAX)).to(E4M3).float()
        codes = round_to_e2m1(blocks / power * scale.reciprocal().where(scale > 0, 0.0))
        values = torch.tensor(E2M1_VALUES, device=x.device)[codes.int() & 7].copysign(blocks) * scale
    else:
        power = _power_within(largest, E4M3_MAX)
        values = (blocks / power).to(E4M3).float()
    return (values * power).flatten(-2)[..., : x.shape[-1]]


def _power_within(largest: torch.Tensor, limit: float) -> torch.Tensor:
    """The least power of two that brings ``largest`` within ``limit``."""
    return (largest.double() / limit).log2().ceil().clamp_min(-126).exp2().float()


def relative_error(actual: torch.Tensor, expected: torch.Tensor) -> float:
    """In the L2 norm. NaN if ``actual`` has one."""
    return float((actual.float() - expected).norm() / expected.norm().clamp_min(torch.finfo(torch.float32).tiny))


def random_weights(
    hidden: int, intermediate: int, experts: int, dtype: torch.dtype, generator: torch.Generator
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """``(router, gate_up, down)``, scaled so that each GEMM keeps its input's size."""

    def draw(*shape: int) -> torch.Tensor:
        weight = torch.empty(shape, dtype=dtype, device=generator.device)
        # Slab by slab, so that there is never an fp32 copy of it all.
        for slab in weight:
            slab.copy_(torch.randn(shape[1:], generator=generator, device=generator.device) * shape[-1] ** -0.5)
        return weight

    return draw(experts, hidden), draw(experts, 2 * intermediate, hidden), draw(experts, hidden, intermediate)
