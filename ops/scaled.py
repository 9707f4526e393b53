"""What turns any tile on the mainloop into one on quantised operands.

A block of K is still 128 bytes of each row, and the tensor core applies the block scales of both operands. Floating-
point factors of whole rows are left to the epilogue. FP8's block scales are no powers of two, so there the compute
warps *promote*: they take each block of K from TMEM, scale it, and add it up in registers.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import cutlass
import torch
from cutlass import Float32, Int32, Uint8, cute

from etc_cute.device import WARP_SIZE, Accumulator, BlockScaledMma, Box, Stage, Task, divide, load_vector, store_vector
from etc_cute.device import prefetch_vector as prefetch
from etc_cute.errors import GraphError
from etc_cute.graph import PackedWeight, Packing, Tensor
from etc_cute.ops import promotion, row_scales
from etc_cute.ops.checks import Coord, Grid, Region
from etc_cute.ops.mainloop import (
    BLOCK_FEATURES,
    BOX_HEIGHTS,
    MAX_ROWS,
    ROW_BYTES,
    ROW_STEP,
    WEIGHT_BYTES,
    Mainloop,
    Operands,
    group_place,
    load_if,
    load_in_boxes,
    operand_layout,
)
from etc_cute.ops.quantize import BIAS, EXPONENT_COLUMNS, WORD_BYTES, QuantizedRows, power_of_two
from etc_cute.ops.row_scales import LINE_BYTES, LINE_WORDS, TILE_BYTES, TILE_ROWS

# Of an accumulator's 256 columns, the weights' scales take 16, and a line of the rows' takes 32 for each 128 rows.
WEIGHT_SCALE_COLUMNS, TILE_COLUMNS, TMEM_COLUMNS = 16, 4, 512
FP8_BLOCK, MAX_SPANS, KIB = 128, 256, 1024
ONES = BIAS * 0x01010101
Tile = TypeVar("Tile", bound=Mainloop)


def scaled(tile: Tile, weight: PackedWeight, spans: int, dtype: torch.dtype) -> Tile:
    """``tile`` for that weight, and for rows with so many exponents. `scaled_call` gives its arguments."""
    if tile.ctas != 1:
        raise GraphError(f"{tile.name} runs on pairs of CTAs, which cannot take the quantised {weight}")
    if spans > MAX_SPANS:
        raise GraphError(f"{weight} is too deep: NVFP4 experts are at most {MAX_SPANS * EXPONENT_COLUMNS} wide")
    result: Any = object.__new__(_with_scales(type(tile)))  # type: ignore[arg-type]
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


@functools.cache
def _with_scales(kind: type) -> type:
    return type(kind.__name__, (Scaled, kind), {"__module__": __name__})


@dataclass(frozen=True)
class _Places:
    """In a stage, for one block of K."""

    weight_scales: Any
    lines: Any
    exponents: Any
    tiles: Any
    end: Any


@dataclass(frozen=True)
class _Columns:
    """In TMEM: where each operand's scales start, and from one word of the rows' to the next."""

    of_weights: int
    of_rows: int
    step: int


@dataclass(frozen=True)
class _Factors:
    """This thread's feature's, or if it promotes, one for each block of K; and the rows'."""

    own: Any
    exponents: list[Int32]
    sRows: Any


