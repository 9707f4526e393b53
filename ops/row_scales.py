"""The scales of a GEMM's rows, on their way from TMA to the tensor core.

Rows are gathered, so their scales come row by row: a *line* of eight words at a time. The MMA warp turns the lines into
the tiles that ``tcgen05.cp`` takes.
"""

from __future__ import annotations

import functools
from typing import Any

import cutlass
from cutlass import Int32, Uint32, cute

from etc_cute.device import SCALE_TILE_BYTES, WARP_SIZE, Task, divide, load_vector
from etc_cute.ops.quantize import TMA_BYTES, WORD_BYTES

LINE_WORDS = 8
LINE_BYTES = LINE_WORDS * WORD_BYTES
TILE_ROWS = SCALE_TILE_BYTES // WORD_BYTES
_QUAD = TMA_BYTES // WORD_BYTES
_BYTES, _SIGNS, _E4M3_MANTISSA_BITS, _E4M3_EXPONENTS = 0x01010101, 0x80808080, 3, 16


@cute.jit
def arrange(task: Task, sLines: cute.Tensor, sTiles: cute.Tensor, width: Int32, rescale: Any) -> None:
    """From ``(row, word)`` to ``(128 rows, word, lane, warp)``. ``rescale`` may map a row and its words to others."""
    for row in cutlass.range(task.lane, width, WARP_SIZE, unroll=1):
        words = rescale(row, load_words(sLines, row, sTiles.shape[1]))
        tile, warp = divide(row >> 5, TILE_ROWS // WARP_SIZE)
        for number in cutlass.range_constexpr(len(words)):
            sTiles[tile, number, task.lane, warp] = words[number]
    publish()


def publish() -> None:
    """Orders what this warp did in a stage before the tensor core's reads of it, and before TMA refills it."""
    cute.arch.fence_proxy("async.shared", space="cta")
    cute.arch.sync_warp()


def to_common_exponent(sExponents: cute.Tensor, spans: int, line: Int32, row: Int32, words: list[Int32]) -> list[Int32]:
    """Each word of e4m3 scales is relative to an exponent of its own. Makes them all relative to the row's largest."""
    common = largest_byte(load_words(sExponents, row, -(-spans // WORD_BYTES)))
    own = load_vector(sExponents, (row, line * (LINE_WORDS // WORD_BYTES)), LINE_WORDS // WORD_BYTES)
    exponents = [own[number // WORD_BYTES] >> 8 * (number % WORD_BYTES) & 0xFF for number in range(len(words))]
    return [_shrink(word, common - exponent) for word, exponent in zip(words, exponents, strict=True)]


def largest_byte(words: list[Int32]) -> Int32:
    # Of two halves, the greater has the greater high byte.
    pair = Uint32(functools.reduce(_max_of_halves, [*words, *(word << 8 for word in words)]))
    return Int32(cutlass.max(pair >> 24, pair >> 8 & 0xFF))


def load_words(words: cute.Tensor, row: Int32, count: int) -> list[Int32]:
    quads = [load_vector(words, (row, first), _QUAD) for first in range(0, count, _QUAD)]
    return [quads[number // _QUAD][number % _QUAD] for number in range(count)]


def _max_of_halves(a: Int32, b: Int32) -> Int32:
    return cute.arch.inline_ptx("max.u16x2 {$w0}, {$r0}, {$r1};", write_only_types=[Int32], read_only_args=[a, b])


def _shrink(scales: Int32, steps: Int32) -> Int32:
    """Four e4m3 values over ``2 ** steps``. Below 2**-6 this is inexact, but such a block is 2**-14 of the largest."""
    step = _BYTES << _E4M3_MANTISSA_BITS
    lowered = (Uint32(scales) | _SIGNS) - cutlass.min(Uint32(steps), Uint32(_E4M3_EXPONENTS)) * step
    # A byte that has borrowed its sign bit has fallen below zero.
    survivors = lowered & _SIGNS
    return Int32(lowered & survivors - (survivors >> 7))
