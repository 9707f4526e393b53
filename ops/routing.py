"""Tiles that choose experts and group tokens by expert.

A *pair* is one choice of one token, numbered ``token * top_k + rank``. Grouping moves no activations:
it lists each expert's pairs in ``members[expert, :counts[expert]]``. Their order there varies from run
to run, but no result depends on it, because each pair is a column of its own in the MMA.
"""

from __future__ import annotations

import cutlass
import torch
from cutlass import Int32, Int64, cute

from etc_cute.device import WARP_SIZE, Task, Tile, divide, select
from etc_cute.errors import GraphError
from etc_cute.graph import Size, Tensor, ceil_div
from etc_cute.ops import topk
from etc_cute.ops.checks import INDEX_DTYPES, Coord, Grid, Region, block_of, expect, expect_fixed, expect_grid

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


class Route(Tile):
    """Softmax, top-k and grouping in one step, a warp for each token.

    Takes ``(logits, ids, weights, counts, members)``, with the logits as `SplitKGemm` leaves them.
    """

    def __init__(self, renormalize: bool) -> None:
        self.renormalize = renormalize

    def grid(self, ids: Tensor) -> Grid:
        return (ceil_div(ids.shape[0], TOKENS_PER_TASK),)

    def check(self, grid: Grid, logits: Tensor, ids: Tensor, weights: Tensor, counts: Tensor, members: Tensor) -> None:
        expect(ids, (None, None), torch.int32)
        tokens, top_k = ids.shape[0], expect_fixed(ids, 1)
        experts = _check_groups(counts, members, tokens)
        expect(logits, (None, tokens, None), torch.float32)
        expect(weights, ids.shape, torch.float32)
        if expect_fixed(logits, 2) < experts or top_k > min(experts, topk.MAX_TOP_K):
            raise GraphError(f"cannot choose {top_k} (at most {topk.MAX_TOP_K}) of {experts} experts from {logits}")
        expect_grid(grid, self.grid(ids))

    def reads(self, coord: Coord, logits: Tensor, *rest: Tensor) -> list[Region]:
        return [logits[:, block_of(coord[0], TOKENS_PER_TASK)]]

    def writes(self, coord: Coord, logits: Tensor, ids: Tensor, weights: Tensor, *groups: Tensor) -> list[Region]:
        tokens = block_of(coord[0], TOKENS_PER_TASK)
        return [ids[tokens], weights[tokens], *groups]

    @cute.jit
    def compute(
        self,
        task: Task,
        logits: cute.Tensor,
        ids: cute.Tensor,
        weights: cute.Tensor,
        counts: cute.Tensor,
        members: cute.Tensor,
    ) -> None:
        experts, top_k = counts.shape[0], ids.shape[1]
        token = task.coord[0] * TOKENS_PER_TASK + task.warp
        if token < ids.shape[0]:
            values = topk.read_logits(logits, token, task.lane, experts)
            choice = topk.choose(values, task.lane, experts, top_k)
            # First, so that the softmax hides its round trip.
            place = Int32(0)
            if task.lane < top_k:
                place = _take_place(choice.expert, counts)
            weight = topk.weigh(choice, values, task.lane, top_k, self.renormalize)
            if task.lane < top_k:
                members[choice.expert, place] = token * top_k + task.lane
                ids[token, task.lane] = choice.expert
                weights[token, task.lane] = weight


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
