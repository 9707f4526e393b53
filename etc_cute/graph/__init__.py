"""Graphs of tiled calls joined by Event Tensors. No CUDA, no DSL."""

from etc_cute.graph.expr import Size, ceil_div, maximum, minimum, span
from etc_cute.graph.graph import Graph
from etc_cute.graph.packed import PackedWeight, Packing, pack
from etc_cute.graph.quantized import QuantizedWeight
from etc_cute.graph.tensors import Event, Ragged, Tensor, ragged

__all__ = [
    "Event",
    "Graph",
    "PackedWeight",
    "Packing",
    "QuantizedWeight",
    "Ragged",
    "Size",
    "Tensor",
    "ceil_div",
    "maximum",
    "minimum",
    "pack",
    "ragged",
    "span",
]
