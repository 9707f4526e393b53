"""The residual stream. Each tile takes it one step on, and leaves its RMSNorm for the GEMM that follows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import cutlass
import torch
from cutlass import Float32, Int32, cute

from etc_cute.device import WARP_SIZE, Box, Stage, Stages, Task, Tile, load_vector, select, store_vector
from etc_cute.errors import GraphError
from etc_cute.graph import Size, Tensor
from etc_cute.ops.checks import FLOATS, Coord, Grid, Region, block_of, expect, expect_fixed, expect_grid
from etc_cute.ops.experts import late_share, weighs_early
from etc_cute.ops.lanes import WARPS
from etc_cute.ops.limits import MAX_HIDDEN
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR

BOX_COLUMNS = WARP_SIZE * VECTOR
PASS_COLUMNS = Task.threads * VECTOR


class _ResidualNorm(Tile):
    """A task for each token, with the arguments ``(gain, normed, residual, *source)``; ``residual`` is fp32."""

    shared_bytes = 4 * WARPS

    def __init__(self, eps: float) -> None:
        self.eps = float(eps)

    def check_source(self, normed: Tensor, *source: Any) -> None:
        raise NotImplementedError

    def source_regions(self, token: Size, *source: Any) -> list[Region]:
        raise NotImplementedError

    def value(self, token: Int32, column: Int32, *source: cute.Tensor) -> cute.TensorSSA:
        """VECTOR elements of the new residual, in fp32."""
        raise NotImplementedError

    def check(self, grid: Grid, gain: Tensor, normed: Tensor, residual: Tensor, *source: Tensor) -> None:
        expect(normed, (None, None), OPERAND_DTYPES)
        expect(gain, (expect_fixed(normed, 1, VECTOR),), normed.dtype)
        expect(residual, normed.shape, torch.float32)
        if gain.shape[0] > MAX_HIDDEN:
            raise GraphError(f"{normed} is wider than {MAX_HIDDEN}")
        expect_grid(grid, normed.shape[:1])
        self.check_source(normed, *source)

    def reads(self, coord: Coord, gain: Tensor, normed: Tensor, residual: Tensor, *source: Tensor) -> list[Region]:
        return [gain, *self.source_regions(coord[0], *source)]

    def writes(self, coord: Coord, gain: Tensor, normed: Tensor, residual: Tensor, *source: Tensor) -> list[Region]:
        return [normed[coord[0]], residual[coord[0]]]

    def boxes(self, gain: Tensor, *rest: Tensor) -> dict[str, Box]:
        # As a weight it is asked for early. A load in `compute` would queue behind the next GEMM's prefetch.
        return {"gain": Box(gain, (BOX_COLUMNS,), swizzle=0, weight=True)}

    def stages(self, task: Task, gain: cute.Tensor, *rest: cute.Tensor) -> Stages:
        return Stages(1, -(-gain.shape[0] // PASS_COLUMNS) * WARPS * task.maps["gain"].bytes)

    def load_weights(self, task: Task, stage: Stage, gain: cute.Tensor, *rest: cute.Tensor) -> None:
        source, boxes = task.maps["gain"], -(-gain.shape[0] // BOX_COLUMNS)
        stage.load(source, (task.lane * BOX_COLUMNS,), task.lane * source.bytes, lanes=boxes)

    def compute(
        self, task: Task, gain: cute.Tensor, normed: cute.Tensor, residual: cute.Tensor, *source: cute.Tensor
    ) -> None:
        self.normalise(task, normed, residual, source, stores=True)

    def normalise(
        self, task: Task, normed: cute.Tensor, residual: cute.Tensor, source: Sequence[cute.Tensor], stores: Any
    ) -> list[cute.TensorSSA]:
        """Takes the gain's stage. Gives what ``normed`` gets at this thread's `own_columns`, if it ``stores``."""
        token, hidden = task.coord[0], normed.shape[1]
        columns = own_columns(task, hidden)
        # Threads past the end repeat the last columns, so that all loads can be issued together.
        values = [self.value(token, cutlass.min(column, hidden - VECTOR), *source) for column in columns]
        squares = sum(
            select(column < hidden, (value * value).reduce(cute.ReductionOp.ADD, 0.0, 0), 0.0, Float32)
            for column, value in zip(columns, values, strict=True)
        )
        scale = cute.math.rsqrt(_sum_over_task(task, squares) * (1 / hidden) + self.eps, fastmath=True)
        sGain, results = task.next_stage().tensor(normed.element_type, (hidden,)), []
        for column, value in zip(columns, values, strict=True):
            gain = load_vector(sGain, cutlass.min(column, hidden - VECTOR), VECTOR)
            results.append((value * scale * gain.to(Float32)).to(normed.element_type))
            _store_if((column < hidden) & stores, (token, column), (normed, residual), (results[-1], value))
        return results


def own_columns(task: Task, hidden: int) -> list[Int32]:
    """The first of each of this thread's vectors. The last may be past the end."""
    return [first + task.thread * VECTOR for first in range(0, hidden, PASS_COLUMNS)]


