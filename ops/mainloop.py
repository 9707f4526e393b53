"""The one GEMM mainloop: weights on the MMA's M side, rows of activations on its N side.

With the weights on M, a task's width follows the rows that it really has, from 16 to 256, and a task
with few rows spends its stages on weights in flight instead of on padding.

On a pair of CTAs a task is 256 features wide. Each CTA loads the weights of its own 128 and half of the rows, which
takes a third fewer bytes for each FLOP.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import cutlass
from cutlass import Float32, Int32, Uint32, cute

from etc_cute.device import Accumulator, Box, Stage, Stages, Task, Tile, box_for, divide, load_vector, select
from etc_cute.graph import Size, Tensor
from etc_cute.ops.checks import OPERAND_DTYPES as OPERAND_DTYPES
from etc_cute.ops.limits import VECTOR

# A task computes this many features for up to MAX_ROWS rows, BLOCK_K deep at a time.
BLOCK_FEATURES = 128
MAX_ROWS = 256
ROW_STEP = 16
BLOCK_K = 64
ROW_BYTES = 2 * BLOCK_K
WEIGHT_BYTES = BLOCK_FEATURES * ROW_BYTES
# Up to this width a stage holds two blocks of K, since a round of barriers takes longer than one block's bytes.
MAX_DOUBLED_WIDTH = 48
# Rows come in as few boxes as cover them: wide ones, then narrow ones.
WIDE_BOX_ROWS = 64
_QUAD = 4


@dataclass(frozen=True)
class Block:
    """The part of a GEMM that one task does."""

    rows: Int32
    k_blocks: int
    ctas: int = 1

    @property
    def width(self) -> Int32:
        return (self.rows + self.ctas * ROW_STEP - 1) & -self.ctas * ROW_STEP

    @property
    def own_width(self) -> Int32:
        """The rows that one CTA loads."""
        return self.width >> self.ctas - 1

    @property
    def bytes(self) -> Int32:
        """Of both operands, for one block of K."""
        return WEIGHT_BYTES + self.own_width * ROW_BYTES

    @property
    def doubled(self) -> Int32:
        """1 if a stage holds two blocks of K, else 0."""
        return Int32(self.own_width <= MAX_DOUBLED_WIDTH) if self.k_blocks % 2 == 0 else Int32(0)


@dataclass(frozen=True)
class Operands:
    """What every GEMM's arguments begin with. On the host these are the graph's tensors."""

    x: cute.Tensor
    w: cute.Tensor


Args = TypeVar("Args", bound=Operands)


def operand_layout(*rows: int) -> cute.ComposedLayout:
    """One block of K of an operand in shared memory: K-major, with the 128-byte swizzle."""
    shape = (*rows, BLOCK_K)
    row_major = cute.make_ordered_layout(shape, order=tuple(reversed(range(len(shape)))))
    return cute.make_composed_layout(cute.make_swizzle(3, 4, 3), 0, row_major)


class Mainloop(Tile, Generic[Args]):
    """A subclass says where the operands come from, and what becomes of the result.

    It names its ``operands``, and defines ``block``, ``weights``, ``load_rows``, ``output_row`` and ``store``.
    """

    # With 2, `store` gets the features from each half of the block side by side: gate and up.
    halves = 1
    # Whether no other task reads the same weights, so that L2 should not keep them.
    streams = False
    shared_bytes = ROW_STEP * BLOCK_FEATURES * 4 + MAX_ROWS * 4

    def block(self, task: Task, args: Args) -> Block:
        raise NotImplementedError

    def weights(self, task: Task, mW: cute.Tensor, k_block: Int32, args: Args) -> cute.Tensor:
        """This CTA's weights for one block of K, cut from the coordinates of the box "weights"."""
        raise NotImplementedError

    def load_rows(self, task: Task, stage: Stage, prepared: Any, args: Args) -> None:
        """The rows for block ``stage.index`` of K, at offset WEIGHT_BYTES."""
        raise NotImplementedError

    def output_row(self, task: Task, row: Int32, args: Args) -> Int32:
        """Where the task's ``row`` goes. Looked up while the MMAs still run."""
        raise NotImplementedError

    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: Args) -> None:
        """Takes VECTOR fp32 results from each half, from ``feature`` of that half on, for an output row."""
        raise NotImplementedError

    def stages(self, task: Task, args: Args) -> Stages:
        block = self.block(task, args)
        most = WEIGHT_BYTES + MAX_ROWS * ROW_BYTES
        return Stages(Int32(block.k_blocks) >> block.doubled, block.bytes << block.doubled, most)

    @cute.jit
    def _each_k_block(self, task: Task, stage: Stage, args: Args, step: Callable[[Stage], None]) -> None:
        block = self.block(task, args)
        first = stage.index << block.doubled
        step(stage.piece(first, 0))
        if block.doubled != 0:
            step(stage.piece(first + 1, block.bytes))

    def load_weights(self, task: Task, stage: Stage, args: Args) -> None:
        def copy(piece: Stage) -> None:
            source = task.maps["weights"]
            gW = self.weights(task, source.tensor, piece.index, args)  # (features, K), or (half, features, K)
            sW = piece.view(args.w.element_type, operand_layout(*gW.shape[:-1]))
            piece.copy(source, gW, sW, once=self.streams)

        self._each_k_block(task, stage, args, copy)

    def load(self, task: Task, stage: Stage, prepared: Any, args: Args) -> None:
        self._each_k_block(task, stage, args, lambda piece: self.load_rows(task, piece, prepared, args))

    def load_consecutive_rows(
        self, task: Task, stage: Stage, first: Int32, column: Int32, args: Args, prefix: str = ""
    ) -> None:
        """Through the boxes of `row_boxes`. Their number is known only at run time, so each lane loads one."""
        width = self.block(task, args).own_width
        if self.ctas == 2:
            first += task.cta * width
        wide, rest = divide(width, WIDE_BOX_ROWS)
        for name, lanes, row in (
            ("wide", wide, task.lane * WIDE_BOX_ROWS),
            ("narrow", divide(rest, ROW_STEP)[0], wide * WIDE_BOX_ROWS + task.lane * ROW_STEP),
        ):
            stage.load(task.maps[prefix + name], (first + row, column), WEIGHT_BYTES + row * ROW_BYTES, lanes=lanes)

    def mma(self, task: Task, stage: Stage, accumulator: Accumulator, args: Args) -> None:
        def multiply(piece: Stage) -> None:
            sW, sX = piece.split(args.x.element_type, operand_layout(BLOCK_FEATURES), operand_layout(MAX_ROWS))
            accumulator.multiply(sW, sX, self.block(task, args).width, piece.index > 0)

        self._each_k_block(task, stage, args, multiply)

    @cute.jit
    def compute(self, task: Task, args: Args) -> None:
        """TMEM gives a thread one feature of many rows; a pass through shared memory turns that round."""
        rows = self.block(task, args).rows
        # One buffer only, which leaves the stages room for all the weights of a narrow task with K = 768.
        sC = task.shared(Float32, (ROW_STEP, BLOCK_FEATURES))  # (row, swizzled feature)
        sRows = task.shared(Int32, MAX_ROWS)
        for row in cutlass.range(task.thread, rows, task.threads, unroll=1):
            sRows[row] = self.output_row(task, row, args)

        # A narrow task first makes a pass with no rows, so that the code has come from DRAM when the MMAs end.
        for first in cutlass.range(select(rows <= ROW_STEP, -ROW_STEP, 0), rows, ROW_STEP, unroll=1):
            if first == 0:
                task.accumulator()
            if first >= 0:
                values = task.accumulator(wait=False).load(first, ROW_STEP)
                for number in cutlass.range_constexpr(ROW_STEP):
                    sC[number, _swizzle(task.thread)] = values[number]
            task.sync()
            self._store_rows(task, sC, sRows, first, rows, args)

    @cute.jit
    def _store_rows(
        self, task: Task, sC: cute.Tensor, sRows: cute.Tensor, first: Int32, rows: Int32, args: Args
    ) -> None:
        half = BLOCK_FEATURES // self.halves
        own_row, vector = divide(task.thread, half // VECTOR)
        own = [own_row + step for step in range(0, ROW_STEP, task.threads * VECTOR // half)]
        places = [sRows[cutlass.max(cutlass.min(first + row, rows - 1), 0)] for row in own]
        values = [[_read(sC, row, part * half + vector * VECTOR) for part in range(self.halves)] for row in own]
        task.sync()
        for number in cutlass.range_constexpr(len(own)):
            if Uint32(first + own[number]) < Uint32(rows):
                self.store(task, values[number], places[number], vector * VECTOR, args)


def _swizzle(feature: Int32) -> Int32:
    """Swaps neighbouring quads in every other 32 features, so that reads at a stride of 8 miss no bank."""
    return feature ^ ((feature >> 3) & _QUAD)


def _read(sC: cute.Tensor, row: Int32, feature: Int32) -> cute.TensorSSA:
    values = cute.make_rmem_tensor((_QUAD, VECTOR // _QUAD), Float32)
    for quad in range(VECTOR // _QUAD):
        values[None, quad].store(load_vector(sC, (row, _swizzle(feature + quad * _QUAD)), _QUAD))
    return cute.make_tensor(values.iterator, cute.make_layout(VECTOR)).load()


def row_boxes(rows: Tensor, prefix: str = "", view: tuple[Size, ...] | None = None) -> dict[str, Box]:
    heights = {"wide": WIDE_BOX_ROWS, "narrow": ROW_STEP}
    return {prefix + name: box_for(rows, operand_layout(height), view=view) for name, height in heights.items()}


def dense_boxes(args: Operands) -> dict[str, Box]:
    return {"weights": box_for(args.w, operand_layout(BLOCK_FEATURES), weight=True), **row_boxes(args.x)}
