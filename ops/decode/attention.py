"""Grouped-query attention over a paged cache.

A *chunk* is one token's query and a run of its pages. A token with several chunks is *split*: its chunks are
neighbours, come before all others, and leave partial results for `MergeChunks`.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import WARP_SIZE, Box, Stage, Stages, Task, Tile, divide, load_vector, store_vector
from etc_cute.errors import GraphError
from etc_cute.graph import Tensor
from etc_cute.ops.checks import Coord, Grid, Region, block_of, expect, expect_fixed, expect_grid
from etc_cute.ops.decode.flash import (
    BOX_BYTES,
    BOX_COLUMNS,
    MAX_HEADS,
    NO_SCORE,
    PAGE,
    STAGE_PAGES,
    Flash,
    exp2,
    page_bytes,
)
from etc_cute.ops.lanes import WARPS
from etc_cute.ops.limits import HEAD_SIZES
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR

# Floats between the heads' rows in shared memory, so that a warp's stores miss no bank.
PADDING = 4


def heads_per_task(group: int) -> int:
    """``group`` query heads share a head of the cache."""
    return max(heads for heads in range(1, MAX_HEADS + 1) if group % heads == 0)


class _HeadBlocks(Tile):
    """A task's second coordinate is a block of ``heads`` query heads."""

    def __init__(self, heads: int) -> None:
        self.heads = heads

    def blocks(self, partial: Tensor) -> int:
        return partial.max_shape[1] // self.heads

    def check_results(self, out: Tensor, partial: Tensor, lse: Tensor) -> None:
        expect(partial, (None, None, None), torch.float32)
        heads, size = expect_fixed(partial, 1, self.heads), partial.shape[2]
        if size not in HEAD_SIZES or not 1 <= self.heads <= MAX_HEADS:
            raise GraphError(f"a task takes 1 to {MAX_HEADS} heads whose size is one of {HEAD_SIZES}")
        expect(lse, partial.shape[:2], torch.float32)
        expect(out, (None, heads * size), OPERAND_DTYPES)

    def columns_of(self, coord: Coord, partial: Tensor) -> slice:
        return block_of(coord[1], self.heads * partial.shape[2])

    def own_output(self, task: Task, partial: cute.Tensor) -> tuple[Int32, Int32]:
        """The head in the block, and the first of the VECTOR columns, that this thread stores."""
        return divide(task.thread * VECTOR, partial.shape[2])


@dataclass(frozen=True)
class ChunkOperands:
    """Chunk ``c`` joins ``q[rows[c]]`` with the first ``keys[c]`` keys of ``pages[c]``."""

    q: cute.Tensor
    cache: cute.Tensor
    rows: cute.Tensor
    keys: cute.Tensor
    pages: cute.Tensor
    out: cute.Tensor
    # The first chunks go here, [chunk, head, size], with their log-sum-exp in base 2.
    partial: cute.Tensor
    lse: cute.Tensor


