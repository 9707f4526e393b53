"""Dense GEMMs: ``x @ w.T`` with the weights as ``torch.nn.Linear`` keeps them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Int32, cute

from etc_cute.device import WARP_SIZE, Box, Stage, Task, store_vector
from etc_cute.errors import GraphError
from etc_cute.graph import Size, Tensor, ceil_div
from etc_cute.ops.checks import FLOATS, Coord, Grid, Region, block_of, expect, expect_fixed, expect_grid
from etc_cute.ops.mainloop import (
    BLOCK_FEATURES,
    MAX_ROWS,
    OPERAND_DTYPES,
    ROW_STEP,
    VECTOR,
    Args,
    Block,
    Mainloop,
    Operands,
    dense_boxes,
)

# A split longer than this is rounded up to an even length, so that narrow tasks can take two blocks to a stage.
LONG_SPLIT_BLOCKS = 8


class DenseMainloop(Mainloop[Args]):
    """Operands of a dense GEMM. A task's first two coordinates are its block of rows and of features."""

    def __init__(self, block_rows: int = 128, *, streams: bool = False) -> None:
        """``streams``: no other task reads the same weights, so L2 should not keep them."""
        if block_rows % ROW_STEP or not 0 < block_rows <= MAX_ROWS:
            raise GraphError(
                f"block_rows={block_rows} must be a multiple of {ROW_STEP} and at most {MAX_ROWS}: "
                f"TMEM's 512 columns ÷ 2 accumulators"
            )
        self.block_rows, self.streams = block_rows, streams

    def grid(self, x: Tensor, w: Tensor) -> Grid:
        return ceil_div(x.shape[0], self.block_rows), ceil_div(w.shape[0], self.ctas * BLOCK_FEATURES)

    def check_operands(self, grid: Grid, x: Tensor, w: Tensor) -> None:
        expect(x, (None, None), OPERAND_DTYPES)
        expect(w, (None, expect_fixed(x, 1, VECTOR)), x.dtype)
        expect_fixed(w, 0)
        expect_grid(grid, self.grid(x, w))

    def boxes(self, args: Args) -> dict[str, Box]:
        return dense_boxes(args, self.unpacks)

    def reads(self, coord: Coord, args: Args) -> list[Region]:
        return [self.own_rows(args.x, coord, args), args.w[self.features_of(coord)]]

    def own_rows(self, rows: Tensor, coord: Coord, args: Args) -> Region:
        """Of ``x``, or of what else has a row for each of its."""
        return rows[self.rows_of(coord)]

    def source_row(self, task: Task, row: Int32, args: Args) -> Int32:
        """In ``x``."""
        return task.coord[0] * self.block_rows + row

    def rows_of(self, coord: Coord) -> slice:
        return block_of(coord[0], self.block_rows)

    def features_of(self, coord: Coord) -> slice:
        return block_of(coord[1], self.ctas * BLOCK_FEATURES // self.halves)

    def feature_block(self, task: Task) -> Int32:
        """Of this CTA."""
        return task.coord[1] if self.ctas == 1 else 2 * task.coord[1] + task.cta

    def first_feature(self, task: Task) -> Int32:
        return self.feature_block(task) * BLOCK_FEATURES

    def k_blocks(self, depth: int) -> int:
        """Of one task."""
        return -(-depth // self.block_k)

    def block(self, task: Task, args: Args) -> Block:
        rows = cutlass.min(args.x.shape[0] - task.coord[0] * self.block_rows, self.block_rows)
        return Block(rows, self.k_blocks(args.x.shape[1]), self.ctas)

    def weights(self, task: Task, mW: cute.Tensor, k_block: Int32, args: Args) -> cute.Tensor:
        k_block += self.first_k_block(task, args.x.shape[1])
        return cute.local_tile(mW, (BLOCK_FEATURES, self.block_k), (self.feature_block(task), k_block))

    @cute.jit
    def load_weights(self, task: Task, stage: Stage, args: Args) -> None:
        rows, depth = self.block(task, args).rows, args.x.shape[1]
        # A box has rows past the last, which nobody writes. They must not come from DRAM once the task is ready.
        if (stage.index == 0) & (rows < ROW_STEP):
            for k_block in cutlass.range(task.lane, self.k_blocks(depth), WARP_SIZE, unroll=1):
                column = (self.first_k_block(task, depth) + k_block) * self.block_k
                task.maps["narrow"].prefetch((task.coord[0] * self.block_rows, column))
        Mainloop.load_weights(self, task, stage, args)

    def load_rows(self, task: Task, stage: Stage, prepared: Any, args: Args) -> None:
        column = (self.first_k_block(task, args.x.shape[1]) + stage.index) * self.block_k
        self.load_consecutive_rows(task, stage, task.coord[0] * self.block_rows, column, args)

    def output_row(self, task: Task, row: Int32, args: Args) -> Int32:
        return task.coord[0] * self.block_rows + row


@dataclass(frozen=True)
class GemmOperands(Operands):
    out: cute.Tensor
    # For the epilogue.
    extra: tuple[Any, ...] = ()

    @staticmethod
    def of(x: cute.Tensor, w: cute.Tensor, out: cute.Tensor, *extra: Any) -> GemmOperands:
        return GemmOperands(x, w, out, extra)


class Gemm(DenseMainloop[GemmOperands]):
    """``out = x @ w.T``, for the arguments ``(x, w, out, *extra)`` on the grid ``self.grid(x, w)``.

    ``epilogue(values, row, column, *extra)`` maps 8 fp32 results, from ``out[row, column]`` on, to
    what is stored there. It may read an ``extra`` tensor of ``out``'s shape at those same places only.
    """

    operands = staticmethod(GemmOperands.of)

    def __init__(
        self, epilogue: Callable[..., cute.TensorSSA] | None = None, block_rows: int = 128, *, ctas: int = 1
    ) -> None:
        """For a GEMM that its FLOPs bound, take ``block_rows=256, ctas=2``."""
        super().__init__(block_rows)
        self.epilogue, self.ctas = epilogue, ctas

    def check(self, grid: Grid, args: GemmOperands) -> None:
        self.check_operands(grid, args.x, args.w)
        expect(args.out, (args.x.shape[0], expect_fixed(args.w, 0, VECTOR)), FLOATS)

    def reads(self, coord: Coord, args: GemmOperands) -> list[Region]:
        own = self.rows_of(coord), self.features_of(coord)
        tensors = [each for each in args.extra if isinstance(each, Tensor)]
        return [*super().reads(coord, args), *(each[own] if each.shape == args.out.shape else each for each in tensors)]

    def writes(self, coord: Coord, args: GemmOperands) -> list[Region]:
        return [args.out[self.rows_of(coord), self.features_of(coord)]]

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: GemmOperands) -> None:
        column = self.first_feature(task) + feature
        if column < args.out.shape[1]:
            result = values[0]
            if cutlass.const_expr(self.epilogue is not None):
                result = self.epilogue(result, row, column, *args.extra)  # type: ignore[misc]
            store_vector(args.out, (row, column), result)


@dataclass(frozen=True)
class SplitKOperands(Operands):
    # fp32 [splits, rows, features], with the features rounded up to a multiple of 8.
    partial: cute.Tensor


class SplitKGemm(DenseMainloop[SplitKOperands]):
    """``partial.sum(0) = x @ w.T``, for ``(x, w, partial)``: more tasks for a GEMM too small to fill the SMs."""

    operands: Callable[..., SplitKOperands] = SplitKOperands

    def __init__(self, splits: int, block_rows: int = 128, *, streams: bool = False) -> None:
        super().__init__(block_rows, streams=streams)
        self.splits = splits

    def grid(self, x: Tensor, w: Tensor) -> Grid:
        return (*super().grid(x, w), self.splits)

    def partial_shape(self, x: Tensor, w: Tensor) -> tuple[Size, ...]:
        return self.splits, x.shape[0], ceil_div(w.shape[0], VECTOR) * VECTOR

    def check(self, grid: Grid, args: SplitKOperands) -> None:
        self.check_operands(grid, args.x, args.w)
        expect(args.partial, self.partial_shape(args.x, args.w), torch.float32)

    def reads(self, coord: Coord, args: SplitKOperands) -> list[Region]:
        depth = self.k_blocks(args.x.shape[1]) * self.block_k
        of_x, of_w = block_of(coord[2], depth), block_of(coord[2], depth >> self.unpacks)
        return [args.x[self.rows_of(coord), of_x], args.w[self.features_of(coord), of_w]]

    def writes(self, coord: Coord, args: SplitKOperands) -> list[Region]:
        return [args.partial[coord[2], self.rows_of(coord), self.features_of(coord)]]

    def k_blocks(self, depth: int) -> int:
        # The last split may run past the end, where TMA gives zeros.
        blocks = -(-super().k_blocks(depth) // self.splits)
        return blocks + blocks % 2 if blocks > LONG_SPLIT_BLOCKS else blocks

    def first_k_block(self, task: Task, depth: int) -> Int32:
        return task.coord[2] * self.k_blocks(depth)

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: SplitKOperands) -> None:
        column = self.first_feature(task) + feature
        if column < args.partial.shape[2]:
            store_vector(args.partial, (task.coord[2], row, column), values[0])
