"""The layer, its inputs under each routing, and the least work that they call for."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from etc_cute.models.reference import ReferenceMoE, random_weights

DTYPE = torch.bfloat16
ROUTINGS = ("uniform", "skewed")
# The spread of the experts' popularity, in units of the spread of one token's logits.
SKEW = 1.0
# A B200's best TMA read rate (published by SemiAnalysis) and about cuBLAS's best bf16 rate (published by TIRx-kernels).
FLOOR_BYTES_PER_US = 7.26e6
FLOOR_FLOPS_PER_US = 1500e6


@dataclass(frozen=True)
class Sizes:
    """The defaults are those of Qwen3-30B-A3B."""

    hidden: int = 2048
    intermediate: int = 768
    experts: int = 128
    top_k: int = 8


@dataclass(frozen=True)
class LeastWork:
    active_experts: int
    busiest_expert_rows: int
    min_bytes: int  # to read: the active experts, the router and x
    useful_flops: int
    floor_us: float


def make_layer(sizes: Sizes, seed: int = 0, device: str = "cpu") -> ReferenceMoE:
    """Drawn on the host, so that a seed gives the same layer on a GPU and in the simulator."""
    generator = torch.Generator().manual_seed(seed)
    router, gate_up, down = random_weights(sizes.hidden, sizes.intermediate, sizes.experts, DTYPE, generator)
    return ReferenceMoE(router.to(device), gate_up.to(device), down.to(device), sizes.top_k)


def make_tokens(layer: ReferenceMoE, tokens: int, routing: str, seed: int = 0) -> torch.Tensor:
    """The skew is in `x`, since every implementation runs the router: a shared part favours the same experts."""
    generator = torch.Generator().manual_seed(seed + 1)
    hidden = layer.router.shape[1]
    shared, x = torch.randn(hidden, generator=generator), torch.randn(tokens, hidden, generator=generator)
    if routing == "skewed":
        x = (x + SKEW * shared) / (1 + SKEW**2) ** 0.5
    return x.to(layer.router.device, DTYPE)


def balanced_logits(tokens: int, experts: int, top_k: int) -> torch.Tensor:
    """Logits that deal the pairs to the experts in turn, so that loads differ by one row at most."""
    chosen = torch.arange(tokens * top_k).view(tokens, top_k) % experts
    return torch.zeros(tokens, experts).scatter_(1, chosen, 1.0)


def least_work(layer: ReferenceMoE, x: torch.Tensor) -> LeastWork:
    """For the routing that `x` really gets, not for its expectation."""
    loads = (x.float() @ layer.router.float().T).topk(layer.top_k).indices.flatten().bincount()
    active, per_expert = int(loads.count_nonzero()), layer.gate_up[0].numel() + layer.down[0].numel()
    read = (active * per_expert + layer.router.numel() + x.numel()) * x.element_size()
    flops = 2 * len(x) * (layer.top_k * per_expert + layer.router.numel())
    # The output, of the size of x, must be written too.
    floor_us = max((read + x.nbytes) / FLOOR_BYTES_PER_US, flops / FLOOR_FLOPS_PER_US)
    return LeastWork(active, int(loads.max()), read, flops, floor_us)
