"""The grouped GEMMs of a mixture of experts.

Both run on the grid ``(expert_tiles(...), blocks)``: a task has up to ``max_rows`` of one expert's pairs. The
tile at position ``p`` along that axis owns the rows from ``max_rows * p`` of the activations between them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import Box, Mailbox, Stage, Task, divide, prefetch_vector, select, store_vector
from etc_cute.errors import GraphError
from etc_cute.graph import Ragged, Size, Tensor, ceil_div, minimum, ragged
from etc_cute.ops.checks import FLOATS, Coord, Grid, Region, expect, expect_fixed
from etc_cute.ops.gated import Activation, gate_up_block, gate_up_box, swiglu
from etc_cute.ops.mainloop import (
    BLOCK_FEATURES,
    MAX_ROWS,
    OPERAND_DTYPES,
    ROW_STEP,
    VECTOR,
    Block,
    Mainloop,
    Operands,
    operand_box,
    row_boxes,
)

GATHER_ROWS = 4
# A warp issues gathers one by one. With more rows than this it would fall behind the weights.
MAX_ROWS_FOR_ONE_WARP = 32


def expert_tiles(counts: Tensor, pairs: Size, rows: int = MAX_ROWS) -> Ragged:
    """Each expert with a pair has at most one tile that is not full."""
    return ragged(counts=counts, per=rows, max=pairs // rows + minimum(pairs, counts.shape[0]))


def activation_shape(tiles: Ragged, intermediate: int) -> tuple[Size, int]:
    return tiles.max * tiles.per, intermediate


def _tile_start(pairs: Int32, tile: Int32, rows: int) -> Int32:
    """An expert's last two tiles share their pairs evenly, since a nearly empty one would unbalance the SMs."""
    left = pairs - tile * rows
    is_last_of_several = (tile > 0) & (left > 0) & (left < rows)
    given_up = ((rows - left) >> 1) & -ROW_STEP
    return cutlass.min(tile * rows - select(is_last_of_several, given_up, 0), pairs)


@dataclass(frozen=True)
class ExpertOperands(Operands):
    """``w`` has a matrix for each expert, and ``members`` each expert's pairs."""

    members: cute.Tensor
    out: cute.Tensor
    # For `GateUp`, where it `weighs_early`: the routing's weights.
    shares: cute.Tensor | None = None
    # For a `GateUp` that quantises `out`.
    out_scales: Any = field(default=None, kw_only=True)
    out_exponents: Any = field(default=None, kw_only=True)


Args = TypeVar("Args", bound=ExpertOperands)


