"""The first half of a gated MLP: gate and up in one GEMM, with SwiGLU as its epilogue."""

from __future__ import annotations

import math
from typing import Any

from cutlass import Float32, Int32, cute

from etc_cute.device import Box, Stage, Task, store_vector
from etc_cute.ops.checks import FLOATS, expect, expect_fixed
from etc_cute.ops.gemm import DenseMainloop
from etc_cute.ops.mainloop import BLOCK_FEATURES, BLOCK_K, VECTOR, row_boxes

GATED_FEATURES = BLOCK_FEATURES // 2


def gate_up_box(gate_up: Any) -> Box:
    """64 gate rows and the 64 up rows that go with them, in one load, from ``[..., 2I, H]``."""
    *experts, rows, hidden = gate_up.shape
    return Box(gate_up, (2, GATED_FEATURES, BLOCK_K), view=(2 * math.prod(experts), rows // 2, hidden), weight=True)


def swiglu(gate: cute.TensorSSA, up: cute.TensorSSA) -> cute.TensorSSA:
    denominator = 1.0 + cute.math.exp2(gate * -math.log2(math.e), fastmath=True)
    sigmoid = cute.make_rmem_tensor(VECTOR, Float32)
    for number in range(VECTOR):
        sigmoid[number] = cute.arch.rcp_approx(denominator[number])
    return gate * sigmoid.load() * up


class GatedGemm(DenseMainloop):
    """``out = silu(x @ gate.T) * (x @ up.T)``, for ``(x, gate_up, out)`` with the gate's rows first."""

    halves = 2

    def check(self, grid: tuple[Any, ...], x: Any, gate_up: Any, out: Any) -> None:
        self.check_operands(grid, x, gate_up)
        expect(out, (x.shape[0], expect_fixed(gate_up, 0, 2 * VECTOR) // 2), FLOATS)

    def boxes(self, x: Any, gate_up: Any, *rest: Any) -> dict[str, Box]:
        return {"weights": gate_up_box(gate_up), **row_boxes(x)}

    def reads(self, coord: tuple[Any, ...], x: Any, gate_up: Any, out: Any) -> list[Any]:
        gate, half = self.features_of(coord), out.shape[1]
        return [x[self.rows_of(coord)], gate_up[gate], gate_up[half + gate.start : half + gate.stop]]

    def writes(self, coord: tuple[Any, ...], x: Any, gate_up: Any, out: Any) -> list[Any]:
        return [out[self.rows_of(coord), self.features_of(coord)]]

    def load_features(self, task: Task, stage: Stage, *args: Any) -> None:
        stage.load(task.maps["weights"], (0, task.coord[1] * GATED_FEATURES, stage.index * BLOCK_K), once=self.streams)

    @cute.jit
    def store(self, task: Task, values: list[Any], row: Int32, feature: Int32, x: Any, gate_up: Any, out: Any) -> None:
        column = task.coord[1] * GATED_FEATURES + feature
        if column < out.shape[1]:
            store_vector(out, (row, column), swiglu(*values))
