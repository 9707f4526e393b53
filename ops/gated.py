"""The first half of a gated MLP: gate and up in one GEMM, with the activation as its epilogue."""

from __future__ import annotations

import math
from collections.abc import Callable

from cutlass import Int32, cute

from etc_cute.device import Box, Task, store_vector
from etc_cute.graph import Tensor
from etc_cute.ops.checks import FLOATS, Coord, Grid, Region, expect, expect_fixed
from etc_cute.ops.gemm import DenseMainloop, GemmOperands
from etc_cute.ops.mainloop import BLOCK_FEATURES, BLOCK_K, VECTOR, operand_box, row_boxes
from etc_cute.ops.vector_math import sigmoid

GATED_FEATURES = BLOCK_FEATURES // 2
# Of the gate's values and the up projection's, or of the latter alone: VECTOR of each, in fp32.
Activation = Callable[..., cute.TensorSSA]


def gate_up_box(gate_up: Tensor, unpacks: bool = False) -> Box:
    """64 gate rows and the 64 up rows that go with them, in one load, from ``[..., 2I, H]``."""
    *experts, rows, hidden = gate_up.shape
    halves = (2 * math.prod(experts), rows // 2, hidden)
    return operand_box(gate_up, 2, GATED_FEATURES, axes=(0, 1, 2), view=halves, weight=True, unpacks=unpacks)


def gate_up_block(
    mW: cute.Tensor, expert: Int32 | int, block: Int32, k_block: Int32, depth: int = BLOCK_K
) -> cute.Tensor:
    return cute.local_tile(mW, (2, GATED_FEATURES, depth), (expert, block, k_block))


def swiglu(gate: cute.TensorSSA, up: cute.TensorSSA) -> cute.TensorSSA:
    return gate * sigmoid(gate) * up


class GatedGemm(DenseMainloop[GemmOperands]):
    """``out = activation(x @ gate.T, x @ up.T)``, for ``(x, gate_up, out)`` with the gate's rows first."""

    operands, halves = GemmOperands, 2

    def __init__(self, block_rows: int = 128, *, streams: bool = False, activation: Activation = swiglu) -> None:
        super().__init__(block_rows, streams=streams)
        self.activation = activation

    def check(self, grid: Grid, args: GemmOperands) -> None:
        self.check_operands(grid, args.x, args.w)
        expect(args.out, (args.x.shape[0], expect_fixed(args.w, 0, 2 * VECTOR) // 2), FLOATS)

    def boxes(self, args: GemmOperands) -> dict[str, Box]:
        return {"weights": gate_up_box(args.w, self.unpacks), **row_boxes(args.x)}

    def reads(self, coord: Coord, args: GemmOperands) -> list[Region]:
        gate, half = self.features_of(coord), args.out.shape[1]
        return [*super().reads(coord, args), args.w[half + gate.start : half + gate.stop]]

    def writes(self, coord: Coord, args: GemmOperands) -> list[Region]:
        return [args.out[self.rows_of(coord), self.features_of(coord)]]

    def weights(self, task: Task, mW: cute.Tensor, k_block: Int32, args: GemmOperands) -> cute.Tensor:
        return gate_up_block(mW, 0, task.coord[1], k_block, self.block_k)

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: GemmOperands) -> None:
        column = task.coord[1] * GATED_FEATURES + feature
        if column < args.out.shape[1]:
            store_vector(args.out, (row, column), self.activation(*values))
