"""What a stage of a quantised GEMM holds beside its operands' bytes, and how that gets there."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import cutlass
from cutlass import Int32, cute

from etc_cute.device import SCALE_TILE_BYTES, WARP_SIZE, Box, Stage, Task, divide, prefetch_vector
from etc_cute.graph import Packing, block_height
from etc_cute.ops import promotion
from etc_cute.ops.checks import Coord, Region
from etc_cute.ops.gemm import LONG_SPLIT_BLOCKS
from etc_cute.ops.mainloop import (
    BLOCK_FEATURES,
    BOX_HEIGHTS,
    ROW_BYTES,
    WEIGHT_BYTES,
    Block,
    Mainloop,
    Operands,
    load_in_boxes,
)
from etc_cute.ops.row_scales import LINE_BYTES, LINE_WORDS, TILE_ROWS

KIB = 1024


def is_padded(k_blocks: int) -> bool:
    return k_blocks % 2 == 1 and k_blocks > LONG_SPLIT_BLOCKS


@dataclass(frozen=True)
class Places:
    """In a stage, for one block of K."""

    weight_scales: Any
    lines: Any
    exponents: Any
    tiles: Any
    end: Any


class ScaledLoads(Mainloop[Operands]):
    block_k = ROW_BYTES
    packing: Packing
    # The exponents that each row of `x` has.
    spans: int
    own_rows: Any

    @property
    def _block_words(self) -> int:
        """Of a row's scales, for one block of K."""
        return 4 if self.packing.format == "nvfp4" else 1

    def block(self, task: Task, args: Operands) -> Block:
        """A block of K has half the MMA time that it has in 16 bits, so wider tasks take two to a stage."""
        block = super().block(task, args)
        # Past the end of K, TMA gives zeros. Past a split of K, it does not.
        pads = block.k_blocks * self.block_k >= args.x.shape[1] and is_padded(block.k_blocks)
        return replace(block, max_doubled_width=promotion.HALF_SLOT, pads=pads)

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

    def _places(self, width: Any, args: Operands) -> Places:
        weight_scales = WEIGHT_BYTES + width * ROW_BYTES
        lines = weight_scales + self._block_words * SCALE_TILE_BYTES
        exponents = lines + width * LINE_BYTES
        tiles = _whole(exponents + width * (args.x_exponents.shape[1] if self.spans > 1 else 0))
        end = tiles + (width + TILE_ROWS - 1 >> 7) * LINE_WORDS * SCALE_TILE_BYTES
        return Places(weight_scales, lines, exponents, tiles, end)

    def piece_bytes(self, width: Any, args: Operands) -> Any:
        return self._places(width, args).end

    def stage_bytes(self, width: Any, doubled: Any, args: Operands) -> Any:
        """A line holds an even number of blocks of K, so only a stage's first can open one."""
        places = self._places(width, args)
        return places.end + doubled * _whole(places.lines)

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
                prefetch_vector(
                    self._factors_of(task, task.lane * (BLOCK_FEATURES // WARP_SIZE), args), 0, args.w_factors.shape[2]
                )

    def _factors_of(self, task: Task, lane: Int32, args: Operands) -> cute.Tensor:
        """For the feature in that lane of TMEM."""
        height = block_height(args.w.shape[-2], args.w_factors.shape[1])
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


def _whole(size: Any) -> Any:
    return size + KIB - 1 & -KIB
