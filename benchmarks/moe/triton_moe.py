"""The Triton baseline as a list of launches: router, top-k, align, gate/up GEMM, SwiGLU, down GEMM and sum.

With FP8 weights, one more launch quantises the tokens, and SwiGLU quantises its result.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from triton import cdiv, next_power_of_2
from triton.tools.tensor_descriptor import TensorDescriptor

from benchmarks.moe import triton_fp8_kernels as fp8_kernels
from benchmarks.moe import triton_kernels as kernels
from benchmarks.moe.triton_launch import Launch
from benchmarks.moe.workload import format_of
from etc_cute import QuantizedWeight, sim
from etc_cute.models.reference import ReferenceMoE
from etc_cute.sim.launcher import B200_SMS


class Tuning(NamedTuple):
    BLOCK_M: int
    BLOCK_N: int
    BLOCK_K: int
    GROUP_M: int
    num_warps: int
    num_stages: int


# What vLLM ships for 128 experts of width 768 on a B200, at the default sweep's token counts.
TUNINGS = {
    1: Tuning(16, 64, 64, 1, 4, 5),
    8: Tuning(16, 64, 128, 64, 4, 3),
    32: Tuning(16, 64, 128, 64, 4, 3),
    128: Tuning(16, 64, 128, 1, 4, 2),
    512: Tuning(64, 128, 64, 1, 8, 3),
    1024: Tuning(64, 128, 64, 1, 8, 3),
    2048: Tuning(128, 256, 64, 1, 8, 4),
    4096: Tuning(256, 256, 64, 1, 8, 3),
}
# The same for FP8 in blocks of 128 × 128. vLLM cuts a larger BLOCK_K to the block's 128.
FP8_TUNINGS = {
    1: Tuning(16, 128, 128, 1, 4, 4),
    8: Tuning(16, 128, 128, 1, 4, 3),
    32: Tuning(16, 128, 128, 1, 4, 5),
    128: Tuning(16, 128, 128, 1, 4, 3),
    512: Tuning(64, 128, 128, 1, 4, 4),
    1024: Tuning(64, 128, 128, 16, 4, 4),
    2048: Tuning(64, 128, 128, 16, 4, 4),
    4096: Tuning(64, 128, 128, 16, 4, 4),
}
FP8_BLOCK = fp8_kernels.BLOCK.value
FORMATS = ("bf16", "fp8", "fp8-channel")
ONE_PROGRAM_TOKENS = 16  # up to here, top-k and align are one launch
MAX_ROUTER_SPLITS = 8
ALIGN_PAIRS = 256
WARP_ELEMENTS = 256  # 16 bytes a lane


@dataclass(frozen=True)
class Plan:
    """Launches with their buffers. Running them in order, any number of times, leaves the result in `y`."""

    launches: tuple[Launch, ...]
    y: torch.Tensor

    def on_gpu(self) -> torch.Tensor:
        for launch in self.launches:
            launch.on_gpu()
        return self.y

    def simulate(self, **options: Any) -> dict[str, sim.Run]:
        """Each launch's run, by name. `options` are those of `Launch.simulate`."""
        return {launch.name: launch.simulate(**options) for launch in self.launches}


class Blocks(NamedTuple):
    """The pairs in blocks of BLOCK_M rows, each of one expert."""

    sorted_pairs: torch.Tensor
    experts: torch.Tensor
    rows: torch.Tensor
    used: torch.Tensor


def tuning_for(tokens: int, fp8: bool = False) -> Tuning:
    """That of the nearest tuned count, which is vLLM's rule."""
    tunings = FP8_TUNINGS if fp8 else TUNINGS
    return tunings[min(tunings, key=lambda tuned: abs(tuned - tokens))]


