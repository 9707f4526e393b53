"""The MMA warp's part of a quantised GEMM: it takes both operands' scales to TMEM, and multiplies."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import cutlass
from cutlass import Int32, Uint8, cute

from etc_cute.device import (
    SCALE_TILE_COLUMNS,
    WARP_SIZE,
    Accumulator,
    BlockScaledMma,
    Stage,
    Task,
    row_major,
    store_vector,
)
from etc_cute.ops import promotion, row_scales
from etc_cute.ops.mainloop import (
    BLOCK_FEATURES,
    MAX_ROWS,
    ROW_BYTES,
    Operands,
    operand_layout,
)
from etc_cute.ops.quantize import BIAS, WORD_BYTES
from etc_cute.ops.row_scales import LINE_WORDS, TILE_ROWS
from etc_cute.ops.scaled_loads import Places, ScaledLoads

# Of an accumulator's 256 columns, the weights' scales take 16, and a line of the rows' takes 32 for each 128 rows.
WEIGHT_SCALE_COLUMNS = 16
# FP8 weights have no scales for the tensor core.
ONES = BIAS * 0x01010101


@dataclass(frozen=True)
class _Columns:
    """In TMEM: where each operand's scales start, and from one word of the rows' to the next."""

    of_weights: int
    of_rows: int
    step: int


class ScaledMma(ScaledLoads):
    @cute.jit
    def mma(self, task: Task, stage: Stage, accumulator: Accumulator, args: Operands) -> None:
        block, format = self.block(task, args), self.packing.format
        mma = BlockScaledMma(accumulator, "mxfp8" if cutlass.const_expr(format == "fp8") else format)
        first = stage.piece(stage.index << block.doubled, 0)
        line, _, is_new = self._line(task, first, args)
        if is_new:
            self._arrange(task, first, line, args)
            _wait_unless_first(stage)
            self._copy_line(task, first, mma, args)
        elif cutlass.const_expr(format != "fp8"):
            stage.wait_for_earlier_mmas()
        slot = promotion.open_slot(task, stage) if cutlass.const_expr(self.handoffs) else None
        # Not unrolled: a narrow task would wait longer for a second copy of this much code than for a branch.
        for number in cutlass.range(1 + block.doubled, unroll=1):
            piece = first.piece(first.index + number, number * self.piece_bytes(block.width, args))
            self._multiply(task, piece, mma, number, slot, args)
        if cutlass.const_expr(self.handoffs):
            promotion.close_slot(task, stage)

    @property
    def _columns(self) -> _Columns:
        of_weights = self.handoffs * promotion.SLOT_COLUMNS or self.max_rows
        return _Columns(
            of_weights, of_weights + WEIGHT_SCALE_COLUMNS, SCALE_TILE_COLUMNS * -(-self.max_rows // TILE_ROWS)
        )

    def _weight_scales(self, task: Task, stage: Stage, args: Operands) -> cute.Tensor:
        offset = self._places(self.block(task, args).width, args).weight_scales
        return stage.view(Int32, cute.make_layout(self._block_words * TILE_ROWS), offset)

    def _tiles(self, task: Task, stage: Stage, args: Operands) -> cute.Tensor:
        words = min(LINE_WORDS, args.x_scales.shape[1] // WORD_BYTES)
        layout = row_major((self._columns.step // SCALE_TILE_COLUMNS, words, WARP_SIZE, SCALE_TILE_COLUMNS))
        return stage.view(Int32, layout, self._places(self.block(task, args).width, args).tiles)

    def _arrange(self, task: Task, stage: Stage, line: Int32, args: Operands) -> None:
        width = self.block(task, args).width
        places = self._places(width, args)
        if self.packing.format == "fp8":
            ones = cute.full(SCALE_TILE_COLUMNS, ONES, Int32)
            store_vector(self._weight_scales(task, stage, args), task.lane * SCALE_TILE_COLUMNS, ones)
        sLines = stage.view(Int32, row_major((self.max_rows, LINE_WORDS)), places.lines)
        row_scales.arrange(
            task, sLines, self._tiles(task, stage, args), width, self._rescale(stage, line, places, args)
        )

    @cute.jit
    def _copy_line(self, task: Task, stage: Stage, mma: BlockScaledMma, args: Operands) -> None:
        columns, sTiles = self._columns, self._tiles(task, stage, args)
        if cutlass.const_expr(self.packing.format == "fp8"):
            mma.copy_scales(self._weight_scales(task, stage, args), columns.of_weights)
        for tile in cutlass.range(self.block(task, args).width + TILE_ROWS - 1 >> 7, unroll=1):
            mma.copy_scales(sTiles[tile, None, None, None], columns.of_rows + tile * SCALE_TILE_COLUMNS, columns.step)

    def _multiply(
        self, task: Task, stage: Stage, mma: BlockScaledMma, number: Int32, slot: Int32 | None, args: Operands
    ) -> None:
        block, columns = self.block(task, args), self._columns
        of_weights = columns.of_weights
        if self.packing.format != "fp8":
            # Only a narrow task has a second block to a stage, and so has columns to spare for its scales.
            of_weights -= number * WEIGHT_SCALE_COLUMNS
            mma.copy_scales(self._weight_scales(task, stage, args), of_weights)
        sW, sX = stage.split(Uint8, *(operand_layout(rows, depth=ROW_BYTES) for rows in (BLOCK_FEATURES, MAX_ROWS)))
        scales = of_weights, columns.of_rows + self._line(task, stage, args)[1] * columns.step
        if slot is not None:
            mma.multiply(sW, sX, block.width, False, scales, into=slot + number * promotion.HALF_SLOT)
        else:
            mma.multiply(sW, sX, block.width, stage.index > 0, scales, b_step=columns.step)

    def _rescale(self, stage: Stage, line: Int32, places: Places, args: Operands) -> Any:
        if self.spans <= 1:
            return lambda _, words: words
        layout = row_major((self.max_rows, args.x_exponents.shape[1] // WORD_BYTES))
        sExponents = stage.view(Int32, layout, places.exponents)
        return functools.partial(row_scales.to_common_exponent, sExponents, self.spans, line)


@cute.jit
def _wait_unless_first(stage: Stage) -> None:
    if stage.index > 0:
        stage.wait_for_earlier_mmas()
