"""The last step of a mixture of experts: each token's weighted sum."""

from __future__ import annotations

from typing import Any

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import Task, Tile, load_vector, select, store_vector
from etc_cute.graph import Size, ceil_div, maximum, minimum
from etc_cute.ops.checks import FLOATS, INDEX_DTYPES, block_of, expect, expect_fixed, expect_grid
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR
from etc_cute.ops.routing import is_expert

# One wave on a B200. Another SM count changes the speed, never the result.
MAX_TASKS = 148
# 16-byte loads that a thread keeps in flight.
LOADS_IN_FLIGHT = 16


class Combine(Tile):
    """Adds each token's pairs in fp32, in the order of their ranks, so that results repeat bit for bit.

    Takes ``(results, ids, weights, out, self.tokens_per_task(out))``.
    """

    def __init__(self, experts: int) -> None:
        self.experts = experts

    def tokens_per_task(self, out: Any) -> Size:
        return maximum(ceil_div(out.shape[0], MAX_TASKS), 1)

    def grid(self, out: Any) -> tuple[Any, ...]:
        return (minimum(ceil_div(out.shape[0], self.tokens_per_task(out)), MAX_TASKS),)

    def check(self, grid: tuple[Any, ...], results: Any, ids: Any, weights: Any, out: Any, count: Any) -> None:
        expect(out, (None, None), FLOATS)
        expect(ids, (out.shape[0], None), INDEX_DTYPES)
        expect(weights, ids.shape, FLOATS)
        expect(results, (out.shape[0] * expect_fixed(ids, 1), expect_fixed(out, 1, VECTOR)), OPERAND_DTYPES)
        if count != self.tokens_per_task(out):
            raise ValueError(f"the last argument must be {self.tokens_per_task(out)}, not {count}")
        expect_grid(grid, self.grid(out))

    def reads(self, coord: tuple[Any, ...], results: Any, ids: Any, weights: Any, out: Any, count: Any) -> list[Any]:
        tokens = block_of(coord[0], count)
        return [results.parts(self.experts)[ids[tokens]], ids[tokens], weights[tokens]]

    def writes(self, coord: tuple[Any, ...], results: Any, ids: Any, weights: Any, out: Any, count: Any) -> list[Any]:
        return [out[block_of(coord[0], count)]]

    @cute.jit
    def compute(
        self,
        task: Task,
        results: cute.Tensor,
        ids: cute.Tensor,
        weights: cute.Tensor,
        out: cute.Tensor,
        count: Int32,
    ) -> None:
        hidden, top_k, stride = out.shape[1], ids.shape[1], task.threads * VECTOR
        vectors = min(max(LOADS_IN_FLIGHT // top_k, 1), -(-hidden // stride))
        first = task.coord[0] * count
        for token in cutlass.range(first, cutlass.min(first + count, out.shape[0]), unroll=1):
            for column in cutlass.range(task.thread * VECTOR, hidden, vectors * stride, unroll=1):
                # All loads go before the first store, which they might alias for all the compiler knows.
                columns = [column + number * stride for number in range(vectors)]
                sums = [self._sum(results, ids, weights, token, cutlass.min(c, hidden - VECTOR)) for c in columns]
                for number in cutlass.range_constexpr(vectors):
                    if columns[number] < hidden:
                        store_vector(out, (token, columns[number]), sums[number])

    def _sum(
        self, results: cute.Tensor, ids: cute.Tensor, weights: cute.Tensor, token: Int32, column: Int32
    ) -> cute.TensorSSA:
        top_k = ids.shape[1]
        total = cute.full(VECTOR, 0.0, Float32)
        for rank in range(top_k):
            # A padding pair's row was never written. It is loaded all the same, so that no load has to
            # wait for an id, and then dropped.
            values = load_vector(results, (token * top_k + rank, column), VECTOR).to(Float32)
            added = total + values * Float32(weights[token, rank])
            total = _choose(is_expert(ids[token, rank], self.experts), added, total)
        return total


def _choose(condition: cutlass.Boolean, if_true: cute.TensorSSA, if_false: cute.TensorSSA) -> cute.TensorSSA:
    chosen = cute.make_rmem_tensor(VECTOR, Float32)
    for number in range(VECTOR):
        chosen[number] = select(condition, if_true[number], if_false[number], Float32)
    return chosen.load()
