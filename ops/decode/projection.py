"""The GEMMs that lead back into the residual stream."""

from __future__ import annotations

from dataclasses import dataclass

import cutlass
import torch
from cutlass import cute

from etc_cute.device import B200_SMS, WARP_SIZE, Stage, Task, prefetch_vector
from etc_cute.ops.checks import Grid, expect
from etc_cute.ops.gemm import SplitKGemm, SplitKOperands
from etc_cute.ops.mainloop import BLOCK_FEATURES, MAX_ROWS

# Each split of K costs the task that sums them a row, so a split must be worth that.
MAX_SPLITS, LEAST_DEPTH_PER_SPLIT = 8, 512
# What follows a GEMM is started into L2 this many blocks of K before its end. Sooner, the weights would push it out.
WARM_BLOCKS = 12


def splits_for(features: int, depth: int) -> int:
    """Of K, so that one wave of tasks covers most of the SMs."""
    return max(min(B200_SMS // -(-features // BLOCK_FEATURES), depth // LEAST_DEPTH_PER_SPLIT, MAX_SPLITS), 1)


@dataclass(frozen=True)
class ProjectionOperands(SplitKOperands):
    residual: cute.Tensor


class Projection(SplitKGemm):
    """Takes ``(x, w, partial, residual)``. It only starts ``residual`` into L2, for the `AddNorm` that follows."""

    operands = ProjectionOperands

    def __init__(self, features: int, depth: int) -> None:
        super().__init__(splits_for(features, depth), MAX_ROWS, streams=True)

    def check(self, grid: Grid, args: ProjectionOperands) -> None:  # type: ignore[override]
        super().check(grid, args)
        expect(args.residual, args.partial.shape[1:], torch.float32)

    @cute.jit
    def load_rows(self, task: Task, stage: Stage, prepared: None, args: ProjectionOperands) -> None:
        SplitKGemm.load_rows(self, task, stage, prepared, args)
        if (stage.index == max(self.k_blocks(args.x.shape[1]) - WARM_BLOCKS, 0)) & (task.coord[2] == 0):
            width = min(BLOCK_FEATURES, args.residual.shape[1])
            column = cutlass.min(task.coord[1] * BLOCK_FEATURES, args.residual.shape[1] - width)
            for row in cutlass.range(task.lane, self.block(task, args).rows, WARP_SIZE, unroll=1):
                prefetch_vector(args.residual, (self.output_row(task, row, args), column), width)
