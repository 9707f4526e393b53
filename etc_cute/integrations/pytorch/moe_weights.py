"""From the weights that a caller gives to the tensors that the MoE kernels read."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from etc_cute.errors import ArgumentError
from etc_cute.graph import Graph, PackedWeight, QuantizedWeight, pack
from etc_cute.graph.packed import PARTS
from etc_cute.graph.recipes import RECIPES
from etc_cute.graph.tensors import Recipe
from etc_cute.models.moe_checks import QUANTIZED, format_of
from etc_cute.models.moe_form import Form
from etc_cute.ops.activations import halves_apart, is_gated
from etc_cute.runtime.copies import derived
from etc_cute.runtime.tensors import launchable

_SOURCES = ("data", "scale", "global_scale")


def name_shared(shared: Any) -> dict[str, Any]:
    if shared is None:
        return {}
    if not isinstance(shared, tuple | list) or len(shared) not in (2, 3) or shared[0] is None or shared[1] is None:
        raise ArgumentError("shared must be (gate_up, down) or (gate_up, down, gate)")
    return dict(zip(("shared_gate_up", "shared_down", "shared_gate"), shared, strict=False))


def lay_out(
    weights: Mapping[str, Any], form: Form, dtype: torch.dtype, device: torch.device
) -> tuple[dict[str, torch.Tensor], Form]:
    """What a layer keeps of its checked ``weights``, and ``form`` with the facts that those no longer show."""
    halves = {"gate_up": 1 + is_gated(form.activation), "shared_gate_up": 1 + is_gated(form.shared_activation)}
    tensors: dict[str, torch.Tensor] = {}
    for name, weight in weights.items():
        if isinstance(weight, QuantizedWeight):
            weight = weight.to(device)
        parts = pack(weight, halves.get(name, 1)).named(name) if isinstance(weight, QUANTIZED) else {name: weight}
        tensors |= {part: launchable(tensor.detach().to(device)) for part, tensor in parts.items()}
    if (router := tensors["router"]).dtype != dtype:
        rounded = router.to(dtype)
        tensors["router"], form = torch.cat([rounded, (router - rounded).to(dtype)]), replace(form, router_terms=2)
    formats = {"format": format_of(weights["gate_up"]), "shared_format": format_of(weights.get("shared_gate_up"))}
    return tensors, replace(form, names=Form.order(tensors), **formats)  # type: ignore[arg-type]


def parts_of(weight: Any) -> tuple[Any, Any, Any]:
    """Three tensors or Nones, for an op's arguments."""
    if isinstance(weight, QuantizedWeight):
        return weight.data, weight.scale, weight.global_scale
    if isinstance(weight, PackedWeight):
        return weight.data, weight.scales, weight.factors
    return weight, None, None


def pack_once(format: str, halves: int, *parts: torch.Tensor | None) -> list[torch.Tensor | None]:
    """From a `QuantizedWeight`'s parts to a `PackedWeight`'s. Each is laid out again only if its source changes."""
    if parts[0] is not None and parts[0].dtype == torch.float4_e2m1fn_x2:
        parts = parts[0].view(torch.uint8), *parts[1:]
    sources = {name: part for name, part in zip(_SOURCES, parts, strict=True) if part is not None}
    recipes = _recipes(format, halves, *((tuple(part.shape), part.dtype) for part in sources.values()))
    return [
        None if each is None else derived(sources[each.source], RECIPES[each.function], *each.settings)
        for each in recipes
    ]


@functools.lru_cache(maxsize=256)
def _recipes(format: str, halves: int, *sources: tuple[tuple[int, ...], torch.dtype]) -> list[Recipe | None]:
    """Packing a graph's weights notes how each part is made, and makes none."""
    g = Graph()
    declared = (g.weight(name, *source) for name, source in zip(_SOURCES, sources, strict=False))
    packed = pack(QuantizedWeight(format, *declared), halves, g)
    return [None if (part := getattr(packed, name)) is None else part.recipe for name in PARTS]


def gate_first(interleaved: torch.Tensor) -> torch.Tensor:
    """A weight or bias whose gate and up rows alternate, reordered once."""
    return derived(interleaved, halves_apart).view(interleaved.shape)