class _Grouped(Mainloop[Args]):
    operands: Callable[..., ExpertOperands] = ExpertOperands
    streams = True

    @property
    def rehearses(self) -> bool:  # type: ignore[override]
        """Not for a user's subclass, whose loads may not expect it."""
        return all(kind.__module__.startswith(__package__) for kind in type(self).__mro__ if issubclass(kind, Mainloop))

    def blocks(self, weight: Any) -> Size:
        return ceil_div(weight.shape[1], BLOCK_FEATURES)

    def place(self, coord: Any) -> tuple[Any, Any]:
        return coord[0], coord[2]

    def block(self, task: Task, args: Args) -> Block:
        first, stop = (_tile_start(task.segment_size, task.coord[1] + step, self.max_rows) for step in (0, 1))
        return Block(stop - first, -(-args.x.shape[1] // self.block_k), is_real=task.coord[0] >= 0)

    def pair(self, task: Task, row: Int32, members: cute.Tensor) -> Int32:
        return members[task.coord[0], _tile_start(task.segment_size, task.coord[1], self.max_rows) + row]

    def weight_box(self, weight: Tensor) -> Box:
        if self.halves == 2:
            return gate_up_box(weight, self.unpacks)
        return operand_box(weight, BLOCK_FEATURES, weight=True, unpacks=self.unpacks)

    def weights(self, task: Task, mW: cute.Tensor, k_block: Int32, args: Args) -> cute.Tensor:
        expert, _, block = task.coord
        if self.halves == 2:
            return gate_up_block(mW, expert, block, k_block, self.block_k)
        return cute.local_tile(mW[expert, None, None], (BLOCK_FEATURES, self.block_k), (block, k_block))

    def own_rows(self, rows: Tensor, coord: Coord, args: Args) -> Region:
        """Of ``x``, or of what else has a row for each of its."""
        raise NotImplementedError

    def reads(self, coord: Coord, args: Args) -> list[Region]:
        own = [each[coord[0]] for each in (args.w, args.members, args.bias) if each is not None]
        return [self.own_rows(args.x, coord, args), *own, *([] if args.shares is None else [args.shares])]

    def writes(self, coord: Coord, args: Args) -> list[Region]:
        written = (each for each in (args.out, args.out_scales, args.out_exponents) if each is not None)
        return [each.parts(args.members.shape[0])[coord[0]] for each in written]

    def check_tiles(self, grid: Grid, args: Args, activations: Tensor) -> None:
        blocks = self.blocks(args.w)
        if len(grid) != 2 or not isinstance(grid[0], Ragged) or grid[0].per != self.max_rows or grid[1] != blocks:
            raise GraphError(f"the grid must be (expert_tiles(...), {blocks}), not {grid}")
        expect(args.members, (grid[0].segments, None), torch.int32)
        expect(activations, activation_shape(grid[0], expect_fixed(activations, 1, VECTOR)), OPERAND_DTYPES)
        if args.bias is not None:
            expect(args.bias, args.w.shape[:2], FLOATS)


class GateUp(_Grouped[ExpertOperands]):
    """``activation(x @ gate.T, x @ up.T)`` for each pair: ``(x, gate_up, members, activations)``.

    The loader gathers the tokens' rows straight from ``x``. Given the routing's weights too, it applies their
    `early_share` before it rounds: in fp16 an expert's values can overflow although its share of them fits.
    """

    def __init__(self, top_k: int, activation: Activation = swiglu, gated: bool = True) -> None:
        self.top_k, self.activation, self.halves = top_k, activation, 2 if gated else 1

    def check(self, grid: Grid, args: ExpertOperands) -> None:
        x, activations = args.x, args.out
        expect(x, (None, None), activations.dtype)
        shape = args.members.shape[0], self.halves * activations.shape[-1], expect_fixed(x, 1, VECTOR)
        expect(args.w, shape, x.dtype)
        if args.shares is not None:
            expect(args.shares, (x.shape[0], self.top_k), FLOATS)
        self.check_tiles(grid, args, activations)

    def boxes(self, args: ExpertOperands) -> dict[str, Box]:
        return {"weights": self.weight_box(args.w), "token": operand_box(args.x, 1)}

    def own_rows(self, rows: Tensor, coord: Coord, args: ExpertOperands) -> Region:
        return rows

    def source_row(self, task: Task, row: Int32, args: ExpertOperands) -> Int32:
        return divide(self.pair(task, row, args.members), self.top_k)[0]

    def splits_loads(self, task: Task, args: ExpertOperands) -> cutlass.Boolean:
        return self.block(task, args).rows > MAX_ROWS_FOR_ONE_WARP

    @cute.jit
    def prepare_load(self, task: Task, args: ExpertOperands) -> _Gather:
        rows, first = self.block(task, args).rows, GATHER_ROWS * (task.lane * task.parts + task.part)
        pairs = [Int32(0)] * GATHER_ROWS
        if rows > 0:
            pairs = [self.pair(task, cutlass.min(first + n, rows - 1), args.members) for n in range(GATHER_ROWS)]
        return _Gather(first, pairs, cute.arch.popc(cute.arch.vote_ballot_sync(first < rows)))

    def load_rows(self, task: Task, stage: Stage, prepared: _Gather, args: ExpertOperands) -> None:
        tokens = [divide(pair, self.top_k)[0] for pair in prepared.pairs]
        self.gather_rows(task, stage, tokens, prepared.first_row, prepared.lanes, args)

    @cute.jit
    def compute(self, task: Task, args: ExpertOperands) -> None:
        # `Down` loads whole boxes. It must not find the rows that nobody writes in DRAM, behind its weights.
        block = self.block(task, args)
        if (block.rows + task.thread < block.width) & block.is_real:
            self.warm_row(task, task.position * self.max_rows + block.rows + task.thread, args)
        _Grouped.compute(self, task, args)

    def first_column(self, task: Task) -> Int32:
        return task.coord[2] * (BLOCK_FEATURES // self.halves)

    def warm_row(self, task: Task, row: Int32, args: ExpertOperands) -> None:
        prefetch_vector(args.out, (row, self.first_column(task)), 1)

    def output_row(self, task: Task, row: Int32, args: ExpertOperands) -> Int32:
        """A share rides above the row's 8 bits, which leaves it 32 times as precise as fp16."""
        if args.shares is None:
            return task.position * self.max_rows + row
        share = early_share(Float32(args.shares[divide(self.pair(task, row, args.members), self.top_k)]))
        return share.bitcast(Int32) & -MAX_ROWS | row

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: ExpertOperands) -> None:
        column = self.first_column(task) + feature
        if column < args.out.shape[1]:
            result, place = self.activation(*values), row
            if cutlass.const_expr(args.shares is not None):
                result *= (row & -MAX_ROWS).bitcast(Float32)
                place = task.position * MAX_ROWS + (row & (MAX_ROWS - 1))
            store_vector(args.out, (place, column), result)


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

    def check(self, grid: Grid, args: DownOperands) -> None:
        activations, results = args.x, args.out
        expect(results, (None, None), OPERAND_DTYPES)
        shape = args.members.shape[0], expect_fixed(results, 1, VECTOR), activations.shape[-1]
        expect(args.w, shape, activations.dtype)
        self.check_tiles(grid, args, activations)

    def boxes(self, args: DownOperands) -> dict[str, Box]:
        return {"weights": self.weight_box(args.w), **row_boxes(args.x)}

    def own_rows(self, rows: Tensor, coord: Coord, args: DownOperands) -> Region:
        return rows.parts(args.members.shape[0])[coord[0]]

    def source_row(self, task: Task, row: Int32, args: DownOperands) -> Int32:
        return task.position * self.max_rows + row

    def load_rows(self, task: Task, stage: Stage, prepared: None, args: DownOperands) -> None:
        self.load_consecutive_rows(task, stage, task.position * self.max_rows, stage.index * self.block_k, args)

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
