"""The norm ahead of a mixture of experts, with the router in the same task.

A router's GEMM is so small that an event between the two would take longer than either. With few tokens, several
tasks repeat each token's norm and share out the experts. A logit's bits do not depend on how they are shared out.
"""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import B200_SMS, Box, Stage, Stages, Task, divide, load_vector, select
from etc_cute.graph import Size, Tensor, ceil_div, maximum
from etc_cute.ops.checks import Coord, Grid, Region, expect, expect_fixed, expect_grid
from etc_cute.ops.decode.residual import BOX_COLUMNS, AddNorm, own_columns
from etc_cute.ops.lanes import WARPS
from etc_cute.ops.mainloop import VECTOR

# A stage has the router's rows for a few experts.
MAX_STAGE_EXPERTS, MAX_STAGE_ELEMENTS = 8, 2**14


@dataclass(frozen=True)
class ScoreOperands:
    gain: cute.Tensor
    normed: cute.Tensor
    residual: cute.Tensor
    previous: cute.Tensor
    partial: cute.Tensor
    router: cute.Tensor
    # fp32 [WARPS, tokens, experts]: each warp's part, which `Route` adds up.
    logits: cute.Tensor
    # `AddNormScore.stages_per_task`
    count: Int32


def _stage_experts(router: Any) -> int:
    return min(MAX_STAGE_ELEMENTS // router.shape[1], MAX_STAGE_EXPERTS)


def _all_stages(router: Any) -> int:
    return -(-router.shape[0] // _stage_experts(router))


class AddNormScore(AddNorm):
    """As `AddNorm`, and gives ``normed @ router.T``. A task's first stage has the gain, and the others experts."""

    operands = ScoreOperands

    def stages_per_task(self, tokens: Size, router: Tensor) -> Size:
        return ceil_div(_all_stages(router), maximum(B200_SMS // maximum(tokens, 1), 1))

    def grid(self, tokens: Size, router: Tensor) -> Grid:
        return tokens, maximum(ceil_div(_all_stages(router), maximum(self.stages_per_task(tokens, router), 1)), 1)

    def check(self, grid: Grid, args: ScoreOperands) -> None:  # type: ignore[override]
        tokens, router = args.normed.shape[0], args.router
        super().check(grid[:1], args.gain, args.normed, args.residual, args.previous, args.partial)
        expect(router, (None, args.normed.shape[1]), args.normed.dtype)
        expect(args.logits, (WARPS, tokens, expect_fixed(router, 0)), torch.float32)
        expect_grid(grid, self.grid(tokens, router))

    def reads(self, coord: Coord, args: ScoreOperands) -> list[Region]:  # type: ignore[override]
        return [args.gain, args.router, *self.source_regions(coord[0], args.previous, args.partial)]

    def writes(self, coord: Coord, args: ScoreOperands) -> list[Region]:  # type: ignore[override]
        return [args.normed[coord[0]], args.residual[coord[0]], args.logits[:, coord[0]]]

    def boxes(self, args: ScoreOperands) -> dict[str, Box]:  # type: ignore[override]
        rows = Box(args.router, (_stage_experts(args.router), BOX_COLUMNS), swizzle=0, weight=True)
        return {**super().boxes(args.gain), "router": rows}

    def _own_stages(self, task: Task, args: ScoreOperands) -> tuple[Int32, Int32]:
        first = task.coord[1] * args.count
        return first, cutlass.min(first + args.count, _all_stages(args.router))

    def stages(self, task: Task, args: ScoreOperands) -> Stages:
        first, stop = self._own_stages(task, args)
        return Stages(1 + stop - first, _boxes_across(args.router) * task.maps["router"].bytes)

    @cute.jit
    def load_weights(self, task: Task, stage: Stage, args: ScoreOperands) -> None:
        source, number = task.maps["router"], self._own_stages(task, args)[0] + stage.index - 1
        if stage.index == 0:
            AddNorm.load_weights(self, task, stage, args.gain)
        else:
            coord = number * _stage_experts(args.router), task.lane * BOX_COLUMNS
            stage.load(source, coord, task.lane * source.bytes, lanes=_boxes_across(args.router))

    @cute.jit
    def compute(self, task: Task, args: ScoreOperands) -> None:
        normed = self.normalise(task, args.normed, args.residual, (args.previous, args.partial), task.coord[1] == 0)
        terms, experts = _terms(task, normed, args.router.shape[1]), _stage_experts(args.router)
        first, stop = self._own_stages(task, args)
        for number in cutlass.range(first, stop, unroll=1):
            shape = _boxes_across(args.router), experts, BOX_COLUMNS
            own = _score(task.next_stage().tensor(args.router.element_type, shape), terms, task.lane)
            expert = number * experts + task.lane
            if (task.lane < experts) & (expert < args.router.shape[0]):
                args.logits[task.warp, task.coord[0], expert] = own


def _boxes_across(router: cute.Tensor) -> int:
    return -(-router.shape[1] // BOX_COLUMNS)


def _terms(task: Task, normed: list[cute.TensorSSA], hidden: int) -> list[tuple[Int32, Int32, cute.TensorSSA]]:
    """For each of this thread's vectors: its box, its column there, and its values, or zeros past the end."""
    return [
        (*divide(cutlass.min(column, hidden - VECTOR), BOX_COLUMNS), values.to(Float32) * Float32(column < hidden))
        for column, values in zip(own_columns(task, hidden), normed, strict=True)
    ]


def _score(sRouter: cute.Tensor, terms: list[tuple[Int32, Int32, cute.TensorSSA]], lane: Int32) -> Float32:
    """Lane ``n`` gets this warp's part of the logit of the stage's expert ``n``."""
    own = Float32(0)
    for expert in range(sRouter.shape[1]):
        products = [load_vector(sRouter, (box, expert, column), VECTOR).to(Float32) * x for box, column, x in terms]
        total = functools.reduce(operator.add, products).reduce(cute.ReductionOp.ADD, 0.0, 0)
        own = select(lane == expert, cute.arch.warp_reduction_sum(total), own, Float32)
    return own
