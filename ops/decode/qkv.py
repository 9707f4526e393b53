"""The QKV projection, and what follows it: Q and K norm, RoPE and the append to the paged cache.

Those are the epilogue of `QkvGemm`. Where the heads are too few to fill the SMs, `SplitQkvGemm` splits K instead,
and leaves them to `FinishHeads`.
"""

from __future__ import annotations

import functools
import operator
from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import B200_SMS, Task, Tile, divide, load_vector, prefetch_vector, select, store_vector
from etc_cute.errors import GraphError
from etc_cute.graph import Size, Tensor, minimum
from etc_cute.ops.checks import OPERAND_DTYPES, Coord, Grid, Region, expect, expect_fixed, expect_grid
from etc_cute.ops.decode.residual import PASS_COLUMNS, splits_of
from etc_cute.ops.gemm import DenseMainloop, SplitKGemm, SplitKOperands
from etc_cute.ops.lanes import Team
from etc_cute.ops.limits import HEAD_SIZES
from etc_cute.ops.mainloop import MAX_ROWS, VECTOR, Operands

MAX_POSITIONS = 2**31 // MAX_ROWS


@dataclass(frozen=True)
class Heads:
    """Where the heads go, and what is done to them on the way."""

    q: cute.Tensor
    # [pages, kv heads, 2, page, head]. A token's slot counts through its pages.
    cache: cute.Tensor
    positions: cute.Tensor
    slots: cute.Tensor
    # The cosines and sines, [positions, 2, head / 2].
    rotations: cute.Tensor
    # For Q and K norm, [2, head].
    gains: cute.Tensor | None = None

    def check(self, tokens: Size, features: Size) -> None:
        expect(self.q, (tokens, None), OPERAND_DTYPES)
        expect(self.cache, (None, None, 2, None, None), self.q.dtype)
        size = self.cache.shape[4]
        if size not in HEAD_SIZES:
            raise GraphError(f"the head size must be one of {HEAD_SIZES}, not {size}")
        expect_fixed(self.q, 1, size)
        expect(self.q, (tokens, features - 2 * self.cache.shape[1] * size), self.q.dtype)
        for each in (self.positions, self.slots):
            expect(each, (tokens,), torch.int32)
        expect(self.rotations, (None, 2, size // 2), torch.float32)
        if self.gains is not None:
            expect(self.gains, (2, size), self.q.dtype)


@dataclass(frozen=True)
class QkvOperands(Heads, Operands):
    """``w`` is the three weights stacked."""


class QkvGemm(DenseMainloop[QkvOperands]):
    """A task holds whole heads."""

    operands = QkvOperands

    def __init__(self, eps: float) -> None:
        super().__init__(MAX_ROWS, streams=True)
        self.eps = float(eps)

    def check(self, grid: Grid, args: QkvOperands) -> None:
        self.check_operands(grid, args.x, args.w)
        args.check(args.x.shape[0], args.w.shape[0])
        if args.rotations.max_shape[0] > MAX_POSITIONS:
            raise GraphError(f"{args.rotations} has more than {MAX_POSITIONS} positions")

    def writes(self, coord: Coord, args: QkvOperands) -> list[Region]:
        # All heads finish together, so finer regions would only add polls.
        return [args.q, args.cache]

    def output_row(self, task: Task, row: Int32, args: QkvOperands) -> Int32:
        """The position rides above the task's own row, which saves `store` a dependent load."""
        return _warm(super().output_row(task, row, args), args) * MAX_ROWS + row

    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: QkvOperands) -> None:
        position, row = divide(row, MAX_ROWS)
        place = super().output_row(task, row, args), position, self.first_feature(task) + feature
        _finish(values[0], place, task.lane, self.eps, args)


@dataclass(frozen=True)
class SplitQkvOperands(SplitKOperands):
    """All but the GEMM's own are only started into L2."""

    positions: cute.Tensor
    slots: cute.Tensor
    rotations: cute.Tensor
    gains: cute.Tensor | None = None


class SplitQkvGemm(SplitKGemm):
    operands = SplitQkvOperands

    def __init__(self, splits: int) -> None:
        super().__init__(splits, MAX_ROWS, streams=True)

    def output_row(self, task: Task, row: Int32, args: SplitQkvOperands) -> Int32:  # type: ignore[override]
        _warm(token := super().output_row(task, row, args), args)
        return token


@dataclass(frozen=True)
class _Partial:
    partial: cute.Tensor


@dataclass(frozen=True)
class FinishOperands(Heads, _Partial):
    pass


class FinishHeads(Tile):
    """Adds the splits in order. A task has some heads of every so-many-th token, so that the tasks are one wave."""

    operands = FinishOperands

    def __init__(self, eps: float) -> None:
        self.eps = float(eps)

    def grid(self, partial: Tensor) -> Grid:
        return minimum(partial.shape[1], _token_step(partial)), -(-partial.shape[2] // PASS_COLUMNS)

    def check(self, grid: Grid, args: FinishOperands) -> None:
        expect(args.partial, (None, None, None), torch.float32)
        expect_fixed(args.partial, 0)
        args.check(args.partial.shape[1], expect_fixed(args.partial, 2))
        expect_grid(grid, self.grid(args.partial))

    def reads(self, coord: Coord, args: FinishOperands) -> list[Region]:
        return [args.partial]

    def writes(self, coord: Coord, args: FinishOperands) -> list[Region]:
        return [args.q, args.cache]

    @cute.jit
    def compute(self, task: Task, args: FinishOperands) -> None:
        column = task.coord[1] * PASS_COLUMNS + task.thread * VECTOR
        if column < args.partial.shape[2]:
            for token in cutlass.range(task.coord[0], args.partial.shape[1], _token_step(args.partial), unroll=1):
                values = functools.reduce(operator.add, splits_of(token, column, args.partial))
                _finish(values, (token, args.positions[token], column), task.lane, self.eps, args)


def _token_step(partial: Any) -> int:
    return max(B200_SMS // -(-partial.shape[2] // PASS_COLUMNS), 1)


@cute.jit
def _finish(values: cute.TensorSSA, place: tuple[Int32, Int32, Int32], lane: Int32, eps: float, args: Heads) -> None:
    """A few neighbouring lanes have one head of one token. ``place`` is the token, its position and a column."""
    token, position, column = place
    _, kv_heads, _, page_size, size = args.cache.shape
    head, offset = divide(column, size)
    kv_head, team = head - args.q.shape[1] // size, Team(lane, size // VECTOR)
    # Ahead of the branch, so that they are in flight along with the values.
    slot, result = args.slots[token], values
    cos, sin = _angles(args.rotations, position, offset)
    gain = None
    if cutlass.const_expr(args.gains is not None):
        gain = load_vector(args.gains, (Int32(kv_head >= 0), offset), VECTOR)
    if kv_head < kv_heads:
        result = _rotate(_normalise(result, team, gain, eps), team, cos, sin)
    if kv_head < 0:
        store_vector(args.q, (token, column), result)
    elif kv_head < 2 * kv_heads:
        (is_value, kv_head), (page, entry) = divide(kv_head, kv_heads), divide(slot, page_size)
        store_vector(args.cache, (page, kv_head, is_value, entry, offset), result)


def _normalise(values: cute.TensorSSA, team: Team, gain: cute.TensorSSA | None, eps: float) -> cute.TensorSSA:
    if gain is None:
        return values
    squares = team.reduce((values * values).reduce(cute.ReductionOp.ADD, 0.0, 0), operator.add)
    scale = cute.math.rsqrt(squares * (1 / (team.size * VECTOR)) + eps, fastmath=True)
    return values * scale * gain.to(Float32)


def _angles(rotations: cute.Tensor, position: Int32, offset: Int32) -> list[cute.TensorSSA]:
    return [load_vector(rotations, (position, which, offset & (rotations.shape[2] - 1)), VECTOR) for which in range(2)]


def _rotate(values: cute.TensorSSA, team: Team, cos: cute.TensorSSA, sin: cute.TensorSSA) -> cute.TensorSSA:
    """Element ``d`` turns with element ``d + head / 2``."""
    partner = cute.make_rmem_tensor(VECTOR, Float32)
    for number in range(VECTOR):
        partner[number] = team.exchange(values[number], team.size // 2)
    return values * cos + partner.load() * sin * select(team.lane & (team.size // 2) == 0, -1.0, 1.0, Float32)


def _warm(token: Int32, args: Heads | SplitQkvOperands) -> Int32:
    """While the MMAs run, so that `_finish` need not queue behind the next weights. Gives the position."""
    position = args.positions[token]
    prefetch_vector(args.rotations, (position, 0, 0), 2 * args.rotations.shape[2])
    prefetch_vector(args.slots, token, 1)
    if args.gains is not None:
        prefetch_vector(args.gains, (0, 0), 2 * args.gains.shape[1])
    return position
