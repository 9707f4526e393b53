"""The layer, its inputs under each routing, and the least work that they call for."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace

import torch

from benchmarks.moe.blocks import Block, DeepSeekV3, GptOss
from etc_cute import QuantizedWeight
from etc_cute.errors import ArgumentError
from etc_cute.graph.quantized import BLOCKS
from etc_cute.models.reference import ReferenceMoE, random_weights

DTYPE = torch.bfloat16
ROUTINGS = ("uniform", "skewed")
# The spread of the experts' popularity, in units of the spread of one token's logits.
SKEW = 1.0
# A B200's best TMA read rate (published by SemiAnalysis) and about cuBLAS's best bf16 rate (published by TIRx-kernels).
FLOOR_BYTES_PER_US = 7.26e6
FLOOR_FLOPS_PER_US = 1500e6
# Each format's MMAs against bf16's. SemiAnalysis measured FP8's; CUTLASS documents the block-scaled kinds'.
# MXFP4 weights meet MXFP8 activations, so they have FP8's rate.
FORMAT_SPEEDS = {"bf16": 1, "fp8": 2, "fp8-channel": 2, "nvfp4": 4, "mxfp4": 2}
FORMATS = tuple(FORMAT_SPEEDS)
BIAS_SPREAD = 0.1  # against logits and activations of about 1
HOST_SHARE = 0.8  # of the host's memory, that weights may take


@dataclass(frozen=True)
class Sizes:
    """The defaults are those of Qwen3-30B-A3B."""

    hidden: int = 2048
    intermediate: int = 768
    experts: int = 128
    top_k: int = 8


DEFAULT_MODEL = "Qwen3-30B-A3B"
MODELS = {DEFAULT_MODEL: Sizes(), "DeepSeek-V3": Sizes(7168, 2048, 256, 8), "gpt-oss-120b": Sizes(2880, 2880, 128, 4)}


@dataclass(frozen=True)
class LeastWork:
    active_experts: int
    busiest_expert_rows: int
    min_bytes: int  # to read: the active experts, the router and x
    useful_flops: int
    floor_us: float


def check_layer(sizes: Sizes, format: str, on_host: bool) -> None:
    if format.endswith("fp4") and (sizes.hidden % BLOCKS[format] or sizes.intermediate % BLOCKS[format]):
        raise ArgumentError(f"{format} needs --hidden and --intermediate to be multiples of {BLOCKS[format]}")
    bits = 16 if format == "bf16" else 4 if format.endswith("fp4") else 8
    needed = 3 * sizes.experts * sizes.hidden * sizes.intermediate * bits // 8
    if on_host and needed > HOST_SHARE * (memory := os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")):
        raise ArgumentError(
            f"the weights take {needed / 1e9:.1f} GB of this machine's {memory / 1e9:.1f}, which leaves too little; "
            "choose a narrower --format or fewer --experts"
        )


def make_layer(sizes: Sizes, seed: int = 0, device: str = "cpu", format: str = "bf16") -> ReferenceMoE:
    """Drawn on the host, so that a seed gives the same layer on any device, and the same router in any format."""
    generator = torch.Generator().manual_seed(seed)
    hidden, width, experts = sizes.hidden, sizes.intermediate, sizes.experts
    router, gate_up, down = random_weights(hidden, width if format == "bf16" else 1, experts, DTYPE, generator)
    if format != "bf16":
        shapes = (experts, 2 * width, hidden), (experts, hidden, width)
        gate_up, down = (_draw_quantized(format, shape, generator, device) for shape in shapes)
    return ReferenceMoE(router.to(device), gate_up.to(device), down.to(device), sizes.top_k)


def make_block(model: str, sizes: Sizes, seed: int = 0, device: str = "cpu", format: str = "bf16") -> ReferenceMoE:
    """`make_layer`, with the model's own router, biases, activation and shared expert."""
    layer, generator = make_layer(sizes, seed, device, format), torch.Generator().manual_seed(seed + 2)

    def bias(*shape: int) -> torch.Tensor:
        return (BIAS_SPREAD * torch.randn(shape, generator=generator)).to(device)

    if model == "DeepSeek-V3":
        shared = make_layer(replace(sizes, experts=1, top_k=1), seed + 3, device, format)
        # Its bias is there to even the loads, so it must not skew them.
        return DeepSeekV3(**vars(layer), shared=shared, choice_bias=BIAS_SPREAD * bias(sizes.experts))
    if model == "gpt-oss-120b":
        of_experts = {"gate_up_bias": bias(*layer.gate_up.shape[:2]), "down_bias": bias(*layer.down.shape[:2])}
        return GptOss(**vars(layer), router_bias=bias(sizes.experts), **of_experts)
    return layer


