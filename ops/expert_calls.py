"""The two calls that take each pair through its expert, on 16-bit or quantised weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import cutlass
import torch
from cutlass import Int32, cute

from etc_cute.device import Task, prefetch_vector
from etc_cute.errors import GraphError
from etc_cute.graph import E2M1_MAX, E4M3_MAX, Graph, Tensor, pack
from etc_cute.ops.checks import Grid, expect_matrices
from etc_cute.ops.dense import Weight
from etc_cute.ops.experts import Down, ExpertOperands, GateUp, activation_shape, expert_tiles, weighs_early
from etc_cute.ops.gated import Activation, swiglu
from etc_cute.ops.lanes import Team
from etc_cute.ops.mainloop import BLOCK_FEATURES, ROW_BYTES, VECTOR
from etc_cute.ops.quantize import (
    EXPONENT_COLUMNS,
    MX_BLOCK,
    NV_BLOCK,
    QuantizedRows,
    exponent_for,
    magnitude,
    quantize,
    store_quantized,
    store_scale,
    zeroed,
)
from etc_cute.ops.scaled import scaled, scaled_call
from etc_cute.ops.scaled_loads import is_padded


@dataclass(frozen=True)
class Experts:
    """``gate_up [E, 2I, H]`` with the gate's rows first, or if not ``gated`` ``[E, I, H]``; and ``down [E, H, I]``.

    A bias has an entry for each row of its weight.
    """

    gate_up: Weight
    down: Weight
    activation: Activation = swiglu
    gated: bool = True
    gate_up_bias: Tensor | None = None
    down_bias: Tensor | None = None

    def weighs_early(self, dtype: torch.dtype) -> bool:
        """Whether the results have the `early_share` of their weights."""
        return weighs_early(self.result_dtype(dtype))

    def result_dtype(self, dtype: torch.dtype) -> torch.dtype:
        """bf16 where a share cannot be applied early, since fp16 could overflow without it."""
        return dtype if isinstance(self.down, Tensor) and self.down_bias is None else torch.bfloat16


def run_experts(g: Graph, x: Tensor, routing: Any, experts: Experts, posted: Tensor | None = None) -> Tensor:
    """A row for each pair of a token and one of its experts. The first go to the mailbox ``posted``, if any."""
    expect_matrices("apply_experts", x)
    gate_up, down, top_k = experts.gate_up, experts.down, routing.ids.max_shape[1]
    if gate_up.ndim != 3 or down.ndim != 3 or x.shape[0] != routing.ids.shape[0]:
        raise GraphError(f"apply_experts: {x}, {gate_up} and {down} do not fit the routing {routing.ids}")
    if getattr(gate_up, "format", None) != getattr(down, "format", None):
        raise GraphError(f"apply_experts: {gate_up} and {down} must have one format")
    results = g.buffer(g.unused_name("results"), (x.shape[0] * top_k, x.shape[1]), experts.result_dtype(x.dtype))
    make_calls = _plain_calls if isinstance(gate_up, Tensor) else _quantized_calls
    calls = make_calls(g, x, routing, experts, (results,) if posted is None else (results, posted))
    for name, (tile, args) in zip(("expert_gate_up", "expert_down"), calls, strict=True):
        grid = expert_tiles(routing.counts, results.shape[0], tile.max_rows), tile.blocks(args[1])
        g.call_device(tile, grid, args, name=g.unused_name(name))
    return results


def _plain_calls(g: Graph, x: Tensor, routing: Any, experts: Any, results: tuple[Tensor, ...]) -> list[Any]:
    tiles = expert_tiles(routing.counts, results[0].shape[0])
    activations = g.buffer(g.unused_name("activations"), activation_shape(tiles, experts.down.max_shape[2]), x.dtype)
    first = GateUp(routing.ids.max_shape[1], experts.activation, experts.gated)
    shares = [routing.weights] * experts.weighs_early(x.dtype)
    calls = (
        (first, (x, experts.gate_up, routing.members, activations, *shares), experts.gate_up_bias),
        (Down(), (activations, experts.down, routing.members, *results), experts.down_bias),
    )
    return [(tile, args) if bias is None else (tile.taking("bias"), (*args, bias)) for tile, args, bias in calls]


def _quantized_calls(g: Graph, x: Tensor, routing: Any, experts: Any, results: tuple[Tensor, ...]) -> list[Any]:
    gate_up, down = pack(experts.gate_up, 1 + experts.gated, g), pack(experts.down, 1, g)
    if gate_up.shape[2] != x.shape[1]:
        raise GraphError(f"apply_experts: {gate_up} must have shape [*, *, {x.shape[1]}], to multiply {x}")
    rows, width = quantize(g, x, gate_up.format, g.unused_name("tokens")), down.shape[2]
    first = _QuantizingGateUp(routing.ids.max_shape[1], experts.activation, experts.gated, width)
    first = scaled(first, gate_up, rows.spans, x.dtype)
    second = scaled(Down(), down, -(-width // EXPONENT_COLUMNS) * (rows.spans > 0), x.dtype)
    capacity = activation_shape(expert_tiles(routing.counts, results[0].shape[0], first.max_rows), width)
    between = QuantizedRows.declare(g, "activations", *capacity, down.format, whole_rows=False)
    written = {"out_scales": between.scales, "out_exponents": between.exponents}
    return [
        scaled_call(first, rows, gate_up, routing.members, between.data, bias=experts.gate_up_bias, **written),
        scaled_call(second, between, down, routing.members, *results, bias=experts.down_bias),
    ]


class _QuantizingGateUp(GateUp):
    """Leaves its ``width`` activations as `QuantizedRows`."""

    def __init__(self, top_k: int, activation: Activation, gated: bool, width: int) -> None:
        super().__init__(top_k, activation, gated)
        self.width = width

    def check(self, grid: Grid, args: ExpertOperands) -> None:
        out = replace(args.out, shape=(args.out.shape[0], self.width), dtype=args.x.dtype)
        super().check(grid, replace(args, out=out))

    def warm_row(self, task: Task, row: Int32, args: ExpertOperands) -> None:
        for tensor in (args.out, args.out_scales, args.out_exponents):
            if tensor is not None:
                prefetch_vector(tensor, (row, task.coord[2] * tensor.shape[1] // self.blocks(args.w)), 1)

    @cute.jit
    def store(self, task: Task, values: list[cute.TensorSSA], row: Int32, feature: Int32, args: ExpertOperands) -> None:
        column, features = self.first_column(task) + feature, BLOCK_FEATURES // self.halves
        result, exponent = self.activation(*values), None
        if cutlass.const_expr(self.width % features):
            result = zeroed(result, column < self.width)
        if cutlass.const_expr(args.out_exponents is not None):
            most = Team(task.lane, EXPONENT_COLUMNS // VECTOR).reduce(magnitude(result), cutlass.max)
            exponent = exponent_for(most, E4M3_MAX * E2M1_MAX)
            store_scale(args.out_exponents, (row, column), EXPONENT_COLUMNS, exponent)
        store_quantized(result, task.lane, (row, column), args.out, args.out_scales, exponent)

        # `Down` takes whole blocks of K, and a zero times a scale that nobody wrote may be a NaN.
        depth = ROW_BYTES if cutlass.const_expr(exponent is None) else 2 * ROW_BYTES
        missing = -self.width % depth + is_padded(-(-self.width // depth)) * depth
        for padding in cutlass.range_constexpr(missing // features):
            if task.coord[2] == self.blocks(args.w) - 1:
                _store_zero_scales((row, column + (padding + 1) * features), args)


def _store_zero_scales(place: tuple[Int32, Int32], args: ExpertOperands) -> None:
    store_scale(args.out_scales, place, MX_BLOCK if args.out_exponents is None else NV_BLOCK, Int32(0))
    if args.out_exponents is not None:
        store_scale(args.out_exponents, place, EXPONENT_COLUMNS, Int32(0))
