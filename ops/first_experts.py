"""Keeps HBM busy until the routing is published, by guessing the first token's experts.

The guess only steers a prefetch, so no result depends on it.
"""

from __future__ import annotations

import math
import operator
from dataclasses import dataclass
from typing import Any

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
from etc_cute.graph import Graph, PackedWeight, Tensor, minimum
from etc_cute.ops import topk
from etc_cute.ops.checks import Coord, Region, block_of
from etc_cute.ops.gated import GATED_FEATURES, gate_up_box
from etc_cute.ops.lanes import WARPS
from etc_cute.ops.mainloop import ROW_BYTES, VECTOR

# A lane has eight vectors of each operand in flight.
PASS_COLUMNS = 8 * WARP_SIZE * VECTOR
# A prefetch holds up its SM's loads, and the first SMs are likely to make the routing.
SPARED_SMS = 10
# More would push the events, or the first of these weights, out of L2.
BYTES_AT_LAUNCH, BYTES_LATER = 48 * 2**20, 32 * 2**20
# For each share, while the guess is made. Each is of use if its expert turns out to be chosen.
BLIND_BOXES = 2
LINE_ELEMENTS = 64


def prefetch_first_experts(
    g: Graph, x: Tensor, router: Tensor, gate_up: Tensor | PackedWeight, top_k: int, at_launch: bool
) -> None:
    """Right after the calls of the routing."""
    gate_up = gate_up.data if isinstance(gate_up, PackedWeight) else gate_up
    experts, has_tokens = router.max_shape[0], minimum(x.shape[0], 1)
    operands = x, router, gate_up, g.mailbox(g.unused_name("guessed_logits"), (experts,), torch.float32)
    guesses = -(-experts // WARPS)
    fetch = FirstExperts(top_k, at_launch, guesses)
    for name, tile, tasks in (("guess_logits", GuessLogits(), guesses), ("first_experts", fetch, fetch.tasks)):
        g.call_device(tile, (tasks * has_tokens,), operands, name=g.unused_name(name), at_launch=at_launch)


@dataclass(frozen=True)
class GuessOperands:
    x: cute.Tensor
    router: cute.Tensor
    gate_up: cute.Tensor
    logits: Mailbox


class GuessLogits(Tile):
    """A warp posts one logit. It needs no pipeline, but it rounds otherwise than the tensor cores."""

    operands: type = GuessOperands

    def reads(self, coord: Coord, args: Any) -> list[Region]:
        return [args.x[0], args.router[block_of(coord[0], WARPS)]]

    def writes(self, coord: Coord, args: Any) -> list[Region]:
        return [args.logits[block_of(coord[0], WARPS)]]

    @cute.jit
    def compute(self, task: Task, args: Any) -> None:
        expert = task.coord[0] * WARPS + task.warp
        if expert < args.router.shape[0]:
            total = cute.arch.warp_reduction_sum(self.lane_sum(task.lane, expert, args))
            if task.lane == 0:
                args.logits.post(expert, total)

    @cute.jit
    def lane_sum(self, lane: Int32, expert: Int32, args: Any) -> Float32:
        total = Float32(0)
        for first in cutlass.range(0, args.x.shape[1], PASS_COLUMNS, unroll=1):
            total += _dot(args.x[0, None], args.router[expert, None], first + lane * VECTOR)
        return total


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
    """Each task starts its share of the guessed experts' gate/up weights into L2."""

    operands = GuessOperands

    def __init__(self, top_k: int, at_launch: bool, guesses: int) -> None:
        self.top_k, self.at_launch = top_k, at_launch
        # At launch, tasks begin on the first SM. Later they follow those of the routing and the guesses.
        free = B200_SMS - SPARED_SMS
        self.tasks, self.shares = (B200_SMS, free) if at_launch else (max(free - guesses, free // 2),) * 2
        self.most_bytes = BYTES_AT_LAUNCH if at_launch else BYTES_LATER

    def boxes(self, args: GuessOperands) -> dict[str, Box]:
        return {"weights": gate_up_box(args.gate_up)}

    def reads(self, coord: Coord, args: GuessOperands) -> list[Region]:
        return [args.logits]

    def writes(self, coord: Coord, args: GuessOperands) -> list[Region]:
        return []

    @cute.jit
    def compute(self, task: Task, args: GuessOperands) -> None:
        tokens, experts, share = args.x.shape[0], args.router.shape[0], task.coord[0] - (self.tasks - self.shares)
        if cutlass.const_expr(self.at_launch):
            _prefetch_tokens(task, args.x)
        if (task.warp == 0) & (share >= 0):
            if cutlass.const_expr(self.at_launch):
                _prefetch_blindly(task, args.gate_up, task.lane * self.shares + share)
            places = [cutlass.min(first + task.lane, experts - 1) for first in range(0, experts, WARP_SIZE)]
            logits = [each[0] for each in args.logits.receive(places, 1)]
            guessed = topk.choose(logits, task.lane, experts, self.top_k).expert
            # With many tokens nearly every expert is chosen, and the first are needed first.
            expert = select(tokens * self.top_k >= 2 * experts, task.lane, guessed)
            prefetch_experts(task, args.gate_up, expert, self.top_k, self.most_bytes, share, self.shares)


@cute.jit
def prefetch_experts(
    task: Task, gate_up: cute.Tensor, expert: Int32, count: int, most_bytes: int, share: Int32, shares: int
) -> None:
    """One of ``shares`` parts of the start of ``count`` experts, of which each of the first lanes has one."""
    boxes = min(math.prod(_boxes_of(gate_up)), most_bytes // (count * task.maps["weights"].bytes))
    if task.lane < count:
        for box in cutlass.range(share, boxes, shares, unroll=1):
            _prefetch_box(task, gate_up, expert, box)


@cute.jit
def _prefetch_blindly(task: Task, gate_up: cute.Tensor, number: Int32) -> None:
    box, expert = divide(number, gate_up.shape[0])
    if (task.lane < BLIND_BOXES) & (box < math.prod(_boxes_of(gate_up))):
        _prefetch_box(task, gate_up, expert, box)


@cute.jit
def _prefetch_tokens(task: Task, x: cute.Tensor) -> None:
    """The router's GEMM must not find them in DRAM, behind the weights."""
    lines, first = -(-x.shape[1] // LINE_ELEMENTS), task.coord[0] * task.threads + task.thread
    for line in cutlass.range(first, x.shape[0] * lines, B200_SMS * task.threads, unroll=1):
        token, column = divide(line, lines)
        prefetch_vector(x, (token, column * LINE_ELEMENTS), 1)


def _boxes_of(gate_up: cute.Tensor) -> tuple[int, int]:
    """Of one expert: along K, and along the features."""
    return -(-gate_up.shape[2] // _box_depth(gate_up)), -(-gate_up.shape[1] // (2 * GATED_FEATURES))


def _prefetch_box(task: Task, gate_up: cute.Tensor, expert: Int32, box: Int32) -> None:
    """Boxes count in the order in which the GEMM's tasks will all ask for them."""
    k_block, block = divide(box, _boxes_of(gate_up)[1])
    task.maps["weights"].prefetch((2 * expert, block * GATED_FEATURES, k_block * _box_depth(gate_up)))


def _box_depth(gate_up: cute.Tensor) -> int:
    return ROW_BYTES * 8 // gate_up.element_type.width