class Attention(_HeadBlocks):
    """On the grid ``(chunks, blocks)``."""

    operands = ChunkOperands
    # Beside the experts' further loaders an equal share is 168, which a whole decoder's compute warps can exceed.
    registers = 232
    # ptxas may still leave a value or two of the task loop on the stack.
    stack_bytes = 32
    shared_bytes = 4 * WARPS * MAX_HEADS * (max(HEAD_SIZES) + PADDING + 2)

    def check(self, grid: Grid, args: ChunkOperands) -> None:
        out, partial, pages = args.out, args.partial, args.pages
        self.check_results(out, partial, args.lse)
        expect(args.q, out.shape, out.dtype)
        expect(args.cache, (None, None, 2, PAGE, partial.shape[2]), out.dtype)
        expect_fixed(partial, 1, args.cache.shape[1] * self.heads)
        expect(pages, (None, None), torch.int32)
        if expect_fixed(pages, 1) > WARP_SIZE:
            raise GraphError(f"{pages}: a chunk has at most {WARP_SIZE} pages")
        for each in (args.rows, args.keys):
            expect(each, pages.shape[:1], torch.int32)
        expect_grid(grid, (pages.shape[0], self.blocks(partial)))

    def boxes(self, args: ChunkOperands) -> dict[str, Box]:
        return {"page": Box(args.cache, (1, 1, 2, PAGE, BOX_COLUMNS))}

    def reads(self, coord: Coord, args: ChunkOperands) -> list[Region]:
        return [args.q, args.cache]

    def writes(self, coord: Coord, args: ChunkOperands) -> list[Region]:
        heads = block_of(coord[1], self.heads)
        return [args.out[:, self.columns_of(coord, args.partial)], args.partial[:, heads], args.lse[:, heads]]

    def stages(self, task: Task, args: ChunkOperands) -> Stages:
        count = divide(_page_count(task, args.keys) + (STAGE_PAGES - 1), STAGE_PAGES)[0]
        return Stages(count, STAGE_PAGES * page_bytes(args.cache.shape[4]))

    def _kv_head(self, task: Task, args: ChunkOperands) -> Int32:
        return divide(task.coord[1], args.q.shape[1] // (args.cache.shape[1] * args.cache.shape[4] * self.heads))[0]

    @cute.jit
    def load_weights(self, task: Task, stage: Stage, args: ChunkOperands) -> None:
        """The cache may yet be written, so it goes only as far as L2: ahead of the next GEMM's weights."""
        if stage.index == 0:
            page = _own_page(task, args.pages)
            if task.lane < _page_count(task, args.keys):
                for column in cutlass.range_constexpr(0, args.cache.shape[4], BOX_COLUMNS):
                    task.maps["page"].prefetch((page, self._kv_head(task, args), 0, 0, column))

    def prepare_load(self, task: Task, args: ChunkOperands) -> tuple[Int32, Int32]:
        return _own_page(task, args.pages), _page_count(task, args.keys)

    def load(self, task: Task, stage: Stage, prepared: tuple[Int32, Int32], args: ChunkOperands) -> None:
        """The last page fills what is left of the last stage."""
        (own_page, count), boxes = prepared, args.cache.shape[4] // BOX_COLUMNS
        number, box = divide(task.lane, boxes)
        page = cute.arch.shuffle_sync(own_page, cutlass.min(stage.index * STAGE_PAGES + number, count - 1))
        coord = (page, self._kv_head(task, args), 0, 0, box * BOX_COLUMNS)
        stage.load(task.maps["page"], coord, task.lane * BOX_BYTES, lanes=STAGE_PAGES * boxes)

    @cute.jit
    def compute(self, task: Task, args: ChunkOperands) -> None:
        q, rows, keys, out, partial, lse = args.q, args.rows, args.keys, args.out, args.partial, args.lse
        chunk, first_head, size = task.coord[0], task.coord[1] * self.heads, args.cache.shape[4]
        row, count = rows[chunk], keys[chunk]
        flash = Flash.make(task, q, row, first_head, self.heads, size)
        for first in cutlass.range(0, count, STAGE_PAGES * PAGE, unroll=1):
            flash.add_pages(task.next_stage().address, count - first)

        sOutputs = task.shared(Float32, (WARPS, MAX_HEADS, size + PADDING))
        sLargest, sTotals = task.shared(Float32, (WARPS, MAX_HEADS)), task.shared(Float32, (WARPS, MAX_HEADS))
        flash.share(sOutputs, sLargest, sTotals)
        task.sync()
        head, column = self.own_output(task, partial)
        if head < self.heads:
            result, own_lse = _merge_warps(sOutputs, sLargest, sTotals, head, column)
            if chunk < partial.shape[0]:
                store_vector(partial, (chunk, first_head + head, column), result)
                if column == 0:
                    lse[chunk, first_head + head] = own_lse
            else:
                store_vector(out, (row, (first_head + head) * size + column), result)


def _page_count(task: Task, keys: cute.Tensor) -> Int32:
    return divide(keys[task.coord[0]] + (PAGE - 1), PAGE)[0]


def _own_page(task: Task, pages: cute.Tensor) -> Int32:
    return pages[task.coord[0], cutlass.min(task.lane, pages.shape[1] - 1)]


def _merge_warps(
    sOutputs: cute.Tensor, sLargest: cute.Tensor, sTotals: cute.Tensor, head: Int32, column: Int32
) -> tuple[cute.TensorSSA, Float32]:
    each = [sLargest[warp, head] for warp in range(WARPS)]
    largest = functools.reduce(cute.arch.fmax, each)
    result, total = cute.full(VECTOR, 0.0, Float32), Float32(0)
    for warp, own in enumerate(each):
        factor = exp2(own - largest)
        result += load_vector(sOutputs, (warp, head, column), VECTOR) * factor
        total += sTotals[warp, head] * factor
    return result * cute.arch.rcp_approx(total), largest + cute.math.log2(total, fastmath=True)


class MergeChunks(_HeadBlocks):
    """Takes ``(rows, spans, out, partial, lse)``. ``spans [split token, 2]`` has its first chunk, and their end."""

    def check(self, grid: Grid, rows: Tensor, spans: Tensor, out: Tensor, partial: Tensor, lse: Tensor) -> None:
        self.check_results(out, partial, lse)
        expect(rows, (None,), torch.int32)
        expect(spans, (None, 2), torch.int32)
        expect_grid(grid, (spans.shape[0], self.blocks(partial)))

    def reads(
        self, coord: Coord, rows: Tensor, spans: Tensor, out: Tensor, partial: Tensor, lse: Tensor
    ) -> list[Region]:
        heads = block_of(coord[1], self.heads)
        return [partial[:, heads], lse[:, heads]]

    def writes(
        self, coord: Coord, rows: Tensor, spans: Tensor, out: Tensor, partial: Tensor, lse: Tensor
    ) -> list[Region]:
        return [out[:, self.columns_of(coord, partial)]]

    @cute.jit
    def compute(
        self,
        task: Task,
        rows: cute.Tensor,
        spans: cute.Tensor,
        out: cute.Tensor,
        partial: cute.Tensor,
        lse: cute.Tensor,
    ) -> None:
        first, stop = spans[task.coord[0], 0], spans[task.coord[0], 1]
        own_head, column = self.own_output(task, partial)
        if own_head < self.heads:
            head, row = task.coord[1] * self.heads + own_head, rows[first]
            result, total, largest = cute.full(VECTOR, 0.0, Float32), Float32(0), Float32(NO_SCORE)
            for chunk in cutlass.range(first, stop, unroll=4):
                own_lse = lse[chunk, head]
                raised = cute.arch.fmax(largest, own_lse)
                old, new = exp2(largest - raised), exp2(own_lse - raised)
                result = result * old + load_vector(partial, (chunk, head, column), VECTOR) * new
                total, largest = total * old + new, raised
            store_vector(out, (row, head * partial.shape[2] + column), result * cute.arch.rcp_approx(total))
