"""The grouped GEMMs of a mixture of experts.

Both run on the grid ``(expert_tiles(...), blocks)``: a task has up to 256 of one expert's pairs. The
tile at position ``p`` along that axis owns the rows from ``256 * p`` of the activations between them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import Box, Mailbox, Stage, Task, box_for, divide, prefetch_vector, select, store_vector
from etc_cute.errors import GraphError
from etc_cute.graph import Ragged, Size, Tensor, ceil_div, minimum, ragged
from etc_cute.ops.checks import FLOATS, Coord, Grid, Region, expect, expect_fixed
from etc_cute.ops.gated import GATED_FEATURES, gate_up_block, gate_up_box, swiglu
from etc_cute.ops.mainloop import (
    BLOCK_FEATURES,
    BLOCK_K,
    MAX_ROWS,
    OPERAND_DTYPES,
    ROW_BYTES,
    ROW_STEP,
    VECTOR,
    WEIGHT_BYTES,
    Block,
    Mainloop,
    Operands,
    operand_layout,
    row_boxes,
)

GATHER_ROWS = 4
# A warp issues gathers one by one. With more rows than this it would fall behind the weights.
MAX_ROWS_FOR_ONE_WARP = 32


def expert_tiles(counts: Tensor, pairs: Size) -> Ragged:
    """Each expert with a pair has at most one tile that is not full."""
    return ragged(counts=counts, per=MAX_ROWS, max=pairs // MAX_ROWS + minimum(pairs, counts.shape[0]))


def activation_shape(tiles: Ragged, intermediate: int) -> tuple[Size, int]:
    return tiles.max * MAX_ROWS, intermediate


def _tile_start(pairs: Int32, tile: Int32) -> Int32:
    """An expert's last two tiles share their pairs evenly, since a nearly empty one would unbalance the SMs."""
    left = pairs - tile * MAX_ROWS
    is_last_of_several = (tile > 0) & (left > 0) & (left < MAX_ROWS)
    given_up = ((MAX_ROWS - left) >> 1) & -ROW_STEP
    return cutlass.min(tile * MAX_ROWS - select(is_last_of_several, given_up, 0), pairs)


@dataclass(frozen=True)
class ExpertOperands(Operands):
    """``w`` has a matrix for each expert, and ``members`` each expert's pairs."""

    members: cute.Tensor
    out: cute.Tensor
    # For `GateUp`, where it `weighs_early`: the routing's weights.
    shares: cute.Tensor | None = None


Args = TypeVar("Args", bound=ExpertOperands)


