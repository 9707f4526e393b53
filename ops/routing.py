"""Tiles that choose experts and group tokens by expert.

A *pair* is one choice of one token, numbered ``token * top_k + rank``. Grouping moves no activations:
it lists each expert's pairs in ``members[expert, :counts[expert]]``. Their order there varies from run
to run, but no result depends on it, because each pair is a column of its own in the MMA.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Float32, Int32, Int64, cute

from etc_cute.device import WARP_SIZE, Task, Tile, divide, select
from etc_cute.errors import GraphError
from etc_cute.graph import Size, Tensor, ceil_div
from etc_cute.ops import topk
from etc_cute.ops.checks import FLOATS, INDEX_DTYPES, Coord, Grid, Region, block_of, expect, expect_fixed, expect_grid
from etc_cute.ops.routers import Router, check_router
from etc_cute.ops.scores import Chosen, Scores

TOKENS_PER_TASK = Task.threads // WARP_SIZE


def _take_place(expert: Int32, counts: cute.Tensor) -> Int32:
    """Among the expert's members."""
    counter = counts.iterator + cute.crd2idx(expert, counts.layout)
    return cute.arch.atomic_add(counter, Int32(1), sem="relaxed", scope="gpu")


def _check_groups(counts: Tensor, members: Tensor, capacity: Size) -> int:
    expect(counts, (None,), torch.int32)
    if counts.kind != "counters":
        raise GraphError(f"{counts} must start at zero: declare it with g.counters")
    experts = expect_fixed(counts, 0)
    expect(members, (experts, capacity), torch.int32)
    return experts


@dataclass(frozen=True)
class RouteOperands:
    # As `SplitKGemm` leaves them.
    logits: cute.Tensor
    ids: cute.Tensor
    weights: cute.Tensor
    counts: cute.Tensor
    members: cute.Tensor
    # Each is a vector, or 0. The first is added to the logits, and the second is the router's to use.
    bias: Any = 0
    choice_bias: Any = 0


class Route(Tile):
    """Chooses, weighs and groups in one step, a warp for each token: by softmax and top-k, or by a ``router``."""

    operands = RouteOperands

    def __init__(self, renormalize: bool, router: Router | None = None, terms: int = 1) -> None:
        self.renormalize, self.router, self.terms = renormalize, router, terms

    def grid(self, ids: Tensor) -> Grid:
        return (ceil_div(ids.shape[0], TOKENS_PER_TASK),)

    def check(self, grid: Grid, args: RouteOperands) -> None:
        logits, ids = args.logits, args.ids
        expect(ids, (None, None), torch.int32)
        tokens, top_k = ids.shape[0], expect_fixed(ids, 1)
        experts = _check_groups(args.counts, args.members, tokens)
        expect(logits, (None, tokens, None), torch.float32)
        expect(args.weights, ids.shape, torch.float32)
        if expect_fixed(logits, 2) < self.terms * experts or top_k > min(experts, topk.MAX_TOP_K):
            raise GraphError(f"cannot choose {top_k} (at most {topk.MAX_TOP_K}) of {experts} experts from {logits}")
        for bias in _biases(args):
            expect(bias, (experts,), FLOATS)
        check_router(self.router, experts, top_k, isinstance(args.choice_bias, Tensor))
        expect_grid(grid, self.grid(ids))

    def reads(self, coord: Coord, args: RouteOperands) -> list[Region]:
        return [args.logits[:, block_of(coord[0], TOKENS_PER_TASK)], *_biases(args)]

    def writes(self, coord: Coord, args: RouteOperands) -> list[Region]:
        tokens = block_of(coord[0], TOKENS_PER_TASK)
        return [args.ids[tokens], args.weights[tokens], args.counts, args.members]

    @cute.jit
    def compute(self, task: Task, args: RouteOperands) -> None:
        top_k, token = args.ids.shape[1], task.coord[0] * TOKENS_PER_TASK + task.warp
        if token < args.ids.shape[0]:
            expert, weigh = self._choose(task.lane, token, args)
            # First, so that the softmax hides its round trip.
            place = Int32(0)
            if task.lane < top_k:
                place = _take_place(expert, args.counts)
            weight = weigh()
            if task.lane < top_k:
                args.members[expert, place] = token * top_k + task.lane
                args.ids[token, task.lane] = expert
                args.weights[token, task.lane] = weight

    def _choose(self, lane: Int32, token: Int32, args: RouteOperands) -> tuple[Int32, Callable[[], Float32]]:
        """This lane's expert, and what gives its weight."""
        experts, top_k = args.counts.shape[0], args.ids.shape[1]
        logits = Scores(tuple(topk.read_logits(args.logits, token, lane, experts, self.terms)), lane, experts)
        if isinstance(args.bias, cute.Tensor):
            logits += Scores.read(args.bias, lane)
        if self.router is None:
            choice = topk.choose(list(logits.values), lane, experts, top_k)
            return choice.expert, lambda: topk.weigh(choice, list(logits.values), lane, top_k, self.renormalize)
        bias = Scores.read(args.choice_bias, lane) if isinstance(args.choice_bias, cute.Tensor) else 0.0
        match self.router(logits, top_k, bias):
            case Chosen() as chosen, Scores() as weights if chosen.count == weights.size == top_k:
                return chosen.place, lambda: weights.values[0]
        raise GraphError(f"a router must return `scores.top({top_k})` and as many weights, such as `scores[chosen]`")


