"""The graphs of a mixture-of-experts layer."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from etc_cute.graph.expr import Dim
from etc_cute.graph.graph import Graph
from etc_cute.graph.tensors import Event, Tensor
from etc_cute.ops.combine import Combine
from etc_cute.ops.early_experts import EarlyExperts
from etc_cute.ops.experts import Down, GateUp, activation_shape, expert_tiles
from etc_cute.ops.gemm import SplitKGemm
from etc_cute.ops.routing import TOKENS_PER_TASK, GroupTokens, Route

# One SM would take microseconds to read the router's weights, with every other SM waiting for it.
ROUTER_SPLITS = 4
ROUTER_DEPTH_PER_SPLIT = 256


@dataclass(frozen=True)
class MoEShape:
    hidden: int
    intermediate: int
    experts: int
    top_k: int
    dtype: torch.dtype
    max_tokens: int


@dataclass(frozen=True)
class _Routing:
    ids: Tensor
    weights: Tensor
    counts: Tensor
    members: Tensor
    routed: Event


def layer_graph(shape: MoEShape, renormalize: bool) -> Graph:
    """x -> logits -> routing -> gate/up -> down -> y."""
    g, tokens, x, gate_up = _start(shape)
    router = g.weight("router", (shape.experts, shape.hidden), shape.dtype)

    project = SplitKGemm(splits=min(ROUTER_SPLITS, -(-shape.hidden // ROUTER_DEPTH_PER_SPLIT)))
    logits = g.buffer("logits", project.partial_shape(x, router), torch.float32)
    scored = g.event("scored", project.grid(x, router)[:1])
    g.call_device(project, project.grid(x, router), (x, router, logits), out_edges={scored: "ijk->i"}, name="router")

    routing = _Routing(
        ids=g.buffer("topk_ids", (tokens, shape.top_k), torch.int32),
        weights=g.buffer("topk_weights", (tokens, shape.top_k), torch.float32),
        counts=g.counters("counts", (shape.experts,)),
        members=g.buffer("members", (shape.experts, tokens), torch.int32),
        routed=g.event("routed"),
    )
    route = Route(renormalize)
    g.call_device(
        route,
        route.grid(routing.ids),
        (logits, routing.ids, routing.weights, routing.counts, routing.members),
        in_edges={scored: lambda i: i // (project.block_rows // TOKENS_PER_TASK)},
        out_edges={routing.routed: "i->"},
        name="route",
    )
    early = EarlyExperts(shape.top_k)
    g.call_device(
        early,
        early.grid(logits, gate_up),
        (logits, gate_up),
        in_edges={scored: lambda n, j: 0},
        name="early_experts",
    )
    _add_experts(g, shape, x, gate_up, routing)
    return g


def experts_graph(shape: MoEShape, ids_dtype: torch.dtype, weights_dtype: torch.dtype) -> Graph:
    """The same from a routing that the caller supplies."""
    g, tokens, x, gate_up = _start(shape)
    routing = _Routing(
        ids=g.input("topk_ids", (tokens, shape.top_k), ids_dtype),
        weights=g.input("topk_weights", (tokens, shape.top_k), weights_dtype),
        counts=g.counters("counts", (shape.experts,)),
        members=g.buffer("members", (shape.experts, tokens * shape.top_k), torch.int32),
        routed=g.event("routed"),
    )
    group = GroupTokens()
    g.call_device(
        group,
        group.grid(routing.ids),
        (routing.ids, routing.counts, routing.members),
        out_edges={routing.routed: "i->"},
        name="group",
    )
    _add_experts(g, shape, x, gate_up, routing)
    return g


def _start(shape: MoEShape) -> tuple[Graph, Dim, Tensor, Tensor]:
    g = Graph()
    tokens = g.dim("tokens", max=shape.max_tokens)
    x = g.input("x", (tokens, shape.hidden), shape.dtype)
    return (
        g,
        tokens,
        x,
        g.weight("gate_up", (shape.experts, 2 * shape.intermediate, shape.hidden), shape.dtype),
    )


def _add_experts(g: Graph, shape: MoEShape, x: Tensor, gate_up: Tensor, routing: _Routing) -> None:
    pairs = x.shape[0] * shape.top_k
    tiles = expert_tiles(routing.counts, pairs)
    down = g.weight("down", (shape.experts, shape.hidden, shape.intermediate), shape.dtype)
    activations = g.buffer("activations", activation_shape(tiles, shape.intermediate), shape.dtype)
    results = g.buffer("results", (pairs, shape.hidden), shape.dtype)
    y = g.output("y", x.shape, shape.dtype)
    activated = g.event("activated", (shape.experts,))
    projected = g.event("projected", (shape.experts,))

    first, second, combine = GateUp(shape.top_k), Down(), Combine(shape.experts)
    g.call_device(
        first,
        (tiles, first.blocks(gate_up)),
        (x, gate_up, routing.members, activations),
        in_edges={routing.routed: "emj->"},
        out_edges={activated: "emj->e"},
        name="gate_up",
    )
    g.call_device(
        second,
        (tiles, second.blocks(down)),
        (activations, down, routing.members, results),
        in_edges={routing.routed: "emj->", activated: "emj->e"},
        out_edges={projected: "emj->e"},
        name="down",
    )
    g.call_device(
        combine,
        combine.grid(y),
        (results, routing.ids, routing.weights, y, combine.tokens_per_task(y)),
        in_edges={routing.routed: "i->", projected: lambda i: routing.ids[combine.tokens_of(i, y), :]},
        name="combine",
    )
