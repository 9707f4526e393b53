"""What turns any tile on the mainloop into one on quantised operands.

A block of K is still 128 bytes of each row, and the tensor core applies the block scales of both operands. Floating-
point factors of whole rows are left to the epilogue. FP8's block scales are no powers of two, so there the compute
warps *promote*: they take each block of K from TMEM, scale it, and add it up in registers.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import Task, load_vector
from etc_cute.errors import GraphError
from etc_cute.graph import PackedWeight
from etc_cute.ops import promotion, row_scales
from etc_cute.ops.checks import Grid
from etc_cute.ops.mainloop import (
    BLOCK_FEATURES,
    MAX_ROWS,
    ROW_STEP,
    Mainloop,
    Operands,
    group_place,
    load_if,
)
from etc_cute.ops.quantize import EXPONENT_COLUMNS, WORD_BYTES, QuantizedRows, power_of_two
from etc_cute.ops.scaled_mma import ScaledMma

TMEM_COLUMNS = 512
# The widest box of exponents.
MAX_SPANS = 256
Tile = TypeVar("Tile", bound=Mainloop)


def scaled(tile: Tile, weight: PackedWeight, spans: int, dtype: torch.dtype) -> Tile:
    """``tile`` for that weight, and for rows with so many exponents. `scaled_call` gives its arguments."""
    if tile.ctas != 1:
        raise GraphError(f"{tile.name} runs on pairs of CTAs, which cannot take the quantised {weight}")
    if spans > MAX_SPANS:
        raise GraphError(f"{weight} is too deep: NVFP4 experts are at most {MAX_SPANS * EXPONENT_COLUMNS} wide")
    result = _blank(type(tile))
    vars(result).update(vars(tile), packing=weight.packing, depth=weight.shape[-1], spans=spans, dtype=dtype)
    if weight.packing.factors is not None and weight.packing.factors[1] > 1:
        result.handoffs, result.tmem_columns = promotion.SLOTS, TMEM_COLUMNS
    result.unpacks = weight.format == "mxfp4"
    result.shared_bytes = tile.shared_bytes + 4 * (ROW_STEP * BLOCK_FEATURES + MAX_ROWS * (spans > 0))
    if hasattr(tile, "block_rows"):
        result.block_rows = min(tile.block_rows, result.max_rows)
    return result


def scaled_call(
    tile: Tile, x: QuantizedRows, w: PackedWeight, *rest: Any, **named: Any
) -> tuple[Tile, tuple[Any, ...]]:
    """The tile and the arguments of a call. Of the ``named`` operands, those that are None are left out."""
    named |= {"x_scales": x.scales, "x_exponents": x.exponents, "w_scales": w.scales, "w_factors": w.factors}
    given = {name: tensor for name, tensor in named.items() if tensor is not None}
    return tile.taking(*given), (x.data, w.data, *rest, *given.values())


def _blank(kind: type) -> Any:
    return object.__new__(_with_scales(kind))


@functools.cache
def _with_scales(kind: type) -> type:
    return type(kind.__name__, (Scaled, kind), {"__module__": __name__})


@dataclass(frozen=True)
class _Factors:
    """This thread's feature's, or if it promotes, one for each block of K; and the rows'."""

    own: Any
    exponents: list[Int32]
    sRows: Any


class Scaled(ScaledMma):
    """Comes before the tile's own class, which must have `own_rows` and `source_row`."""

    max_rows = promotion.MOST_ROWS
    # The MMAs are two or four times as fast as in 16 bits, and four warps' epilogue would fall behind them.
    compute_warps, registers = 4 * promotion.GROUPS, 168
    # Beside setmaxnreg, ptxas leaves some values of the task loop on the stack, even while registers are free.
    stack_bytes = 128
    # Of the operands before they were quantised.
    depth: int
    dtype: torch.dtype
    source_row: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _blank, (type(self).__bases__[1],), vars(self)

    def check(self, grid: Grid, args: Operands) -> None:
        x, w = (replace(each, shape=(*each.shape[:-1], self.depth), dtype=self.dtype) for each in (args.x, args.w))
        super().check(grid, replace(args, x=x, w=w))

    def prepare_results(self, task: Task, args: Operands) -> _Factors:
        own, sRows, exponents, block = None, None, [], self.block(task, args)
        if args.w_factors is not None:
            own = self._factors_of(task, group_place(task)[1], args)
            own = own if self.handoffs else load_if(block.is_real, own, 0)
        if self.spans:
            sRows, exponents = task.shared(Float32, MAX_ROWS), self._load_exponents(task, args)
        return _Factors(own, exponents, sRows)

    @cute.jit
    def _load_exponents(self, task: Task, args: Operands) -> list[Int32]:
        """The words of the row that has this thread's number."""
        words = [Int32(0)] * -(-self.spans // WORD_BYTES)
        if task.thread < self.block(task, args).rows:
            row = self.source_row(task, task.thread, args)
            words = row_scales.load_words(cute.recast_tensor(args.x_exponents, Int32), row, len(words))
        return words

    def wait_for_results(self, task: Task, sC: cute.Tensor, prepared: _Factors, args: Operands) -> None:
        if self.spans:
            prepared.sRows[task.thread] = power_of_two(row_scales.largest_byte(prepared.exponents))
            task.sync()
        if self.handoffs:
            factors = promotion.Factors(prepared.own, self.first_k_block(task, args.x.shape[1]))
            promotion.sum_slots(task, self.block(task, args), factors, sC)
        else:
            task.accumulator()

    def read_results(self, task: Task, first: Int32, prepared: _Factors, args: Operands) -> cute.TensorSSA:
        values = super().read_results(task, first, prepared, args)
        if prepared.own is not None and not self.handoffs:
            values *= prepared.own
        return values if prepared.sRows is None else values * load_vector(prepared.sRows, first, ROW_STEP)