def _biases(args: RouteOperands) -> list[Tensor]:
    return [each for each in (args.bias, args.choice_bias) if isinstance(each, Tensor)]


class GroupTokens(Tile):
    """Groups a routing that the caller supplies: ``(ids, counts, members)``. Skips ids that name no expert.

    Given ``(expert_map, local_ids)`` too, it looks each id up in the map, and writes what it finds, or -1.
    """

    def grid(self, ids: Tensor) -> Grid:
        return (ceil_div(ids.shape[0] * ids.shape[1], Task.threads),)

    def check(
        self,
        grid: Grid,
        ids: Tensor,
        counts: Tensor,
        members: Tensor,
        expert_map: Tensor | None = None,
        local_ids: Tensor | None = None,
    ) -> None:
        expect(ids, (None, None), INDEX_DTYPES)
        # Nothing stops a caller from naming one expert in every pair.
        _check_groups(counts, members, ids.shape[0] * expect_fixed(ids, 1))
        if expert_map is not None:
            expect(expert_map, (None,), INDEX_DTYPES)
            expect_fixed(expert_map, 0)
            expect(local_ids, ids.shape, torch.int32)
        expect_grid(grid, self.grid(ids))

    def _tokens(self, coord: Coord, ids: Tensor) -> slice:
        first, top_k = coord[0] * Task.threads, ids.shape[1]
        return slice(first // top_k, ceil_div(first + Task.threads, top_k))

    def reads(self, coord: Coord, ids: Tensor, counts: Tensor, members: Tensor, *mapping: Tensor) -> list[Region]:
        return [ids[self._tokens(coord, ids)], *mapping[:1]]

    def writes(self, coord: Coord, ids: Tensor, counts: Tensor, members: Tensor, *mapping: Tensor) -> list[Region]:
        return [counts, members, *mapping[1:]]

    @cute.jit
    def compute(
        self,
        task: Task,
        ids: cute.Tensor,
        counts: cute.Tensor,
        members: cute.Tensor,
        expert_map: cute.Tensor | None = None,
        local_ids: cute.Tensor = None,
    ) -> None:
        pair = task.coord[0] * task.threads + task.thread
        token, rank = divide(pair, ids.shape[1])
        if token < ids.shape[0]:
            expert = ids[token, rank]
            if cutlass.const_expr(expert_map is not None):
                expert = _look_up(expert, expert_map, counts.shape[0])
                local_ids[token, rank] = expert
            if is_expert(expert, counts.shape[0]):
                members[Int32(expert), _take_place(Int32(expert), counts)] = pair


def _look_up(expert: Int32 | Int64, expert_map: cute.Tensor, local_experts: int) -> Int32:
    known = is_expert(expert, expert_map.shape[0])
    local = expert_map[select(known, Int32(expert), 0)]
    return select(known & is_expert(local, local_experts), Int32(local), -1)


def is_expert(value: Int32 | Int64, experts: int) -> cutlass.Boolean:
    return (value >= 0) & (value < experts)
