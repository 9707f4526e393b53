"""The LM head and the greedy choice. Scores are compared as integers, so that even NaNs give a valid id."""

from __future__ import annotations

from dataclasses import dataclass

import cutlass
import torch
from cutlass import Int32, Int64, cute

from etc_cute.device import Task, Tile, select, store_vector
from etc_cute.graph import Size, Tensor, ceil_div
from etc_cute.ops.checks import Coord, Grid, Region, expect, expect_fixed, expect_grid
from etc_cute.ops.gemm import DenseMainloop
from etc_cute.ops.lanes import WARPS, Team
from etc_cute.ops.mainloop import BLOCK_FEATURES, MAX_ROWS, VECTOR, Operands
from etc_cute.ops.topk import flip_negative

# A candidate is a score in the high half and, so that the lower id wins a tie, _LAST_ID - id in the low.
_LAST_ID = 2**31 - 1
_NOBODY = -(2**63)


@dataclass(frozen=True)
class HeadOperands(Operands):
    # A token's logits are stored in `logits[logit_rows[token]]`, unless that is negative.
    logit_rows: cute.Tensor
    logits: cute.Tensor
    candidates: cute.Tensor


class LmHead(DenseMainloop[HeadOperands]):
    """Leaves each token's best of every 128 ids as its candidates."""

    operands = HeadOperands

    def __init__(self) -> None:
        super().__init__(MAX_ROWS, streams=True)

    def logit_columns(self, weight: Tensor) -> Size:
        return ceil_div(weight.shape[0], VECTOR) * VECTOR

    def check(self, grid: Grid, args: HeadOperands) -> None:
        self.check_operands(grid, args.x, args.w)
        expect(args.logit_rows, args.x.shape[:1], torch.int32)
        expect(args.logits, (None, self.logit_columns(args.w)), torch.float32)
        expect(args.candidates, (args.x.shape[0], grid[1]), torch.int64)

    def writes(self, coord: Coord, args: HeadOperands) -> list[Region]:
        return [args.logits[:, self.features_of(coord)], args.candidates[self.rows_of(coord), coord[1]]]

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: HeadOperands) -> None:
        column, logit_row, candidates = self.first_feature(task) + feature, args.logit_rows[row], args.candidates
        own = _best_of(values[0], column, args.w.shape[0])
        best = Team(task.lane, BLOCK_FEATURES // VECTOR).reduce(own, cutlass.max)
        if feature == 0:
            candidates[row, task.coord[1]] = best
        if (logit_row >= 0) & (column < args.logits.shape[1]):
            store_vector(args.logits, (logit_row, column), values[0])


def _best_of(scores: cute.TensorSSA, first: Int32, vocabulary: int) -> Int64:
    keys = [flip_negative(scores[number].bitcast(Int32)) for number in range(VECTOR)]
    best, best_id = keys[0], first
    for number in range(1, VECTOR):
        # Past the vocabulary's end TMA gave zeros, which would beat negative scores.
        wins = (keys[number] > best) & (first + number < vocabulary)
        best, best_id = select(wins, keys[number], best), select(wins, first + number, best_id)
    return select(first < vocabulary, Int64(best) << 32 | Int64(_LAST_ID - best_id), _NOBODY, Int64)


class Greedy(Tile):
    """A task for each token picks the best of `LmHead`'s candidates: ``(candidates, ids)``."""

    shared_bytes = 8 * WARPS

    def check(self, grid: Grid, candidates: Tensor, ids: Tensor) -> None:
        expect(candidates, (None, expect_fixed(candidates, 1)), torch.int64)
        expect(ids, candidates.shape[:1], torch.int32)
        expect_grid(grid, ids.shape)

    def reads(self, coord: Coord, candidates: Tensor, ids: Tensor) -> list[Region]:
        return [candidates[coord[0]]]

    def writes(self, coord: Coord, candidates: Tensor, ids: Tensor) -> list[Region]:
        return [ids[coord[0]]]

    @cute.jit
    def compute(self, task: Task, candidates: cute.Tensor, ids: cute.Tensor) -> None:
        token, count, best = task.coord[0], candidates.shape[1], Int64(_NOBODY)
        for first in cutlass.range_constexpr(0, count, task.threads):
            best = cutlass.max(best, candidates[token, cutlass.min(first + task.thread, count - 1)])
        sBest, best = task.shared(Int64, WARPS), cute.arch.warp_reduction(best, cutlass.max)
        if task.lane == 0:
            sBest[task.warp] = best
        task.sync()
        if task.thread == 0:
            for warp in cutlass.range_constexpr(1, WARPS):
                best = cutlass.max(best, sBest[warp])
            ids[token] = _LAST_ID - Int32(best)
