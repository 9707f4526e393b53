"""Quantised weights as kernels read them. Only the scales are laid out anew, and data whose rows TMA cannot load."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.graph.graph import Graph
from etc_cute.graph.quantized import BLOCKS, QuantizedWeight
from etc_cute.graph.recipes import RECIPES, TILE_ROWS, WORD_BYTES
from etc_cute.graph.tensors import Tensor, format_shape

# Of a row's bytes. TMA unpacks 4-bit elements for an 8-bit MMA only 128 at a time.
_ROW_MULTIPLES = {"fp8": 16, "nvfp4": 16, "mxfp4": 64}
# Words of a row's scales that one stage of a GEMM takes.
STAGE_WORDS = {"nvfp4": 4, "mxfp4": 1}
PARTS = ("data", "scales", "factors")


@dataclass(frozen=True)
class Packing:
    """All that a kernel is compiled for, beside the weight's shape."""

    format: str
    # Rows and columns of each matrix's fp32 factors: FP8's scales, or NVFP4's global ones.
    factors: tuple[int, ...] | None = None

    @staticmethod
    def of(weight: QuantizedWeight) -> Packing:
        floats = weight.scale if weight.format == "fp8" else weight.global_scale
        return Packing(weight.format, None if floats is None else (1, 1, *floats.shape)[-2:])

    def part_shapes(self, shape: tuple[int, ...]) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        *batch, rows, depth = shape
        row_bytes = depth if self.format == "fp8" else depth // 2
        parts = {"data": ((*batch, rows, row_bytes + -row_bytes % _ROW_MULTIPLES[self.format]), torch.uint8)}
        if self.format != "fp8":
            blocks, words = -(-rows // TILE_ROWS), -(-depth // (BLOCKS[self.format] * WORD_BYTES))
            words += -words % STAGE_WORDS[self.format]
            parts["scales"] = (math.prod(batch) * blocks, words, TILE_ROWS), torch.int32
        if self.factors is not None:
            parts["factors"] = (math.prod(batch), *self.factors), torch.float32
        return parts


@dataclass(frozen=True, eq=False, repr=False)
class PackedWeight:
    """The parts are torch's tensors, or all weights of one graph."""

    packing: Packing
    shape: tuple[int, ...]
    # 2 for a gate's rows followed by those of its up projection, which a GEMM takes side by side.
    halves: int
    data: Any
    scales: Any = None
    factors: Any = None

    @staticmethod
    def declare(g: Graph, name: str, shape: tuple[int, ...], packing: Packing, halves: int = 1) -> PackedWeight:
        """As weights of a graph, to be bound to the `named` parts of a weight that `pack` gave."""
        shapes = packing.part_shapes(shape)
        parts = {part: g.weight(_name_of(name, part), *spec) for part, spec in shapes.items()}
        return PackedWeight(packing, tuple(shape), halves, **parts)

    @property
    def format(self) -> str:
        return self.packing.format

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def device(self) -> torch.device:
        return self.data.device

    def named(self, name: str) -> dict[str, Any]:
        return {_name_of(name, part): getattr(self, part) for part in PARTS if getattr(self, part) is not None}

    def __repr__(self) -> str:
        return f"PackedWeight({self.format}{format_shape(self.shape)})"


def pack(weight: QuantizedWeight | PackedWeight, halves: int = 1, g: Graph | None = None) -> PackedWeight:
    """The result does not hold the weight's own scales. Weights of the graph ``g`` are packed when it is bound."""
    if isinstance(weight.data, Tensor) != (g is not None):
        raise ArgumentError(f"{weight} must be made of " + ("weights from g.weight" if g else "torch's tensors"))
    if isinstance(weight, PackedWeight):
        if weight.halves != halves and weight.scales is not None:
            raise ArgumentError(f"{weight} was packed with halves={weight.halves}, but is used with halves={halves}")
        return weight
    if weight.shape[-2] % halves:
        raise ArgumentError(f"{weight} has an odd number of rows, so it cannot hold a gate and an up projection")

    def make(source: Any, recipe: str, *settings: int) -> Any:
        return RECIPES[recipe](source.detach(), *settings) if g is None else g.prepared(source, recipe, *settings)

    packing, format = Packing.of(weight), weight.format
    parts = {"data": make(weight.data, "padded_bytes", _ROW_MULTIPLES[format])}
    if format != "fp8":
        parts["scales"] = make(weight.scale, "scale_tiles", halves, STAGE_WORDS[format])
    if packing.factors is not None:
        floats = weight.scale if format == "fp8" else weight.global_scale
        parts["factors"] = make(floats, "float_factors", *weight.shape[:-2], *packing.factors)
    return PackedWeight(packing, weight.shape, halves, **parts)


def _name_of(weight: str, part: str) -> str:
    return weight if part == "data" else f"{weight}.{part}"
