"""`FirstExperts` for a routing of which only the router's partial sums are at hand."""

from __future__ import annotations

from cutlass import cute

from etc_cute.device import B200_SMS, Box, Task, Tile
from etc_cute.graph import Tensor, minimum
from etc_cute.ops import topk
from etc_cute.ops.checks import Coord, Grid, Region
from etc_cute.ops.first_experts import BYTES_LATER, prefetch_experts
from etc_cute.ops.gated import gate_up_box


class EarlyExperts(Tile):
    """Takes ``(logits, gate_up)``, and starts the first token's experts into L2."""

    def __init__(self, top_k: int) -> None:
        self.top_k = top_k

    def grid(self, logits: Tensor, gate_up: Tensor) -> Grid:
        return minimum(logits.shape[1], 1), B200_SMS

    def boxes(self, logits: Tensor, gate_up: Tensor) -> dict[str, Box]:
        return {"weights": gate_up_box(gate_up)}

    def reads(self, coord: Coord, logits: Tensor, gate_up: Tensor) -> list[Region]:
        return [logits[:, :1]]

    def writes(self, coord: Coord, *args: Tensor) -> list[Region]:
        return []

    @cute.jit
    def compute(self, task: Task, logits: cute.Tensor, gate_up: cute.Tensor) -> None:
        if task.warp == 0:
            own = topk.read_logits(logits, 0, task.lane, gate_up.shape[0])
            expert = topk.choose(own, task.lane, gate_up.shape[0], self.top_k).expert
            prefetch_experts(task, gate_up, expert, self.top_k, BYTES_LATER, task.coord[1], B200_SMS)
