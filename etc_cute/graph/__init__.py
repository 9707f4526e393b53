"""Graphs of tiled calls joined by Event Tensors. No CUDA, no DSL."""

from etc_cute.graph.expr import Size, ceil_div, maximum, minimum, span
from etc_cute.graph.graph import Graph
from etc_cute.graph.packed import PackedWeight, Packing, pack
from etc_cute.graph.quantized import BLOCKS, E2M1_MAX, E4M3_MAX, QuantizedWeight, block_height
from etc_cute.graph.tensors import Event, Ragged, Tensor, ragged

__all__ = [
    "BLOCKS",
    "E2M1_MAX",
    "E4M3_MAX",
    "Event",
    "Graph",
    "PackedWeight",
    "Packing",
    "QuantizedWeight",
    "Ragged",
    "Size",
    "Tensor",
    "block_height",
    "ceil_div",
    "maximum",
    "minimum",
    "pack",
    "ragged",
    "span",
]