class _Grouped(Mainloop[Args]):
    operands: Callable[..., ExpertOperands] = ExpertOperands
    streams = True

    def block(self, task: Task, args: Args) -> Block:
        first, stop = (_tile_start(task.segment_size, task.coord[1] + step) for step in (0, 1))
        return Block(stop - first, -(-args.x.shape[1] // BLOCK_K))

    def pair(self, task: Task, row: Int32, members: cute.Tensor) -> Int32:
        return members[task.coord[0], _tile_start(task.segment_size, task.coord[1]) + row]

    def writes(self, coord: Coord, args: Args) -> list[Region]:
        return [args.out.parts(args.members.shape[0])[coord[0]]]

    def check_tiles(self, grid: Grid, members: Tensor, activations: Tensor, blocks: Size) -> None:
        if len(grid) != 2 or not isinstance(grid[0], Ragged) or grid[0].per != MAX_ROWS or grid[1] != blocks:
            raise GraphError(f"the grid must be (expert_tiles(...), {blocks}), not {grid}")
        expect(members, (grid[0].segments, None), torch.int32)
        expect(activations, activation_shape(grid[0], expect_fixed(activations, 1, VECTOR)), OPERAND_DTYPES)


class GateUp(_Grouped[ExpertOperands]):
    """``silu(x @ gate.T) * (x @ up.T)`` for each pair: ``(x, gate_up, members, activations)``.

    The loader gathers the tokens' rows straight from ``x``. Given the routing's weights too, it applies their
    `early_share` before it rounds: in fp16 an expert's values can overflow although its share of them fits.
    """

    halves = 2

    def __init__(self, top_k: int) -> None:
        self.top_k = top_k

    def blocks(self, gate_up: Tensor) -> Size:
        return ceil_div(gate_up.shape[1] // 2, GATED_FEATURES)

    def check(self, grid: Grid, args: ExpertOperands) -> None:
        x, activations = args.x, args.out
        expect(x, (None, None), activations.dtype)
        expect(args.w, (args.members.shape[0], 2 * activations.shape[-1], expect_fixed(x, 1, VECTOR)), x.dtype)
        if args.shares is not None:
            expect(args.shares, (x.shape[0], self.top_k), FLOATS)
        self.check_tiles(grid, args.members, activations, self.blocks(args.w))

    def boxes(self, args: ExpertOperands) -> dict[str, Box]:
        return {"weights": gate_up_box(args.w), "token": box_for(args.x, operand_layout(1))}

    def reads(self, coord: Coord, args: ExpertOperands) -> list[Region]:
        return [args.x, args.w[coord[0]], args.members[coord[0]], *([] if args.shares is None else [args.shares])]

    def weights(self, task: Task, mW: cute.Tensor, k_block: Int32, args: ExpertOperands) -> cute.Tensor:
        expert, _, block = task.coord
        return gate_up_block(mW, expert, block, k_block)

    def splits_loads(self, task: Task, args: ExpertOperands) -> cutlass.Boolean:
        return self.block(task, args).rows > MAX_ROWS_FOR_ONE_WARP

    def prepare_load(self, task: Task, args: ExpertOperands) -> _Gather:
        rows, first = self.block(task, args).rows, GATHER_ROWS * (task.lane * task.parts + task.part)
        pairs = [self.pair(task, cutlass.min(first + n, rows - 1), args.members) for n in range(GATHER_ROWS)]
        return _Gather(first, pairs, cute.arch.popc(cute.arch.vote_ballot_sync(first < rows)))

    def load_rows(self, task: Task, stage: Stage, prepared: _Gather, args: ExpertOperands) -> None:
        tokens = [divide(pair, self.top_k)[0] for pair in prepared.pairs]
        offset = WEIGHT_BYTES + prepared.first_row * ROW_BYTES
        stage.gather(task.maps["token"], tokens, stage.index * BLOCK_K, offset, lanes=prepared.lanes)

    @cute.jit
    def compute(self, task: Task, args: ExpertOperands) -> None:
        # `Down` loads whole boxes. It must not find the rows that nobody writes in DRAM, behind its weights.
        block, column = self.block(task, args), task.coord[2] * GATED_FEATURES
        if block.rows + task.thread < block.width:
            prefetch_vector(args.out, (task.position * MAX_ROWS + block.rows + task.thread, column), 1)
        _Grouped.compute(self, task, args)

    def output_row(self, task: Task, row: Int32, args: ExpertOperands) -> Int32:
        """A share rides above the row's 8 bits, which leaves it 32 times as precise as fp16."""
        if args.shares is None:
            return task.position * MAX_ROWS + row
        share = early_share(Float32(args.shares[divide(self.pair(task, row, args.members), self.top_k)]))
        return share.bitcast(Int32) & -MAX_ROWS | row

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: ExpertOperands) -> None:
        (gate, up), column = values, task.coord[2] * GATED_FEATURES + feature
        if cutlass.const_expr(args.shares is not None):
            up, row = up * (row & -MAX_ROWS).bitcast(Float32), task.position * MAX_ROWS + (row & (MAX_ROWS - 1))
        if column < args.out.shape[1]:
            store_vector(args.out, (row, column), swiglu(gate, up))


@dataclass(frozen=True)
class _Gather:
    """A lane's first row and four pairs, and how many lanes have any. Past the last row, it repeats that."""

    first_row: Int32
    pairs: list[Int32]
    lanes: Int32


def weighs_early(dtype: torch.dtype | type[cutlass.Numeric]) -> bool:
    """bf16 has the range of fp32, so it can leave the whole weight to the sum."""
    return dtype in (torch.float16, cutlass.Float16)


def early_share(weight: Float32) -> Float32:
    """A routing weight that shrinks its expert's values is applied at once."""
    return select(abs(weight) <= 1.0, weight, 1.0, Float32)


def late_share(weight: Float32) -> Float32:
    """One that enlarges them waits for the sum, which is in fp32."""
    return select(abs(weight) <= 1.0, 1.0, weight, Float32)


@dataclass(frozen=True)
class DownOperands(ExpertOperands):
    posted: Mailbox | None = None

    @staticmethod
    def of(x: cute.Tensor, w: cute.Tensor, members: cute.Tensor, out: cute.Tensor, posted: Any = None) -> DownOperands:
        return DownOperands(x, w, members, out, posted=posted)


class Down(_Grouped[DownOperands]):
    """``activations @ down.T`` for each pair, into that pair's row: ``(activations, down, members, results)``.

    Given a mailbox too, it posts the first rows there instead, as many as that has.
    """

    operands = staticmethod(DownOperands.of)

    def writes(self, coord: Coord, args: DownOperands) -> list[Region]:
        return [*super().writes(coord, args), *([] if args.posted is None else [args.posted])]

    def blocks(self, down: Tensor) -> Size:
        return ceil_div(down.shape[1], BLOCK_FEATURES)

    def check(self, grid: Grid, args: DownOperands) -> None:
        activations, results = args.x, args.out
        expect(results, (None, None), activations.dtype)
        expect(args.w, (args.members.shape[0], expect_fixed(results, 1, VECTOR), activations.shape[-1]), results.dtype)
        self.check_tiles(grid, args.members, activations, self.blocks(args.w))

    def boxes(self, args: DownOperands) -> dict[str, Box]:
        return {"weights": box_for(args.w, operand_layout(BLOCK_FEATURES), weight=True), **row_boxes(args.x)}

    def reads(self, coord: Coord, args: DownOperands) -> list[Region]:
        return [args.x.parts(args.members.shape[0])[coord[0]], args.w[coord[0]], args.members[coord[0]]]

    def weights(self, task: Task, mW: cute.Tensor, k_block: Int32, args: DownOperands) -> cute.Tensor:
        expert, _, block = task.coord
        return cute.local_tile(mW[expert, None, None], (BLOCK_FEATURES, BLOCK_K), (block, k_block))

    def load_rows(self, task: Task, stage: Stage, prepared: None, args: DownOperands) -> None:
        self.load_consecutive_rows(task, stage, task.position * MAX_ROWS, stage.index * BLOCK_K, args)

    def output_row(self, task: Task, row: Int32, args: DownOperands) -> Int32:
        return self.pair(task, row, args.members)

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: DownOperands) -> None:
        column = task.coord[2] * BLOCK_FEATURES + feature
        if column < args.out.shape[1]:
            _deliver(values[0], row, column, args.out, args.posted)


@cute.jit
def _deliver(values: cute.TensorSSA, row: Int32, column: Int32, results: cute.Tensor, posted: Any) -> None:
    if cutlass.const_expr(posted is None):
        store_vector(results, (row, column), values)
    elif row < posted.shape[0]:
        posted.post((row, column), values)
    else:
        store_vector(results, (row, column), values)