def plan(
    layer: ReferenceMoE, x: torch.Tensor, *, logits: torch.Tensor | None = None, tuning: Tuning | None = None
) -> Plan:
    """With `logits [tokens, experts]` there is no router GEMM. The top-k weights are always renormalised."""
    (tokens, hidden), experts, fp8 = x.shape, len(layer.router), isinstance(layer.down, QuantizedWeight)
    tuning, pairs = tuning or tuning_for(tokens, fp8), tokens * layer.top_k
    launches = []
    if logits is None:
        launch, logits = _router(x, layer.router)
        launches.append(launch)

    max_blocks = min(pairs, (pairs + experts * (tuning.BLOCK_M - 1)) // tuning.BLOCK_M)
    blocks = Blocks(*(_indices(x, size) for size in (max_blocks * tuning.BLOCK_M, max_blocks, max_blocks, 1)))
    weights, counts = x.new_empty(pairs, dtype=torch.float32), _indices(x, next_power_of_2(experts))
    launches += _routing(logits.view(-1, tokens, experts), weights, counts, blocks, tuning.BLOCK_M)

    results, y = x.new_empty(pairs, hidden), torch.empty_like(x)
    launches += (_fp8_experts if fp8 else _experts)(layer, x, results, _Grouping(weights, blocks, tuning))
    return Plan((*launches, _sum(results, y, counts)), y)


@dataclass(frozen=True)
class _Grouping:
    weights: torch.Tensor
    blocks: Blocks
    tuning: Tuning

    def gemm(self, name: str, kernel: Any, operands: tuple[Any, ...], out: torch.Tensor, **settings: int) -> Launch:
        """The first operand is the activations."""
        (rows, k), (pairs, n), max_blocks = operands[0].shape, out.shape, len(self.blocks.experts)
        settings |= {"N": n, "K": k, "PAIRS_PER_ROW": pairs // rows, "WEIGHTED": name == "down"}
        grid, args = (max_blocks * cdiv(n, self.tuning.BLOCK_N),), (*operands, out, self.weights, *self.blocks)
        return Launch(name, kernel, grid, (*args, max_blocks), settings | self.tuning._asdict())


def _experts(layer: ReferenceMoE, x: torch.Tensor, results: torch.Tensor, grouping: _Grouping) -> list[Launch]:
    projected, activated = (x.new_empty(len(results), width) for width in (layer.gate_up.shape[1], layer.down.shape[2]))
    return [
        grouping.gemm("gate_up", kernels.grouped_gemm, (x, layer.gate_up), projected),
        _swiglu(projected, activated),
        grouping.gemm("down", kernels.grouped_gemm, (activated, layer.down), results),
    ]


def _fp8_experts(layer: ReferenceMoE, x: torch.Tensor, results: torch.Tensor, grouping: _Grouping) -> list[Launch]:
    """Activations have a scale for each 128 columns if the weights do, and else one for each row."""
    block_scaled = format_of(layer) == "fp8"
    scaling = {"BLOCK_SCALED": block_scaled, "STAGES": grouping.tuning.num_stages}

    def linear(names: tuple[str, str], source: torch.Tensor, weight: Any, out: torch.Tensor) -> list[Launch]:
        rounding, rounded, scales = plan_rounding(names[0], source, block_scaled, swiglu=source is not x)
        matrices = TensorDescriptor.from_tensor(weight.data.flatten(0, 1), [grouping.tuning.BLOCK_N, FP8_BLOCK])
        operands = rounded, scales, matrices, weight.scale
        return [rounding, grouping.gemm(names[1], fp8_kernels.grouped_gemm, operands, out, **scaling)]

    # vLLM has bf16 here, at the same cost. Its error would flip too many roundings to e4m3 to match a reference.
    projected = x.new_empty(len(results), layer.gate_up.shape[1], dtype=torch.float16)
    return [
        *linear(("quantize", "gate_up"), x, layer.gate_up, projected),
        *linear(("swiglu", "down"), projected, layer.down, results),
    ]


def plan_rounding(
    name: str, source: torch.Tensor, in_blocks: bool, *, swiglu: bool = False, transposed: bool = False
) -> tuple[Launch, torch.Tensor, torch.Tensor]:
    """To e4m3: the launch, its result, and its scales `[rows, blocks]`, which may be `transposed`."""
    rows, width = len(source), source.shape[1] // (1 + swiglu)
    columns = FP8_BLOCK if in_blocks else next_power_of_2(width)
    height, blocks = max(1, (4 if rows <= 1024 else 16) * WARP_ELEMENTS // columns), cdiv(width, columns)
    rounded = source.new_empty(rows, width, dtype=torch.float8_e4m3fn)
    scales = source.new_empty((blocks, rows) if transposed else (rows, blocks), dtype=torch.float32)
    settings = {"WIDTH": width, "SWIGLU": swiglu, "TRANSPOSED": transposed, "ROWS": height, "COLUMNS": columns}
    grid, args = (cdiv(rows, height), blocks), (source, rounded, scales, rows)
    return Launch(name, fp8_kernels.quantize, grid, args, settings | {"num_warps": 4}), rounded, scales


def plan_routing(layer: ReferenceMoE, x: torch.Tensor) -> tuple[Plan, torch.Tensor]:
    """The router and top-k alone, for a peer that has neither: a plan that gives the weights, and the expert ids."""
    router, logits = _router(x, layer.router)
    weights, ids = (x.new_empty(len(x), layer.top_k, dtype=dtype) for dtype in (torch.float32, torch.int32))
    return Plan((router, _top_k(logits, weights, ids)), weights), ids


def _indices(beside: torch.Tensor, size: int) -> torch.Tensor:
    return beside.new_zeros(size, dtype=torch.int32)


def _router(x: torch.Tensor, router: torch.Tensor) -> tuple[Launch, torch.Tensor]:
    (tokens, hidden), experts = x.shape, len(router)
    block_m, block_n, block_k = (16, 16, 128) if tokens <= 128 else (64, 64, 128) if tokens <= 1024 else (64, 128, 64)
    tiles = cdiv(tokens, block_m), cdiv(experts, block_n)
    splits = MAX_ROUTER_SPLITS
    while splits > 1 and (tiles[0] * tiles[1] * splits > B200_SMS or hidden % (splits * block_k)):
        splits //= 2
    logits = x.new_empty(splits, tokens, experts, dtype=torch.float32)
    settings = {"HIDDEN": hidden, "EXPERTS": experts, "SPLITS": splits}
    settings |= {"BLOCK_M": block_m, "BLOCK_N": block_n, "BLOCK_K": block_k, "num_warps": 4}
    # Few programs must keep many bytes in flight.
    settings["num_stages"] = min(6, cdiv(hidden // splits, block_k) + 1)
    args = (x, router, logits, tokens)
    return Launch("router", kernels.router_gemm, (*tiles, splits), args, settings, steers=True), logits


def _routing(
    logits: torch.Tensor, weights: torch.Tensor, counts: torch.Tensor, blocks: Blocks, block_m: int
) -> list[Launch]:
    (splits, tokens, experts), pairs = logits.shape, len(weights)
    sizes = {"EXPERTS": experts, "COLUMNS": len(counts), "BLOCK_M": block_m}
    if tokens <= ONE_PROGRAM_TOKENS:
        rows = next_power_of_2(tokens)
        settings = sizes | {"TOP_K": pairs // tokens, "SPLITS": splits, "ROWS": rows, "num_warps": rows}
        args = (logits, weights, *blocks, tokens)
        return [Launch("top_k_and_align", kernels.top_k_and_align, (1,), args, settings, steers=True)]
    ranked = (_indices(logits, pairs), _indices(logits, pairs), counts)
    settings = sizes | {"PAIRS": ALIGN_PAIRS, "num_warps": 4}
    grid, args = (cdiv(pairs, ALIGN_PAIRS),), (*ranked, *blocks, pairs)
    return [_top_k(logits, weights, *ranked), Launch("align", kernels.align, grid, args, settings, steers=True)]


def _top_k(
    logits: torch.Tensor,
    weights: torch.Tensor,
    chosen: torch.Tensor,
    ranks: torch.Tensor | None = None,
    counts: torch.Tensor | None = None,
) -> Launch:
    splits, tokens, experts = logits.shape
    # A warp for each token; larger programs where they still fill the GPU, since they need fewer atomics.
    rows = min(16, max(4, next_power_of_2(cdiv(tokens, B200_SMS))))
    settings = {"EXPERTS": experts, "TOP_K": weights.numel() // tokens, "SPLITS": splits}
    settings |= {"ROWS": rows, "COLUMNS": next_power_of_2(experts), "num_warps": rows}
    args = (logits, weights, chosen, ranks, counts, tokens)
    return Launch("top_k", kernels.top_k, (cdiv(tokens, rows),), args, settings, steers=True)


def _swiglu(projected: torch.Tensor, activated: torch.Tensor) -> Launch:
    pairs, width = activated.shape
    rows = 4 if pairs <= 1024 else 16
    grid = cdiv(pairs, rows), cdiv(width, WARP_ELEMENTS)
    settings = {"WIDTH": width, "ROWS": rows, "COLUMNS": WARP_ELEMENTS, "num_warps": 4}
    return Launch("swiglu", kernels.swiglu, grid, (projected, activated, pairs), settings)


def _sum(results: torch.Tensor, y: torch.Tensor, counts: torch.Tensor) -> Launch:
    tokens, hidden = y.shape
    warps = 1 if tokens <= 32 or hidden <= WARP_ELEMENTS else 4
    columns = warps * WARP_ELEMENTS
    settings = {"HIDDEN": hidden, "TOP_K": len(results) // tokens, "COLUMNS": columns, "COUNTS": len(counts)}
    grid = tokens, cdiv(hidden, columns)
    return Launch("sum", kernels.sum_pairs, grid, (results, y, counts), settings | {"num_warps": warps})
