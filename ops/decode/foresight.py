"""Keeps HBM busy until the routing is published, by starting the first token's gate/up weights into L2.

They come in two parts of K. The first is for experts that are guessed before attention, which changes the residual
stream little. A wrong guess takes only time in which HBM has nothing else to do. The second follows the real logits.
``gate_up`` is any tensor ``[experts, rows, K]``, such as the data of a quantised weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import B200_SMS, WARP_SIZE, Box, Mailbox, Task, Tile, divide, load_vector, prefetch_vector, select
from etc_cute.graph import Graph, Size, Tensor
from etc_cute.ops import topk
from etc_cute.ops.checks import Coord, Region
from etc_cute.ops.first_experts import LINE_ELEMENTS, SPARED_SMS, GuessLogits
from etc_cute.ops.lanes import WARPS
from etc_cute.ops.mainloop import VECTOR

# Both parts must stay in L2 until the experts run.
PART_BYTES = 24 * 2**20
BOX_ROWS, BOX_COLUMNS = 32, 256
FETCHING_SMS = B200_SMS - SPARED_SMS


def foresee_experts(
    g: Graph, residual: Tensor, gain: Tensor, router: Tensor, gate_up: Tensor, top_k: int, wanted: Size
) -> None:
    """Fetches the first part. ``gain`` is the norm's ahead of the router. ``wanted`` is 1, or 0 to go without."""
    experts = router.max_shape[0]
    logits, guesses = g.mailbox(g.unused_name("foreseen_logits"), (experts,), torch.float32), -(-experts // WARPS)
    sources = residual, gain, router, logits
    g.call_device(ForeseeLogits(), (guesses * wanted,), sources, name=g.unused_name("foresee_logits"))
    fetch = FetchForeseen(top_k, shares=max(FETCHING_SMS - guesses, B200_SMS // 2))
    g.call_device(fetch, (fetch.shares * wanted,), (logits, gate_up), name=g.unused_name("fetch_foreseen"))


def fetch_chosen_experts(g: Graph, logits: Tensor, gate_up: Tensor, top_k: int) -> None:
    """Fetches the second part, while `Route` works on the same ``logits``."""
    fetch = FetchChosen(top_k, shares=FETCHING_SMS)
    g.call_device(fetch, (fetch.shares,), (logits, gate_up), name=g.unused_name("fetch_chosen"))


@dataclass(frozen=True)
class ForesightOperands:
    x: cute.Tensor
    gain: cute.Tensor
    router: cute.Tensor
    logits: Mailbox


class ForeseeLogits(GuessLogits):
    """From the fp32 residual stream, short of the norm's scale, which changes no ranking."""

    operands = ForesightOperands

    def reads(self, coord: Coord, args: ForesightOperands) -> list[Region]:
        return [*super().reads(coord, args), args.gain]

    @cute.jit
    def lane_sum(self, lane: Int32, expert: Int32, args: ForesightOperands) -> Float32:
        sums = cute.full(VECTOR, 0.0, Float32)
        # All at once, so that the loop below makes one round trip to DRAM.
        for column in cutlass.range(lane * LINE_ELEMENTS, args.gain.shape[0], WARP_SIZE * LINE_ELEMENTS):
            prefetch_vector(args.router, (expert, column), 1)
            prefetch_vector(args.gain, column, 1)
        for column in cutlass.range(lane * VECTOR, args.gain.shape[0], WARP_SIZE * VECTOR, unroll=4):
            weights = load_vector(args.router, (expert, column), VECTOR) * load_vector(args.gain, column, VECTOR)
            sums += load_vector(args.x, (0, column), VECTOR) * weights.to(Float32)
        return sums.reduce(cute.ReductionOp.ADD, 0.0, 0)


class _Fetch(Tile):
    """Takes ``(logits, gate_up)``. Its tasks share out one part of K of the best experts, and start it into L2."""

    part: int

    def __init__(self, top_k: int, shares: int) -> None:
        self.top_k, self.shares = top_k, shares

    def choose(self, lane: Int32, logits: Any, experts: int) -> Int32:
        """An expert for each of the first lanes."""
        raise NotImplementedError

    def boxes(self, logits: Tensor, gate_up: Tensor) -> dict[str, Box]:
        return {"weights": Box(gate_up, (1, BOX_ROWS, BOX_COLUMNS), swizzle=0, weight=True)}

    def writes(self, coord: Coord, logits: Tensor, gate_up: Tensor) -> list[Region]:
        return []

    @cute.jit
    def compute(self, task: Task, logits: Any, gate_up: cute.Tensor) -> None:
        source, down = task.maps["weights"], -(-gate_up.shape[1] // BOX_ROWS)
        half = -(-gate_up.shape[2] // (2 * BOX_COLUMNS))
        across = max(min(PART_BYTES // (self.top_k * down * source.bytes), half), 1)
        boxes, step = self.top_k * down * across, WARP_SIZE * self.shares
        if task.warp == 0:
            chosen = self.choose(task.lane, logits, gate_up.shape[0])
            for first in cutlass.range(0, boxes, step, unroll=1):
                number = first + task.lane * self.shares + task.coord[0]
                box, rank = divide(number, self.top_k)
                (column, row), expert = divide(box, down), cute.arch.shuffle_sync(chosen, rank)
                if number < boxes:
                    source.prefetch((expert, row * BOX_ROWS, (self.part * across + column) * BOX_COLUMNS))


class FetchForeseen(_Fetch):
    part = 0

    def reads(self, coord: Coord, logits: Tensor, gate_up: Tensor) -> list[Region]:
        return [logits]

    def choose(self, lane: Int32, logits: Mailbox, experts: int) -> Int32:
        places = [cutlass.min(first + lane, experts - 1) for first in range(0, experts, WARP_SIZE)]
        return topk.choose([each[0] for each in logits.receive(places, 1)], lane, experts, self.top_k).expert


class FetchChosen(_Fetch):
    part = 1

    def reads(self, coord: Coord, logits: Tensor, gate_up: Tensor) -> list[Region]:
        return [logits[:, :1]]

    def choose(self, lane: Int32, logits: cute.Tensor, experts: int) -> Int32:
        best = topk.choose(topk.read_logits(logits, 0, lane, experts), lane, experts, self.top_k).expert
        # With many tokens nearly every expert is chosen, and the first are needed first.
        return select(logits.shape[1] * self.top_k >= 2 * experts, lane, best)
