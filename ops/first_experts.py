"""Keeps HBM busy from the launch until the routing is published, by guessing the first token's experts.

Both tiles start at launch, and only prefetch, so no result depends on them.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import (
    B200_SMS,
    WARP_SIZE,
    Box,
    Mailbox,
    Task,
    Tile,
    divide,
    load_vector,
    prefetch_vector,
    select,
)
from etc_cute.graph import Graph, Tensor, ceil_div, minimum
from etc_cute.ops import topk
from etc_cute.ops.checks import Coord, Region, block_of
from etc_cute.ops.early_experts import MAX_BYTES
from etc_cute.ops.gated import GATED_FEATURES, gate_up_box
from etc_cute.ops.mainloop import BLOCK_K, VECTOR

WARPS = Task.threads // WARP_SIZE
# A lane has eight vectors of each operand in flight.
PASS_COLUMNS = 8 * WARP_SIZE * VECTOR
# A prefetch holds up its SM's loads, and the first SMs are likely to make the routing.
SPARED_SMS = 10
SHARES = B200_SMS - SPARED_SMS
# For each share, while the guess is made. Each is of use if its expert turns out to be chosen.
BLIND_BOXES = 2
LINE_ELEMENTS = 64


def prefetch_first_experts(g: Graph, x: Tensor, router: Tensor, gate_up: Tensor, top_k: int) -> None:
    experts, has_tokens = router.shape[0], minimum(x.shape[0], 1)
    operands = x, router, gate_up, g.mailbox(g.unused_name("guessed_logits"), (experts,), torch.float32)
    for name, tile, tasks in (
        ("guess_logits", GuessLogits(), ceil_div(experts, WARPS)),
        ("first_experts", FirstExperts(top_k), B200_SMS),
    ):
        g.call_device(tile, (tasks * has_tokens,), operands, name=g.unused_name(name), at_launch=True)


@dataclass(frozen=True)
class GuessOperands:
    x: cute.Tensor
    router: cute.Tensor
    gate_up: cute.Tensor
    logits: Mailbox


class GuessLogits(Tile):
    """A warp posts one logit. It needs no pipeline, but it rounds otherwise than the tensor cores."""

    operands = GuessOperands

    def reads(self, coord: Coord, args: GuessOperands) -> list[Region]:
        return [args.x[0], args.router[block_of(coord[0], WARPS)]]

    def writes(self, coord: Coord, args: GuessOperands) -> list[Region]:
        return [args.logits[block_of(coord[0], WARPS)]]  # type: ignore[index]

    @cute.jit
    def compute(self, task: Task, args: GuessOperands) -> None:
        expert, total = task.coord[0] * WARPS + task.warp, Float32(0)
        if expert < args.router.shape[0]:
            for first in cutlass.range(0, args.x.shape[1], PASS_COLUMNS, unroll=1):
                total += _dot(args.x[0, None], args.router[expert, None], first + task.lane * VECTOR)
            total = cute.arch.warp_reduction_sum(total)
            if task.lane == 0:
                args.logits.post(expert, total)


def _dot(a: cute.Tensor, b: cute.Tensor, first: Int32) -> Float32:
    """This lane's part of one pass."""
    width, step = a.shape[0], WARP_SIZE * VECTOR
    columns = [first + offset for offset in range(0, min(width, PASS_COLUMNS), step)]
    is_even = width % (len(columns) * step) == 0
    places = columns if is_even else [cutlass.min(column, width - VECTOR) for column in columns]
    products = [load_vector(a, place, VECTOR) * load_vector(b, place, VECTOR) for place in places]
    if not is_even:
        products = [each * each.dtype(Float32(column < width)) for each, column in zip(products, columns, strict=True)]
    # In pairs of 16 bits, which takes much less code. An error only wastes a prefetch.
    while len(products) > 1:
        products = [*map(operator.add, products[::2], products[1::2]), *products[len(products) & -2 :]]
    return products[0].to(Float32).reduce(cute.ReductionOp.ADD, 0.0, 0)


class FirstExperts(Tile):
    """A task for each SM starts its share of the guessed experts' gate/up weights into L2."""

    operands = GuessOperands

    def __init__(self, top_k: int) -> None:
        self.top_k = top_k

    def boxes(self, args: GuessOperands) -> dict[str, Box]:
        return {"weights": gate_up_box(args.gate_up)}

    def reads(self, coord: Coord, args: GuessOperands) -> list[Region]:
        return [args.logits]

    def writes(self, coord: Coord, args: GuessOperands) -> list[Region]:
        return []

    @cute.jit
    def compute(self, task: Task, args: GuessOperands) -> None:
        (tokens, _), (experts, _), (_, rows, hidden) = args.x.shape, args.router.shape, args.gate_up.shape
        share = task.coord[0] - SPARED_SMS
        blocks, k_blocks = -(-rows // (2 * GATED_FEATURES)), -(-hidden // BLOCK_K)
        boxes = min(blocks * k_blocks, MAX_BYTES // (self.top_k * task.maps["weights"].bytes))
        _prefetch_tokens(task, args.x)
        if (task.warp == 0) & (share >= 0):
            box, expert = divide(task.lane * SHARES + share, experts)
            if (task.lane < BLIND_BOXES) & (box < boxes):
                _prefetch_box(task, expert, box, blocks)
            places = [cutlass.min(first + task.lane, experts - 1) for first in range(0, experts, WARP_SIZE)]
            logits = [each[0] for each in args.logits.receive(places, 1)]
            guessed = topk.choose(logits, task.lane, experts, self.top_k).expert
            # With many tokens nearly every expert is chosen, and the first are needed first.
            expert = select(tokens * self.top_k >= 2 * experts, task.lane, guessed)
            if task.lane < self.top_k:
                for box in cutlass.range(share, boxes, SHARES, unroll=1):
                    _prefetch_box(task, expert, box, blocks)


@cute.jit
def _prefetch_tokens(task: Task, x: cute.Tensor) -> None:
    """The router's GEMM must not find them in DRAM, behind the weights."""
    lines, first = -(-x.shape[1] // LINE_ELEMENTS), task.coord[0] * task.threads + task.thread
    for line in cutlass.range(first, x.shape[0] * lines, B200_SMS * task.threads, unroll=1):
        token, column = divide(line, lines)
        prefetch_vector(x, (token, column * LINE_ELEMENTS), 1)


def _prefetch_box(task: Task, expert: Int32, box: Int32, blocks: int) -> None:
    """Boxes count along K, the order in which the GEMM's tasks will all ask for them."""
    k_block, block = divide(box, blocks)
    task.maps["weights"].prefetch((2 * expert, block * GATED_FEATURES, k_block * BLOCK_K))
