"""Gets the experts' weights moving before the routing is published."""

from __future__ import annotations

from typing import Any

import cutlass
import torch
from cutlass import Int32, cute

from etc_cute.device import WARP_SIZE, Box, Task, Tile, select
from etc_cute.graph import ceil_div, maximum, minimum
from etc_cute.ops import topk
from etc_cute.ops.checks import expect, expect_grid
from etc_cute.ops.gated import GATED_FEATURES, gate_up_box
from etc_cute.ops.mainloop import BLOCK_K, OPERAND_DTYPES

# With more tokens, routing them all in every CTA takes longer than waiting for `Route`.
FEW_TOKENS = 8
# About one task for each SM of a B200, and for each what `GateUp` will first ask for: a pool of stages.
MAX_TASKS = 148
K_BLOCKS = 11


class EarlyExperts(Tile):
    """For a few tokens, each CTA derives the routing itself and starts gate/up weights into L2.

    Takes ``(logits, gate_up)`` and writes nothing. Task ``(n, j)`` serves block ``j`` of the ``n``-th
    chosen expert, so HBM is busy while `Route`'s result crosses to the other SMs.
    """

    def __init__(self, top_k: int) -> None:
        self.top_k = top_k
        self.shared_bytes = FEW_TOKENS * top_k * 4

    def grid(self, logits: Any, gate_up: Any) -> tuple[Any, ...]:
        tokens, experts = logits.shape[1], gate_up.shape[0]
        blocks = ceil_div(gate_up.shape[1] // 2, GATED_FEATURES)
        one_if_few = minimum(maximum(FEW_TOKENS + 1 - tokens, 0), 1)
        return one_if_few * minimum(tokens * self.top_k, minimum(experts, maximum(MAX_TASKS // blocks, 1))), blocks

    def check(self, grid: tuple[Any, ...], logits: Any, gate_up: Any) -> None:
        expect(logits, (None, None, None), torch.float32)
        expect(gate_up, (None, None, None), OPERAND_DTYPES)
        expect_grid(grid, self.grid(logits, gate_up))

    def boxes(self, logits: Any, gate_up: Any) -> dict[str, Box]:
        return {"weights": gate_up_box(gate_up)}

    def reads(self, coord: tuple[Any, ...], logits: Any, gate_up: Any) -> list[Any]:
        return [logits[:, :FEW_TOKENS]]

    def writes(self, coord: tuple[Any, ...], *args: Any) -> list[Any]:
        return []

    @cute.jit
    def compute(self, task: Task, logits: cute.Tensor, gate_up: cute.Tensor) -> None:
        tokens, (experts, _, hidden) = logits.shape[1], gate_up.shape
        sChosen = task.shared(Int32, FEW_TOKENS * self.top_k)
        for token in cutlass.range(task.warp, tokens, task.threads // WARP_SIZE, unroll=1):
            choice = topk.choose(topk.read_logits(logits, token, task.lane, experts), task.lane, experts, self.top_k)
            if task.lane < self.top_k:
                sChosen[token * self.top_k + task.lane] = choice.expert
        task.sync()

        if task.warp == 0:
            expert = self._nth_chosen(task, sChosen, tokens * self.top_k, experts)
            weights = task.maps["weights"]
            if (expert < experts) & (task.lane < min(K_BLOCKS, -(-hidden // BLOCK_K))):
                weights.prefetch((2 * expert, task.coord[1] * GATED_FEATURES, task.lane * BLOCK_K))

    @cute.jit
    def _nth_chosen(self, task: Task, sChosen: cute.Tensor, pairs: Int32, experts: int) -> Int32:
        """In order of id, as the grouped GEMMs take them; ``experts`` if fewer were chosen."""
        own = [
            sChosen[cutlass.min(first + task.lane, pairs - 1)] for first in range(0, FEW_TOKENS * self.top_k, WARP_SIZE)
        ]
        expert = Int32(-1)
        for _ in cutlass.range(task.coord[0] + 1, unroll=1):
            least = Int32(experts)
            for number in cutlass.range_constexpr(len(own)):
                least = select(own[number] > expert, cutlass.min(own[number], least), least)
            expert = cute.arch.warp_redux_sync(least, "min")
        return expert
