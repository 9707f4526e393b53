"""Rounds activations for a GEMM on quantised weights: to NVFP4 for NVFP4 weights, and else to MXFP8.

An MXFP8 block is 32 e4m3 values and the least power of two under which none saturates. An NVFP4 block is 16 e2m1
values and an e4m3 scale. That has little range, so it is relative to a power of two: an *exponent* for the whole row,
or, from a task that has only part of the row, for each 64 columns.
"""

from __future__ import annotations

import functools
import struct
from dataclasses import dataclass
from typing import Any

import cutlass
import torch
from cutlass import Float32, Int32, Uint8, cute

from etc_cute.device import B200_SMS, WARP_SIZE, Task, Tile, divide, load_vector, select, store_vector
from etc_cute.graph import BLOCKS, E2M1_MAX, E4M3_MAX, Graph, Size, Tensor, ceil_div, maximum, minimum
from etc_cute.ops.checks import OPERAND_DTYPES, Coord, Grid, Region, block_of, expect, expect_fixed
from etc_cute.ops.lanes import Team
from etc_cute.ops.limits import VECTOR

MX_BLOCK, NV_BLOCK, EXPONENT_COLUMNS = BLOCKS["mxfp4"], BLOCKS["nvfp4"], 64
WORD_BYTES, TMA_BYTES = 4, 16
MANTISSA_BITS, BIAS, NOT_FINITE = 23, 127, 255
# A lane has this many vectors in flight.
PASS_VECTORS = 4
# As many as the GEMM that follows has.
WARPS = 8


