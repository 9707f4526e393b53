"""One warp's online softmax over its 16 keys of each page, for up to 8 query heads.

Keys are on the MMA's M side and heads on its N side, so a group of 8 heads wastes nothing. Lane ``4g + t`` has the
scores of keys ``g`` and ``g + 8`` for heads ``2t`` and ``2t + 1``, and those heads' outputs ``g``, ``g + 8``, ...
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import Task, load_vector, select
from etc_cute.ops.decode import fragments
from etc_cute.ops.lanes import WARPS
from etc_cute.ops.limits import PAGE

MAX_HEADS = 8
# A warp's keys of each page: the M of its MMA.
STEP = PAGE // WARPS
# A page comes in boxes of this many columns, with the 128-byte swizzle: its keys, then its values.
BOX_COLUMNS = 64
ROW_BYTES = 2 * BOX_COLUMNS
BOX_BYTES = 2 * PAGE * ROW_BYTES
# A warp's work on a page is one chain of latencies, so it takes this many pages side by side.
STAGE_PAGES = 2
# Finite, so that a warp with no key yet does not subtract infinities.
NO_SCORE = -1e30


def exp2(value: Float32) -> Float32:
    return cute.math.exp2(value, fastmath=True)


def page_bytes(size: int) -> int:
    return size // BOX_COLUMNS * BOX_BYTES


def _first_halves(count: Int32) -> Int32:
    """A mask for the first ``count`` of a register's two elements."""
    return select(count > 1, -1, select(count > 0, 0xFFFF, 0))


def _over_keys(value: Float32, combine: Callable[[Any, Any], Any]) -> Float32:
    for distance in (4, 8, 16):
        value = combine(value, cute.arch.shuffle_sync_bfly(value, distance))
    return value


@dataclass(frozen=True)
class Flash:
    task: Task
    dtype: Any
    steps: int
    queries: cute.Tensor  # (register, step)
    outputs: cute.Tensor  # (register, step), not yet divided by the totals
    # For each of the lane's two heads: the largest score so far, in base 2, and its own keys' sum of weights.
    largest: cute.Tensor
    totals: cute.Tensor

    @staticmethod
    def make(task: Task, q: cute.Tensor, row: Int32, first_head: Int32, heads: int, size: int) -> Flash:
        steps = size // STEP
        shapes = ((Int32, (2, steps)), (Float32, (4, steps)), (Float32, 2), (Float32, 2))
        flash = Flash(task, q.element_type, steps, *(cute.make_rmem_tensor(shape, kind) for kind, shape in shapes))
        first = (first_head + cutlass.min(task.lane >> 2, heads - 1)) * size + 2 * (task.lane & 3)
        pairs = cute.recast_tensor(flash.queries, q.element_type)
        for number in range(2 * steps):
            pair = load_vector(q, (row, first + 8 * number), 2)
            pairs[2 * number], pairs[2 * number + 1] = pair[0], pair[1]
        for tensor, value in ((flash.outputs, 0.0), (flash.largest, NO_SCORE), (flash.totals, 0.0)):
            tensor.fill(value)
        return flash

    def add_pages(self, address: Int32, keys: Int32) -> None:
        """Only the first ``keys`` of the STAGE_PAGES pages are real. The others may hold anything, NaN included."""
        pages = [address + number * page_bytes(self.steps * STEP) for number in range(STAGE_PAGES)]
        own_keys = [keys - self.task.warp * STEP - number * PAGE for number in range(STAGE_PAGES)]
        weights, factors = self._weigh([*map(self._score, pages, own_keys)])
        self._accumulate([page + PAGE * ROW_BYTES for page in pages], weights, factors, own_keys)

    def _load(self, address: Int32, step: int, key: Int32, half: Int32, transposed: bool) -> Sequence[Int32]:
        box, within = divmod(step, BOX_COLUMNS // STEP)
        row = address + box * BOX_BYTES + (self.task.warp * STEP + key) * ROW_BYTES
        return fragments.load_matrices(row + (((2 * within + half) ^ (key & 7)) << 4), transposed)

    def _score(self, address: Int32, real_keys: Int32) -> list[Float32]:
        lane = self.task.lane
        # Two chains, so that an MMA need not wait for the one before.
        sums: list[Sequence[Float32]] = [[Float32(0)] * 4] * 2
        for step in range(self.steps):
            keys = self._load(address, step, lane & 15, lane >> 4, transposed=False)
            queries = self.queries[0, step], self.queries[1, step]
            sums[step % 2] = fragments.multiply_add(keys, queries, sums[step % 2], self.dtype)
        scale = math.log2(math.e) / math.sqrt(self.steps * STEP)
        return [
            select((lane >> 2) + 8 * (number // 2) < real_keys, (even + odd) * scale, -math.inf, Float32)
            for number, (even, odd) in enumerate(zip(*sums, strict=True))
        ]

    def _weigh(self, scores: list[list[Float32]]) -> tuple[list[list[Int32]], list[Float32]]:
        """Each page's weights as an MMA's B operand, and what each head's earlier sums are to be multiplied by."""
        values, factors = [score for page in scores for score in page], []
        for head in range(2):
            largest = _over_keys(functools.reduce(cute.arch.fmax, values[head::2]), cute.arch.fmax)
            largest = cute.arch.fmax(largest, self.largest[head])
            factors.append(exp2(self.largest[head] - largest))
            values[head::2] = [exp2(value - largest) for value in values[head::2]]
            self.largest[head] = largest
            self.totals[head] = self.totals[head] * factors[head] + functools.reduce(operator.add, values[head::2])
        halves = [
            fragments.transpose(fragments.pack(values[n], values[n + 1], self.dtype)) for n in range(0, len(values), 2)
        ]
        return [halves[n : n + 2] for n in range(0, len(halves), 2)], factors

    def _accumulate(
        self, pages: list[Int32], weights: list[list[Int32]], factors: list[Float32], keys: list[Int32]
    ) -> None:
        lane = self.task.lane
        # A weight of zero would not get rid of a NaN, so the values themselves are cleared.
        masks = [[_first_halves(own - 2 * (lane & 3) - n) for n in (0, 8)] for own in keys]
        for step in range(self.steps):
            sums: Sequence[Float32] = [self.outputs[number, step] * factors[number % 2] for number in range(4)]
            for address, own_weights, own_masks in zip(pages, weights, masks, strict=True):
                values = self._load(address, step, (lane & 7) + (lane >> 4) * 8, (lane >> 3) & 1, transposed=True)
                real = [value & own_masks[number // 2] for number, value in enumerate(values)]
                sums = fragments.multiply_add(real, own_weights, sums, self.dtype)
            for number, value in enumerate(sums):
                self.outputs[number, step] = value

    def share(self, sOutputs: cute.Tensor, sLargest: cute.Tensor, sTotals: cute.Tensor) -> None:
        """Into ``[warp, head, ...]``, for the task to merge."""
        warp, first_head, first = self.task.warp, 2 * (self.task.lane & 3), self.task.lane >> 2
        for step in range(self.steps):
            for number in range(4):
                column = step * STEP + first + 8 * (number // 2)
                sOutputs[warp, first_head + number % 2, column] = self.outputs[number, step]
        for head in range(2):
            total = _over_keys(self.totals[head], operator.add)
            _store_if(first == 0, (sLargest, sTotals), (warp, first_head + head), (self.largest[head], total))


@cute.jit
def _store_if(condition: Any, tensors: tuple[Any, Any], coord: Any, values: tuple[Any, Any]) -> None:
    first, second = tensors
    if condition:
        first[coord] = values[0]
        second[coord] = values[1]
