"""The one GEMM mainloop: weights on the MMA's M side, rows of activations on its N side.

With the weights on M, a task's width follows the rows that it really has, from 16 to 256, and a task
with few rows spends its stages on weights in flight instead of on padding.

On a pair of CTAs a task is 256 features wide. Each CTA loads the weights of its own 128 and half of the rows, which
takes a third fewer bytes for each FLOP.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import cutlass
from cutlass import Float32, Int32, Uint32, cute

from etc_cute.device import Accumulator, Box, Stage, Stages, Task, Tile, box_for, divide, load_vector, row_major, select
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
BOX_HEIGHTS = {"wide": WIDE_BOX_ROWS, "narrow": ROW_STEP}
_QUAD = 4


@dataclass(frozen=True)
class Block:
    """The part of a GEMM that one task does."""

    rows: Int32
    k_blocks: int
    ctas: int = 1
    # False in a rehearsal, which has no rows and one stage.
    is_real: Any = True
    max_doubled_width: int = MAX_DOUBLED_WIDTH
    # Whether a narrow task adds a block of zeros to an odd number of blocks, so as to take two to a stage.
    pads: bool = False

    @property
    def least_rows(self) -> Int32:
        return select(self.is_real, self.rows, 1)

    @property
    def steps(self) -> Int32 | int:
        """The blocks of K that it goes through."""
        steps = self.k_blocks + self.doubled if self.pads else self.k_blocks
        return select(self.is_real, steps, 1 + self.doubles(ROW_STEP))

    @property
    def width(self) -> Int32:
        return (self.least_rows + self.ctas * ROW_STEP - 1) & -self.ctas * ROW_STEP

    @property
    def own_width(self) -> Int32:
        """The rows that one CTA loads."""
        return self.width >> self.ctas - 1

    @property
    def bytes(self) -> Int32:
        """Of both operands in 16 bits, for one block of K."""
        return WEIGHT_BYTES + self.own_width * ROW_BYTES

    @property
    def doubled(self) -> Int32:
        """1 if a stage holds two blocks of K, else 0."""
        return Int32(self.doubles(self.own_width))

    def doubles(self, width: Any) -> Any:
        return (self.k_blocks + self.pads) % 2 == 0 and width <= self.max_doubled_width


@dataclass(frozen=True)
class Operands:
    """What every GEMM's arguments begin with. On the host these are the graph's tensors."""

    x: cute.Tensor
    w: cute.Tensor
    # These come last in a call, for a tile that is `taking` them. The bias has an entry for each row of `w`.
    bias: Any = field(default=None, kw_only=True)
    # Of quantised operands, of which `x` and `w` are the bytes.
    x_scales: Any = field(default=None, kw_only=True)
    x_exponents: Any = field(default=None, kw_only=True)
    w_scales: Any = field(default=None, kw_only=True)
    w_factors: Any = field(default=None, kw_only=True)


Args = TypeVar("Args", bound=Operands)


def operand_layout(*rows: int, depth: int = BLOCK_K) -> cute.ComposedLayout:
    """One block of K of an operand in shared memory: K-major, with the 128-byte swizzle."""
    return cute.make_composed_layout(cute.make_swizzle(3, 4, 3), 0, row_major((*rows, depth)))


class Mainloop(Tile, Generic[Args]):
    """A subclass says where the operands come from, and what becomes of the result.

    It names its ``operands``, and defines ``block``, ``weights``, ``load_rows``, ``output_row`` and ``store``.
    """

    # With 2, `store` gets the features from each half of the block side by side: gate and up.
    halves = 1
    # Whether no other task reads the same weights, so that L2 should not keep them.
    streams = False
    shared_bytes = ROW_STEP * BLOCK_FEATURES * 4 + MAX_ROWS * 4
    # Elements of `x` to a block of K. The weights' box counts as many, and `unpacks` them if they are half as wide.
    block_k, unpacks = BLOCK_K, False
    max_rows = MAX_ROWS

    def taking(self, *names: str) -> Self:
        """The tile for calls whose last arguments are these fields of its operands."""
        tile = copy.copy(self)
        if names:
            tile.operands = functools.partial(_operands_with, self.operands, names)
        return tile

    def place(self, coord: Any) -> tuple[Any, Any]:
        """Which matrix of ``w`` a task takes, and which block of its features."""
        return 0, coord[1]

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
        most = max(self.piece_bytes(self.max_rows, args), self.stage_bytes(block.max_doubled_width, 1, args))
        return Stages(Int32(block.steps) >> block.doubled, self.stage_bytes(block.own_width, block.doubled, args), most)

    def stage_bytes(self, width: Any, doubled: Any, args: Args) -> Any:
        return self.piece_bytes(width, args) << doubled

    def piece_bytes(self, width: Any, args: Args) -> Any:
        """Of both operands, for one block of K."""
        return WEIGHT_BYTES + width * ROW_BYTES

    def first_k_block(self, task: Task, depth: int) -> Int32 | int:
        return 0

    @cute.jit
    def _each_k_block(self, task: Task, stage: Stage, args: Args, step: Callable[[Stage], None]) -> None:
        block = self.block(task, args)
        first = stage.index << block.doubled
        step(stage.piece(first, 0))
        if block.doubled != 0:
            step(stage.piece(first + 1, self.piece_bytes(block.own_width, args)))

    def load_weights(self, task: Task, stage: Stage, args: Args) -> None:
        self._each_k_block(task, stage, args, lambda piece: self.load_weight_block(task, piece, args))

    def load_weight_block(self, task: Task, stage: Stage, args: Args) -> None:
        source = task.maps["weights"]
        gW = self.weights(task, source.tensor, stage.index, args)  # (features, K), or (half, features, K)
        sW = stage.view(args.w.element_type, operand_layout(*gW.shape[:-1], depth=self.block_k))
        stage.copy(source, gW, sW, once=self.streams)

    def load(self, task: Task, stage: Stage, prepared: Any, args: Args) -> None:
        self._each_k_block(task, stage, args, lambda piece: self.load_rows(task, piece, prepared, args))

    def load_consecutive_rows(
        self, task: Task, stage: Stage, first: Int32, column: Int32, args: Args, prefix: str = ""
    ) -> None:
        width = self.block(task, args).own_width
        if self.ctas == 2:
            first += task.cta * width
        load_in_boxes(task, stage, prefix, (first, column), width, WEIGHT_BYTES, ROW_BYTES)

    def gather_rows(self, task: Task, stage: Stage, rows: list[Int32], first: Int32, lanes: Int32, args: Args) -> None:
        """Each of ``lanes`` lanes loads four ``rows`` of ``x``, as the task's rows from ``first`` on."""
        stage.gather(
            task.maps["token"], rows, stage.index * self.block_k, WEIGHT_BYTES + first * ROW_BYTES, lanes=lanes
        )

    def mma(self, task: Task, stage: Stage, accumulator: Accumulator, args: Args) -> None:
        self._each_k_block(task, stage, args, lambda piece: self.multiply(task, piece, accumulator, args))

    def multiply(self, task: Task, stage: Stage, accumulator: Accumulator, args: Args) -> None:
        sW, sX = stage.split(args.x.element_type, operand_layout(BLOCK_FEATURES), operand_layout(MAX_ROWS))
        accumulator.multiply(sW, sX, self.block(task, args).width, stage.index > 0)

    def weight_row(self, task: Task, lane: Int32, args: Args) -> Int32:
        """Of the task's matrix: the row whose results are in that lane of TMEM."""
        rows, height = args.w.shape[-2] // self.halves, BLOCK_FEATURES // self.halves
        half, feature = divide(lane, height)
        block = self.place(task.coord)[1] * self.ctas + task.cta * (self.ctas - 1)
        return half * rows + cutlass.min(block * height + feature, rows - 1)

    def prepare_results(self, task: Task, args: Args) -> Any:
        """While the MMAs still run: a value for the next two."""

    def wait_for_results(self, task: Task, sC: cute.Tensor, prepared: Any, args: Args) -> None:
        task.accumulator()

    def read_results(self, task: Task, first: Int32, prepared: Any, args: Args) -> cute.TensorSSA:
        """This thread's feature of ROW_STEP rows."""
        return task.accumulator(wait=False).load(first, ROW_STEP)

    @cute.jit
    def compute(self, task: Task, args: Args) -> None:
        """TMEM gives a thread one feature of many rows; a pass through shared memory turns that round."""
        block = self.block(task, args)
        rows, step, (own, feature) = block.rows, task.threads // BLOCK_FEATURES * ROW_STEP, group_place(task)
        # One buffer only, which leaves the stages room for all the weights of a narrow task with K = 768.
        sC = task.shared(Float32, (step, BLOCK_FEATURES))  # (row, swizzled feature)
        sRows, bias = task.shared(Int32, MAX_ROWS), self._own_bias(task, args)
        prepared = self.prepare_results(task, args)
        if task.thread < rows:
            # Looked up together, since each is a round trip.
            own_rows = [task.thread + offset for offset in range(0, self.max_rows, task.threads)]
            places = [self.output_row(task, cutlass.min(row, rows - 1), args) for row in own_rows]
            for number in cutlass.range_constexpr(len(places)):
                sRows[own_rows[number]] = places[number]

        # A narrow task first makes a pass with no rows, so that the code has come from DRAM when the MMAs end.
        for first in cutlass.range(select(rows <= ROW_STEP, -step, 0), block.least_rows, step, unroll=1):
            if first == 0:
                self.wait_for_results(task, sC, prepared, args)
            if first >= 0:
                values = self.read_results(task, first + own, prepared, args)
                for number in cutlass.range_constexpr(ROW_STEP):
                    sC[own + number, swizzled(feature)] = _plus(values[number], bias)
            task.sync()
            self._store_rows(task, sC, sRows, first, rows, args)

    def _own_bias(self, task: Task, args: Args) -> Float32 | None:
        if args.bias is None:
            return None
        row = self.weight_row(task, group_place(task)[1], args)
        place = (self.place(task.coord)[0], row) if len(args.bias.shape) == 2 else row
        return Float32(load_if(self.block(task, args).is_real, args.bias, place))

    @cute.jit
    def _store_rows(
        self, task: Task, sC: cute.Tensor, sRows: cute.Tensor, first: Int32, rows: Int32, args: Args
    ) -> None:
        half = BLOCK_FEATURES // self.halves
        own_row, vector = divide(task.thread, half // VECTOR)
        own = [own_row + step for step in range(0, sC.shape[0], task.threads * VECTOR // half)]
        places = [sRows[cutlass.max(cutlass.min(first + row, rows - 1), 0)] for row in own]
        values = [[_read(sC, row, part * half + vector * VECTOR) for part in range(self.halves)] for row in own]
        task.sync()
        for number in cutlass.range_constexpr(len(own)):
            if Uint32(first + own[number]) < Uint32(rows):
                self.store(task, values[number], places[number], vector * VECTOR, args)


def _operands_with(make: Any, names: tuple[str, ...], *args: Any) -> Operands:
    first = len(args) - len(names)
    return replace(make(*args[:first]), **dict(zip(names, args[first:], strict=True)))


def group_place(task: Task) -> tuple[Int32 | int, Int32]:
    """This compute thread's first row in a step of the epilogue, and its lane of TMEM."""
    if task.threads == BLOCK_FEATURES:
        return 0, task.thread
    group, lane = divide(task.thread, BLOCK_FEATURES)
    return group * ROW_STEP, lane


@cute.jit
def load_if(condition: Any, tensor: cute.Tensor, place: Any) -> Any:
    value = tensor.element_type(0)
    if condition:
        value = tensor[place]
    return value


def _plus(value: Float32, bias: Float32 | None) -> Float32:
    return value if bias is None else value + bias


def swizzled(feature: Int32) -> Int32:
    """Swaps neighbouring quads in every other 32 features, so that reads at a stride of 8 miss no bank."""
    return feature ^ ((feature >> 3) & _QUAD)


def _read(sC: cute.Tensor, row: Int32, feature: Int32) -> cute.TensorSSA:
    values = cute.make_rmem_tensor((_QUAD, VECTOR // _QUAD), Float32)
    for quad in range(VECTOR // _QUAD):
        values[None, quad].store(load_vector(sC, (row, swizzled(feature + quad * _QUAD)), _QUAD))
    return cute.make_tensor(values.iterator, cute.make_layout(VECTOR)).load()


def load_in_boxes(
    task: Task, stage: Stage, prefix: str, corner: tuple[Any, Any], rows: Int32, offset: Any, row_bytes: int
) -> None:
    """Through boxes of the `BOX_HEIGHTS`. Their number is known only at run time, so each lane loads one."""
    wide, rest = divide(rows, WIDE_BOX_ROWS)
    for name, lanes, row in (
        ("wide", wide, task.lane * WIDE_BOX_ROWS),
        ("narrow", divide(rest, ROW_STEP)[0], wide * WIDE_BOX_ROWS + task.lane * ROW_STEP),
    ):
        stage.load(task.maps[prefix + name], (corner[0] + row, corner[1]), offset + row * row_bytes, lanes=lanes)


def row_boxes(rows: Tensor, prefix: str = "", view: tuple[Size, ...] | None = None) -> dict[str, Box]:
    return {prefix + name: operand_box(rows, height, view=view) for name, height in BOX_HEIGHTS.items()}


def operand_box(tensor: Tensor, *rows: int, unpacks: bool = False, **options: Any) -> Box:
    """Of one block of K."""
    layout = operand_layout(*rows, depth=ROW_BYTES // tensor.dtype.itemsize)
    return replace(box_for(tensor, layout, **options), unpacks=unpacks)


def dense_boxes(args: Operands, unpacks: bool = False) -> dict[str, Box]:
    return {"weights": operand_box(args.w, BLOCK_FEATURES, weight=True, unpacks=unpacks), **row_boxes(args.x)}