@dataclass(frozen=True)
class QuantizedRows:
    """Buffers of bytes for a matrix of activations. Scales past its last column are written too."""

    data: Tensor
    scales: Tensor
    # For NVFP4: how many exponents a row has, and those.
    spans: int = 0
    exponents: Tensor | None = None

    @staticmethod
    def declare(g: Graph, name: str, rows: Size, depth: int, weight_format: str, whole_rows: bool) -> QuantizedRows:
        def buffer(suffix: str, size: int) -> Tensor:
            return g.buffer(g.unused_name(name + suffix), (rows, size + -size % TMA_BYTES), torch.uint8)

        if weight_format != "nvfp4":
            return QuantizedRows(buffer("", depth), buffer(".scales", -(-depth // MX_BLOCK)))
        spans = 1 if whole_rows else -(-depth // EXPONENT_COLUMNS)
        data, scales = buffer("", -(-depth // 2)), buffer(".scales", -(-depth // NV_BLOCK))
        return QuantizedRows(data, scales, spans, buffer(".exponents", spans))

    @property
    def parts(self) -> tuple[Tensor, ...]:
        return (self.data, self.scales) if self.exponents is None else (self.data, self.scales, self.exponents)


def quantize(g: Graph, x: Tensor, weight_format: str, name: str) -> QuantizedRows:
    """Adds a call, unless the graph has one already for an ``x`` that cannot change."""
    expect(x, (None, None), OPERAND_DTYPES)
    for call in g.calls if x.read_only else ():
        if isinstance(call.tile, Quantize) and call.args[0] is x:
            args = QuantizeOperands(*call.args)
            if (args.exponents is not None) == (weight_format == "nvfp4"):
                return QuantizedRows(args.data, args.scales, int(args.exponents is not None), args.exponents)
    rows = QuantizedRows.declare(g, f"{name}.quantized", x.shape[0], expect_fixed(x, 1, VECTOR), weight_format, True)
    tile = Quantize()
    g.call_device(tile, tile.grid(x), (x, tile.rows_per_task(x), *rows.parts), name=g.unused_name(f"{name}.quantize"))
    return rows


@dataclass(frozen=True)
class QuantizeOperands:
    x: cute.Tensor
    # `Quantize.rows_per_task(x)`
    count: Int32
    data: cute.Tensor
    scales: cute.Tensor
    exponents: Any = None


class Quantize(Tile):
    """A warp for each row, in one wave of tasks."""

    operands, compute_warps = QuantizeOperands, WARPS

    def rows_per_task(self, x: Tensor) -> Size:
        return maximum(ceil_div(x.shape[0], B200_SMS * WARPS), 1) * WARPS

    def grid(self, x: Tensor) -> Grid:
        return (minimum(ceil_div(x.shape[0], self.rows_per_task(x)), B200_SMS),)

    def reads(self, coord: Coord, args: QuantizeOperands) -> list[Region]:
        return [args.x[block_of(coord[0], args.count)]]

    def writes(self, coord: Coord, args: QuantizeOperands) -> list[Region]:
        # Every task of a GEMM on them starts at about the same time, so finer regions would only add polls.
        return [each for each in (args.data, args.scales, args.exponents) if each is not None]

    @cute.jit
    def compute(self, task: Task, args: QuantizeOperands) -> None:
        first, step = task.coord[0] * args.count, PASS_VECTORS * WARP_SIZE * VECTOR
        columns = args.scales.shape[1] * (MX_BLOCK if cutlass.const_expr(args.exponents is None) else NV_BLOCK)
        for row in cutlass.range(first + task.warp, cutlass.min(first + args.count, args.x.shape[0]), WARPS, unroll=1):
            exponent = None
            if cutlass.const_expr(args.exponents is not None):
                exponent = _row_exponent(task, args.x, row, step)
                if task.lane == 0:
                    cute.recast_tensor(args.exponents, Int32)[row, 0] = exponent
            for start in cutlass.range(0, columns, step, unroll=1):
                for column, values in _load_pass(task, args.x, row, start, min(step, columns)):
                    store_quantized(values, task.lane, (row, column), args.data, args.scales, exponent)


def _load_pass(task: Task, x: cute.Tensor, row: Int32, start: Int32, step: int) -> list[tuple[Int32, cute.TensorSSA]]:
    """This lane's columns and their values. Past the row's end they are zeros."""
    columns = [start + offset + task.lane * VECTOR for offset in range(0, step, WARP_SIZE * VECTOR)]
    if x.shape[1] % step == 0 and x.shape[1] % (MX_BLOCK * TMA_BYTES) == 0:
        return [(column, load_vector(x, (row, column), VECTOR).to(Float32)) for column in columns]
    held = [load_vector(x, (row, cutlass.min(column, x.shape[1] - VECTOR)), VECTOR) for column in columns]
    return [(at, zeroed(each.to(Float32), at < x.shape[1])) for at, each in zip(columns, held, strict=True)]


@cute.jit
def _row_exponent(task: Task, x: cute.Tensor, row: Int32, step: int) -> Int32:
    most = Int32(0)
    for start in cutlass.range(0, x.shape[1], step, unroll=1):
        for _, values in _load_pass(task, x, row, start, step):
            most = cutlass.max(most, magnitude(values))
    return exponent_for(cute.arch.warp_redux_sync(most, "max"), E4M3_MAX * E2M1_MAX)


def zeroed(values: cute.TensorSSA, keeps: cutlass.Boolean) -> cute.TensorSSA:
    held = cute.make_rmem_tensor(VECTOR, Float32)
    for number in range(VECTOR):
        held[number] = select(keeps, values[number], 0.0, Float32)
    return held.load()


def magnitude(values: cute.TensorSSA) -> Int32:
    """The bits of the largest, without its sign. As integers, a NaN is larger still and so is not lost."""
    return functools.reduce(cutlass.max, [values[number].bitcast(Int32) & 0x7FFFFFFF for number in range(VECTOR)])


def exponent_for(most: Int32, limit: float) -> Int32:
    """The least biased exponent that brings the `magnitude` ``most`` within ``limit``."""
    (limit_bits,) = struct.unpack("<i", struct.pack("<f", limit))
    exponent = cutlass.max((most - limit_bits + (1 << MANTISSA_BITS) - 1 >> MANTISSA_BITS) + BIAS, 1)
    return select(most >= NOT_FINITE << MANTISSA_BITS, NOT_FINITE, exponent)


def power_of_two(exponent: Int32) -> Float32:
    return (exponent << MANTISSA_BITS).bitcast(Float32)


@cute.jit
def store_quantized(
    values: cute.TensorSSA,
    lane: Int32,
    place: tuple[Int32, Int32],
    data: cute.Tensor,
    scales: cute.Tensor,
    exponent: Any,
) -> None:
    """Neighbouring lanes bring a block's columns together. With an ``exponent`` it is NVFP4."""
    (row, column), block = place, MX_BLOCK if cutlass.const_expr(exponent is None) else NV_BLOCK
    most = Team(lane, block // VECTOR).reduce(magnitude(values), cutlass.max)
    codes, scale = _round_block(values, most, exponent)
    byte = column >> (block == NV_BLOCK)
    if byte < data.shape[1]:
        store_vector(data, (row, byte), codes)
    store_scale(scales, place, block, scale)


@cute.jit
def store_scale(scales: cute.Tensor, place: tuple[Int32, Int32], block: int, scale: Int32) -> None:
    """By the lane that has the block's first column."""
    index, offset = divide(place[1], block)
    if (offset == 0) & (index < scales.shape[1]):
        scales[place[0], index] = Uint8(scale)


def _round_block(values: cute.TensorSSA, most: Int32, exponent: Int32 | None) -> tuple[cute.TensorSSA, Int32]:
    if exponent is None:
        scale = exponent_for(most, E4M3_MAX)
        return _as_bytes((values * _inverse(scale)).to(cutlass.Float8E4M3FN)), scale
    inverse = _inverse(exponent)
    wanted = most.bitcast(Float32) * inverse * (1 / E2M1_MAX)
    pair = cute.arch.inline_ptx(
        "cvt.rn.satfinite.e4m3x2.f32 {$w0}, {$r0}, {$r0};", write_only_types=[cutlass.Int16], read_only_args=[wanted]
    )
    halves = cute.arch.inline_ptx("cvt.rn.f16x2.e4m3x2 {$w0}, {$r0};", write_only_types=[Int32], read_only_args=[pair])
    rounded = Float32(cutlass.Int16(halves).bitcast(cutlass.Float16))
    # Not an approximate reciprocal: 16-bit values often lie just between two codes.
    factor = select(rounded > 0.0, 1.0 / rounded, 0.0, Float32)
    return _as_bytes((values * inverse * factor).to(cutlass.Float4E2M1FN)), Int32(pair) & 0x7F


def _inverse(exponent: Int32) -> Float32:
    return power_of_two(cutlass.max(2 * BIAS - exponent, 0))


def _as_bytes(codes: cute.TensorSSA) -> cute.TensorSSA:
    held = cute.make_rmem_tensor(VECTOR, codes.dtype)
    held.store(codes)
    return cute.recast_tensor(held, Uint8).load()