class Scaled(Mainloop[Operands]):
    """Comes before the tile's own class, which must have `own_rows` and `source_row`."""

    block_k, max_rows = ROW_BYTES, promotion.SLOT_COLUMNS
    # The MMAs are two or four times as fast as in 16 bits, and four warps' epilogue would fall behind them.
    compute_warps, registers = 4 * promotion.GROUPS, 168
    # Beside setmaxnreg, ptxas leaves some values of the task loop on the stack, even while registers are free.
    stack_bytes = 128
    packing: Packing
    # Of the operands before they were quantised.
    depth: int
    dtype: torch.dtype
    spans: int
    own_rows: Any
    source_row: Any

    @property
    def _block_words(self) -> int:
        """Of a row's scales, for one block of K."""
        return 4 if self.packing.format == "nvfp4" else 1

    def check(self, grid: Grid, args: Operands) -> None:
        super().check(grid, replace(args, x=self.unquantized(args.x), w=self.unquantized(args.w)))

    def unquantized(self, data: Tensor, depth: int | None = None) -> Tensor:
        return replace(data, shape=(*data.shape[:-1], depth or self.depth), dtype=self.dtype)

    def boxes(self, args: Operands) -> dict[str, Box]:
        boxes = dict(super().boxes(args))
        for name, height in ({"token": 1} if "token" in boxes else BOX_HEIGHTS).items():
            boxes[f"scales {name}"] = Box(args.x_scales, (height, LINE_BYTES), swizzle=0)
            if self.spans > 1:
                boxes[f"exponents {name}"] = Box(args.x_exponents, (height, args.x_exponents.shape[1]), swizzle=0)
        if args.w_scales is not None:
            boxes["weight scales"] = Box(args.w_scales, (1, self._block_words, TILE_ROWS), swizzle=0, weight=True)
        return boxes

    def reads(self, coord: Coord, args: Operands) -> list[Region]:
        regions = [self.own_rows(each, coord, args) for each in (args.x_scales, args.x_exponents) if each is not None]
        if args.w_scales is not None:
            regions.append(args.w_scales[self._scale_block(coord, args)])
        if args.w_factors is not None:
            regions.append(args.w_factors[self.place(coord)[0]])
        return [*(super().reads(coord, args) or ()), *regions]

    def _scale_block(self, coord: Any, args: Operands) -> Any:
        matrix, block = self.place(coord)
        return matrix * -(-args.w.shape[-2] // BLOCK_FEATURES) + block

    def _places(self, width: Any, args: Operands) -> _Places:
        def whole(size: Any) -> Any:
            return size + KIB - 1 & -KIB

        weight_scales = WEIGHT_BYTES + width * ROW_BYTES
        lines = weight_scales + self._block_words * TILE_BYTES
        exponents = lines + width * LINE_BYTES
        tiles = whole(exponents + width * (args.x_exponents.shape[1] if self.spans > 1 else 0))
        end = tiles + (width + TILE_ROWS - 1 >> 7) * LINE_WORDS * TILE_BYTES
        return _Places(weight_scales, lines, exponents, tiles, end)

    def piece_bytes(self, width: Any, args: Operands) -> Any:
        return self._places(width, args).end

    def _line(self, task: Task, stage: Stage, args: Operands) -> tuple[Int32, Int32, cutlass.Boolean]:
        """The line of a block of K, its first word there, and whether the task has yet to load that line."""
        k_block = self.first_k_block(task, args.x.shape[1]) + stage.index
        line, word = divide(k_block * self._block_words, LINE_WORDS)
        return line, word, (word == 0) | (stage.index == 0)

    @cute.jit
    def load_weight_block(self, task: Task, stage: Stage, args: Operands) -> None:
        Mainloop.load_weight_block(self, task, stage, args)
        if cutlass.const_expr(args.w_scales is not None):
            word = (self.first_k_block(task, args.x.shape[1]) + stage.index) * self._block_words
            offset = self._places(self.block(task, args).width, args).weight_scales
            stage.load(
                task.maps["weight scales"], (self._scale_block(task.coord, args), word, 0), offset, once=self.streams
            )
        if cutlass.const_expr(args.w_factors is not None):  # noqa: SIM102
            # The compute warps must not find them in DRAM, behind the weights.
            if (stage.index == 0) & self.block(task, args).is_real:
                prefetch(
                    self._factors_of(task, task.lane * (BLOCK_FEATURES // WARP_SIZE), args), 0, args.w_factors.shape[2]
                )

    def _factors_of(self, task: Task, lane: Int32, args: Operands) -> cute.Tensor:
        """For the feature in that lane of TMEM."""
        rows, blocks = args.w.shape[-2], args.w_factors.shape[1]
        height = 1 if blocks == rows else rows if blocks == 1 else FP8_BLOCK
        return args.w_factors[self.place(task.coord)[0], divide(self.weight_row(task, lane, args), height)[0], None]

    @cute.jit
    def load_consecutive_rows(
        self, task: Task, stage: Stage, first: Int32, column: Int32, args: Operands, prefix: str = ""
    ) -> None:
        Mainloop.load_consecutive_rows(self, task, stage, first, column, args)
        (line, _, is_new), width = self._line(task, stage, args), self.block(task, args).width
        places = self._places(width, args)
        if is_new:
            load_in_boxes(task, stage, "scales ", (first, line * LINE_BYTES), width, places.lines, LINE_BYTES)
            if cutlass.const_expr(self.spans > 1):
                load_in_boxes(task, stage, "exponents ", (first, 0), width, places.exponents, args.x_exponents.shape[1])

    @cute.jit
    def gather_rows(
        self, task: Task, stage: Stage, rows: list[Int32], first: Int32, lanes: Int32, args: Operands
    ) -> None:
        Mainloop.gather_rows(self, task, stage, rows, first, lanes, args)
        line, _, is_new = self._line(task, stage, args)
        if is_new:
            offset = self._places(self.block(task, args).width, args).lines + first * LINE_BYTES
            stage.gather(task.maps["scales token"], rows, line * LINE_BYTES, offset, lanes=lanes)

    @cute.jit
    def mma(self, task: Task, stage: Stage, accumulator: Accumulator, args: Operands) -> None:
        block, format = self.block(task, args), self.packing.format
        mma = BlockScaledMma(accumulator, "mxfp8" if cutlass.const_expr(format == "fp8") else format)
        first = stage.piece(stage.index << block.doubled, 0)
        # A line holds an even number of blocks of K, so only a stage's first can open one.
        line, _, is_new = self._line(task, first, args)
        if is_new:
            self._arrange(task, first, line, args)
            _wait_unless_first(stage)
            self._copy_line(task, first, mma, args)
        elif cutlass.const_expr(format != "fp8"):
            stage.wait_for_earlier_mmas()
        # Not unrolled: a narrow task would wait longer for a second copy of this much code than for a branch.
        for number in cutlass.range(1 + block.doubled, unroll=1):
            piece = first.piece(first.index + number, number * self.piece_bytes(block.width, args))
            self._multiply(task, piece, mma, number, args)

    @property
    def _columns(self) -> _Columns:
        of_weights = self.max_rows * max(self.handoffs, 1)
        return _Columns(of_weights, of_weights + WEIGHT_SCALE_COLUMNS, TILE_COLUMNS * -(-self.max_rows // TILE_ROWS))

    def _weight_scales(self, task: Task, stage: Stage, args: Operands) -> cute.Tensor:
        offset = self._places(self.block(task, args).width, args).weight_scales
        return stage.view(Int32, cute.make_layout(self._block_words * TILE_ROWS), offset)

    def _tiles(self, task: Task, stage: Stage, args: Operands) -> cute.Tensor:
        words = min(LINE_WORDS, args.x_scales.shape[1] // WORD_BYTES)
        layout = _row_major(self._columns.step // TILE_COLUMNS, words, WARP_SIZE, TILE_COLUMNS)
        return stage.view(Int32, layout, self._places(self.block(task, args).width, args).tiles)

    def _arrange(self, task: Task, stage: Stage, line: Int32, args: Operands) -> None:
        width = self.block(task, args).width
        places = self._places(width, args)
        if self.packing.format == "fp8":
            ones = cute.full(TILE_COLUMNS, ONES, Int32)
            store_vector(self._weight_scales(task, stage, args), task.lane * TILE_COLUMNS, ones)
        sLines = stage.view(Int32, _row_major(self.max_rows, LINE_WORDS), places.lines)
        row_scales.arrange(
            task, sLines, self._tiles(task, stage, args), width, self._rescale(stage, line, places, args)
        )

    @cute.jit
    def _copy_line(self, task: Task, stage: Stage, mma: BlockScaledMma, args: Operands) -> None:
        columns, sTiles = self._columns, self._tiles(task, stage, args)
        if cutlass.const_expr(self.packing.format == "fp8"):
            mma.copy_scales(self._weight_scales(task, stage, args), columns.of_weights)
        for tile in cutlass.range(self.block(task, args).width + TILE_ROWS - 1 >> 7, unroll=1):
            mma.copy_scales(sTiles[tile, None, None, None], columns.of_rows + tile * TILE_COLUMNS, columns.step)

    def _multiply(self, task: Task, stage: Stage, mma: BlockScaledMma, number: Int32, args: Operands) -> None:
        block, columns = self.block(task, args), self._columns
        of_weights = columns.of_weights
        if self.packing.format != "fp8":
            # Only a narrow task has a second block to a stage, and so has columns to spare for its scales.
            of_weights -= number * WEIGHT_SCALE_COLUMNS
            mma.copy_scales(self._weight_scales(task, stage, args), of_weights)
        sW, sX = stage.split(Uint8, *(operand_layout(rows, depth=ROW_BYTES) for rows in (BLOCK_FEATURES, MAX_ROWS)))
        scales = of_weights, columns.of_rows + self._line(task, stage, args)[1] * columns.step
        if self.handoffs:
            multiply = functools.partial(mma.multiply, sW, sX, block.width, False, scales)
            promotion.fill_slot(task, stage.index, block, multiply)
        else:
            mma.multiply(sW, sX, block.width, stage.index > 0, scales, b_step=columns.step)

    def _rescale(self, stage: Stage, line: Int32, places: _Places, args: Operands) -> Any:
        if self.spans <= 1:
            return lambda _, words: words
        layout = _row_major(self.max_rows, args.x_exponents.shape[1] // WORD_BYTES)
        sExponents = stage.view(Int32, layout, places.exponents)
        return functools.partial(row_scales.to_common_exponent, sExponents, self.spans, line)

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
            first = self.first_k_block(task, args.x.shape[1])
            promotion.sum_slots(task, self.block(task, args), prepared.own, first, sC)
        else:
            task.accumulator()

    def read_results(self, task: Task, first: Int32, prepared: _Factors, args: Operands) -> cute.TensorSSA:
        values = super().read_results(task, first, prepared, args)
        if prepared.own is not None and not self.handoffs:
            values *= prepared.own
        return values if prepared.sRows is None else values * load_vector(prepared.sRows, first, ROW_STEP)


@cute.jit
def _wait_unless_first(stage: Stage) -> None:
    if stage.index > 0:
        stage.wait_for_earlier_mmas()


def _row_major(*shape: int) -> cute.Layout:
    return cute.make_ordered_layout(shape, order=tuple(reversed(range(len(shape)))))
