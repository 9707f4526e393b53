"""The Triton baseline under the conditions of vLLM's published times, for calibrating the timing model.

The script that collected those times chooses the experts before it starts the clock, so the launch `top_k` has no
counterpart in them. Up to 4 tokens vLLM does not align either, and then `top_k_and_align` has none.
"""

from __future__ import annotations

from typing import Any

import torch

from benchmarks.moe import triton_moe
from benchmarks.moe.workload import DTYPE, Sizes, balanced_logits
from etc_cute import sim
from etc_cute.models.reference import ReferenceMoE


def plan_from_logits(tokens: int, sizes: Sizes | None = None) -> triton_moe.Plan:
    """Balanced routing and no router GEMM. Weights and tokens are left unwritten: no time depends on their values."""
    sizes = sizes or Sizes()
    experts, hidden, intermediate = sizes.experts, sizes.hidden, sizes.intermediate
    shapes = (experts, hidden), (experts, 2 * intermediate, hidden), (experts, hidden, intermediate), (tokens, hidden)
    router, gate_up, down, x = (torch.empty(shape, dtype=DTYPE) for shape in shapes)
    layer = ReferenceMoE(router, gate_up, down, sizes.top_k)
    return triton_moe.plan(layer, x, logits=balanced_logits(tokens, experts, sizes.top_k))


def simulate_from_logits(
    tokens: int, timing: sim.TimingModel, sizes: Sizes | None = None, **options: Any
) -> dict[str, sim.Run]:
    """Each launch's run under the model `timing`, by name. The layer's time is the sum of their `modelled_us`."""
    return plan_from_logits(tokens, sizes).simulate(timing=timing, values=False, **options)