@cute.jit
def _sum_over_task(task: Task, value: Float32) -> Float32:
    sSums, total = task.shared(Float32, WARPS), cute.arch.warp_reduction_sum(value)
    if task.lane == 0:
        sSums[task.warp] = total
    task.sync()
    return load_vector(sSums, 0, WARPS).reduce(cute.ReductionOp.ADD, 0.0, 0)


@cute.jit
def _store_if(condition: cutlass.Boolean, coord: Any, tensors: tuple[Any, Any], values: tuple[Any, Any]) -> None:
    if condition:
        store_vector(tensors[0], coord, values[0])
        store_vector(tensors[1], coord, values[1])


class EmbedNorm(_ResidualNorm):
    """Starts the stream from ``(ids, embedding)``. Every id must be a row of the embedding."""

    def check_source(self, normed: Tensor, ids: Tensor, embedding: Tensor) -> None:
        expect(ids, normed.shape[:1], torch.int32)
        expect(embedding, (None, normed.shape[1]), normed.dtype)

    def source_regions(self, token: Size, ids: Tensor, embedding: Tensor) -> list[Region]:
        return [ids[token]]

    def value(self, token: Int32, column: Int32, ids: cute.Tensor, embedding: cute.Tensor) -> cute.TensorSSA:
        return load_vector(embedding, (ids[token], column), VECTOR).to(Float32)


class AddNorm(_ResidualNorm):
    """Adds the splits of a `SplitKGemm`, or what each rank has shared, in order: ``(previous, partial)``."""

    def check_source(self, normed: Tensor, previous: Tensor, partial: Tensor) -> None:
        expect(previous, normed.shape, torch.float32)
        expect(partial, (expect_fixed(partial, 0), *normed.shape), FLOATS)

    def source_regions(self, token: Size, previous: Tensor, partial: Tensor) -> list[Region]:
        return [previous[token], partial[:, token]]

    def value(self, token: Int32, column: Int32, previous: cute.Tensor, partial: cute.Tensor) -> cute.TensorSSA:
        return sum(splits_of(token, column, partial), load_vector(previous, (token, column), VECTOR))


class CombineNorm(_ResidualNorm):
    """Adds each token's experts, in the order of their ranks: ``(previous, results, weights)``."""

    def check_source(self, normed: Tensor, previous: Tensor, results: Tensor, weights: Tensor) -> None:
        expect(previous, normed.shape, torch.float32)
        expect(weights, (normed.shape[0], None), torch.float32)
        expect(results, (normed.shape[0] * expect_fixed(weights, 1), normed.shape[1]), OPERAND_DTYPES)

    def source_regions(self, token: Size, previous: Tensor, results: Tensor, weights: Tensor) -> list[Region]:
        return [previous[token], results[block_of(token, weights.shape[1])], weights[token]]

    def value(
        self, token: Int32, column: Int32, previous: cute.Tensor, results: cute.Tensor, weights: cute.Tensor
    ) -> cute.TensorSSA:
        return sum(experts_of(token, column, results, weights), load_vector(previous, (token, column), VECTOR))


def splits_of(token: Int32, column: Int32, partial: cute.Tensor) -> Iterator[cute.TensorSSA]:
    for split in range(partial.shape[0]):
        yield load_vector(partial, (split, token, column), VECTOR).to(Float32)


def experts_of(token: Int32, column: Int32, results: cute.Tensor, weights: cute.Tensor) -> Iterator[cute.TensorSSA]:
    """Of what `expert_results` gives."""
    top_k = weights.shape[1]
    for rank in range(top_k):
        values, weight = load_vector(results, (token * top_k + rank, column), VECTOR), weights[token, rank]
        yield values.to(Float32) * (late_share(weight) if weighs_early(results.element_type) else weight)