def _draw_quantized(format: str, shape: tuple[int, ...], generator: torch.Generator, device: str) -> QuantizedWeight:
    """Quantising every expert would take minutes, so each has one matrix's codes and scales, rotated at random."""
    experts, rows, depth = shape
    matrix = torch.randn(rows, depth, generator=generator) * depth**-0.5
    one = QuantizedWeight.quantize(format.removesuffix("-channel"), matrix)

    def rotations(part: torch.Tensor) -> torch.Tensor:
        stack = torch.empty(experts, *part.shape, dtype=torch.uint8, device=device)
        source = part.view(torch.uint8).to(device)
        for slab, shift in zip(stack, torch.randint(part.numel(), (experts,), generator=generator), strict=True):
            slab.copy_(source.roll(int(shift)))
        return stack.view(part.dtype)

    def spread(scale: torch.Tensor, *extents: int) -> torch.Tensor:
        """Far enough apart that a kernel which takes the wrong one is found out."""
        return (scale.mean() * (0.5 + torch.rand(experts, *extents, generator=generator))).to(device)

    if one.format == "fp8":
        extents = one.scale.shape if format == "fp8" else (rows, 1)
        return QuantizedWeight("fp8", rotations(one.data), spread(one.scale, *extents))
    global_scale = None if one.global_scale is None else spread(one.global_scale, 1, 1)
    return QuantizedWeight(format, rotations(one.data), rotations(one.scale), global_scale)


def format_of(layer: ReferenceMoE) -> str:
    down = layer.down
    if not isinstance(down, QuantizedWeight):
        return "bf16"
    return "fp8-channel" if down.format == "fp8" and down.scale.shape[1] == down.shape[1] else down.format


def unrounded(layer: ReferenceMoE) -> ReferenceMoE:
    """The same layer on activations that are not quantised."""
    if format_of(layer) == "bf16":
        return layer
    return replace(layer, gate_up=_Dequantized(layer.gate_up), down=_Dequantized(layer.down))


class _Dequantized:
    """One expert at a time, so that there is never an fp32 copy of them all."""

    def __init__(self, weight: QuantizedWeight) -> None:
        self._weight, self.shape = weight, weight.shape

    def __getitem__(self, expert: int) -> torch.Tensor:
        return self._weight[expert].dequantize()


def make_tokens(layer: ReferenceMoE, tokens: int, routing: str, seed: int = 0) -> torch.Tensor:
    """The skew is in `x`, since every implementation runs the router: a shared part favours the same experts."""
    generator = torch.Generator().manual_seed(seed + 1)
    hidden = layer.router.shape[1]
    shared, x = torch.randn(hidden, generator=generator), torch.randn(tokens, hidden, generator=generator)
    if routing == "skewed":
        x = (x + SKEW * shared) / (1 + SKEW**2) ** 0.5
    return x.to(layer.router.device, DTYPE)


def balanced_logits(tokens: int, experts: int, top_k: int) -> torch.Tensor:
    """Logits that deal the pairs to the experts in turn, so that loads differ by one row at most."""
    chosen = torch.arange(tokens * top_k).view(tokens, top_k) % experts
    return torch.zeros(tokens, experts).scatter_(1, chosen, 1.0)


def least_work(layer: ReferenceMoE, x: torch.Tensor) -> LeastWork:
    """For the routing that `x` really gets, not for its expectation."""
    if isinstance(layer, Block):
        ids, shared = layer.choose(x)[0], int(layer.shared is not None)
    else:
        ids, shared = (x.float() @ layer.router.float().T).topk(layer.top_k).indices, 0
    loads = ids.flatten().bincount()
    active, matrices = int(loads.count_nonzero()), (layer.gate_up, layer.down)
    read = (active + shared) * sum(map(_stored_bytes, matrices)) // len(layer.router) + layer.router.nbytes + x.nbytes
    routing = 2 * len(x) * layer.router.numel()
    products = 2 * len(x) * (layer.top_k + shared) * sum(math.prod(weight.shape[1:]) for weight in matrices)
    multiplying_us = (routing + products / FORMAT_SPEEDS[format_of(layer)]) / FLOOR_FLOPS_PER_US
    # The output, of the size of x, must be written too.
    floor_us = max((read + x.nbytes) / FLOOR_BYTES_PER_US, multiplying_us)
    return LeastWork(active, int(loads.max()), read, routing + products, floor_us)


def _stored_bytes(weight: torch.Tensor | QuantizedWeight) -> int:
    parts = (weight.data, weight.scale, weight.global_scale) if isinstance(weight, QuantizedWeight) else (weight,)
    return sum(part.nbytes for part in parts if part is not None)
