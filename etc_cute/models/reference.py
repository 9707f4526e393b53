"""The MoE layer in plain fp32 PyTorch, to judge the kernel by. Never a fallback."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch.nn import functional

# The most that a bf16 layer may differ from the reference, in relative L2 error.
TOLERANCE = 1e-2
# Logits closer than this share of the largest may swap when they are summed in another order.
TIE_MARGIN = 2**-16


@dataclass(frozen=True)
class ReferenceMoE:
    router: torch.Tensor
    gate_up: torch.Tensor
    down: torch.Tensor
    top_k: int
    renormalize: bool = True

    def experts(self, x: torch.Tensor, ids: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        y = torch.zeros_like(x, dtype=torch.float32)
        for expert in ids.unique().tolist():
            if 0 <= expert < len(self.gate_up):
                tokens, ranks = torch.where(ids == expert)
                gate, up = (x[tokens].float() @ self.gate_up[expert].float().T).chunk(2, dim=-1)
                result = (functional.silu(gate) * up) @ self.down[expert].float().T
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
