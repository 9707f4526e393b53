"""The graphs of a mixture-of-experts layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from etc_cute import ops
from etc_cute.graph import Graph, PackedWeight, Packing, Tensor
from etc_cute.models.moe_form import PLAIN, Form


class Declared(NamedTuple):
    name: str
    shape: tuple[int, ...]
    kind: torch.dtype | Packing
    halves: int = 1


@dataclass(frozen=True)
class MoEShape:
    hidden: int
    intermediate: int
    experts: int
    top_k: int
    dtype: torch.dtype
    max_tokens: int
    form: Form = PLAIN
    # By default, those of a plain SwiGLU layer.
    weights: tuple[Declared, ...] = ()


def layer_graph(shape: MoEShape, renormalize: bool) -> Graph:
    (g, x, w, y), form = _declare(shape, routes=True), shape.form
    rules: dict[str, Any] = {
        "bias": w.get("router_bias"),
        "choice_bias": w.get("choice_bias"),
        "terms": form.router_terms,
    }
    routing = ops.route(g, x, w["router"], shape.top_k, renormalize, routing=form.routing, **rules)
    shared = None
    if "shared_down" in w:
        shared = ops.SharedExpert(w["shared_gate_up"], w["shared_down"], w.get("shared_gate"), form.shared_activation)
    ops.apply_experts(g, x, routing, **_experts(form, w), shared=shared, out=y)
    return g


def experts_graph(
    shape: MoEShape,
    ids_dtype: torch.dtype,
    weights_dtype: torch.dtype,
    global_experts: int = 0,
    map_dtype: torch.dtype = torch.int32,
) -> Graph:
    """The same from a routing that the caller supplies; with ``global_experts``, through a map of that length."""
    g, x, w, y = _declare(shape, routes=False)
    ids = g.input("topk_ids", (x.shape[0], shape.top_k), ids_dtype)
    weights = g.input("topk_weights", ids.shape, weights_dtype)
    expert_map = g.input("expert_map", (global_experts,), map_dtype) if global_experts else None
    routing = ops.group_tokens(g, ids, weights, shape.experts, expert_map)
    ops.apply_experts(g, x, routing, **_experts(shape.form, w), out=y)
    return g


def _experts(form: Form, w: dict[str, Any]) -> dict[str, Any]:
    weights = {name: w.get(name) for name in ("gate_up", "down", "gate_up_bias", "down_bias")}
    return {**weights, "activation": form.activation}


def _declare(shape: MoEShape, routes: bool) -> tuple[Graph, Tensor, dict[str, Any], Tensor]:
    g = Graph()
    x = g.input("x", (g.dim("tokens", max=shape.max_tokens), shape.hidden), shape.dtype)
    plain = (
        Declared("gate_up", (shape.experts, 2 * shape.intermediate, shape.hidden), shape.dtype),
        Declared("down", (shape.experts, shape.hidden, shape.intermediate), shape.dtype),
        Declared("router", (shape.experts, shape.hidden), shape.dtype),
    )
    weights = {each.name: _declare_weight(g, *each) for each in shape.weights or plain[: 2 + routes]}
    return g, x, weights, g.output("y", x.shape, shape.dtype)


def _declare_weight(g: Graph, name: str, shape: tuple[int, ...], kind: torch.dtype | Packing, halves: int) -> Any:
    return (
        PackedWeight.declare(g, name, shape, kind, halves) if isinstance(kind, Packing) else g.weight(name, shape, kind)
    )
