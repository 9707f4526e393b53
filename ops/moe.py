"""The steps of a mixture of experts, one line each. Their events are derived from the tiles' regions."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from etc_cute.errors import GraphError
from etc_cute.graph import Graph, Size, Tensor
from etc_cute.ops.checks import expect_matrices
from etc_cute.ops.combine import Combine, CombinePosted
from etc_cute.ops.early_experts import EarlyExperts
from etc_cute.ops.experts import Down, GateUp, activation_shape, expert_tiles, weighs_early
from etc_cute.ops.first_experts import prefetch_first_experts
from etc_cute.ops.gemm import SplitKGemm
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR
from etc_cute.ops.routing import GroupTokens, Route

# One SM would take microseconds to read the router's weights, with every other SM waiting for it.
ROUTER_SPLITS = 8
ROUTER_ROWS = 32
ROUTER_DEPTH_PER_SPLIT = 256
ROUTING_CALLS = 2
# The results of so many tokens go through a mailbox, which saves a microsecond but must be cleared for each launch.
FEW_TOKENS, MAX_POSTED_BYTES = 8, 2**20


@dataclass(frozen=True)
class Routing:
    """Each token's experts and their weights, and each expert's pairs."""

    ids: Tensor
    weights: Tensor
    counts: Tensor
    members: Tensor
    # If the routing is made in this graph: the router's partial sums, and the tokens and weights that gave them.
    logits: Tensor | None = None
    scored: tuple[Tensor, Tensor] | None = None


def _buffer(g: Graph, name: str, shape: tuple[Size, ...], dtype: torch.dtype) -> Tensor:
    return g.buffer(g.unused_name(name), shape, dtype)


def _groups(g: Graph, experts: Size, capacity: Size) -> tuple[Tensor, Tensor]:
    return g.counters(g.unused_name("counts"), (experts,)), _buffer(g, "members", (experts, capacity), torch.int32)


def route(g: Graph, x: Tensor, router: Tensor, top_k: int, renormalize: bool = True) -> Routing:
    """Softmax and top-k of ``x @ router.T``."""
    expect_matrices("route", x, router)
    tokens, depth = x.shape[0], router.max_shape[1]
    project = SplitKGemm(splits=min(ROUTER_SPLITS, -(-depth // ROUTER_DEPTH_PER_SPLIT)), block_rows=ROUTER_ROWS)
    logits = _buffer(g, "logits", project.partial_shape(x, router), torch.float32)
    g.call_device(project, project.grid(x, router), (x, router, logits), name=g.unused_name("score"))

    ids = _buffer(g, "topk_ids", (tokens, top_k), torch.int32)
    weights = _buffer(g, "topk_weights", (tokens, top_k), torch.float32)
    choose, groups = Route(renormalize), _groups(g, router.shape[0], tokens)
    g.call_device(choose, choose.grid(ids), (logits, ids, weights, *groups), name=g.unused_name("route"))
    return Routing(ids, weights, *groups, logits, (x, router))


def group_tokens(g: Graph, ids: Tensor, weights: Tensor, experts: int, expert_map: Tensor | None = None) -> Routing:
    """A routing from ``ids`` and ``weights``, both ``[tokens, top_k]``. An id that names no expert adds nothing.

    With an ``expert_map``, an id is an index into it, and its entry there names the expert.
    """
    expect_matrices("group_tokens", ids, weights)
    tile, groups = GroupTokens(), _groups(g, experts, ids.shape[0] * ids.shape[1])
    local = ids if expert_map is None else _buffer(g, "local_ids", ids.shape, torch.int32)
    mapping = () if expert_map is None else (expert_map, local)
    g.call_device(tile, tile.grid(ids), (ids, *groups, *mapping), name=g.unused_name("group"))
    return Routing(local, weights, *groups)


def apply_experts(
    g: Graph, x: Tensor, routing: Routing, gate_up: Tensor, down: Tensor, *, out: Tensor | None = None
) -> Tensor:
    """The weighted sum of each token's SwiGLU experts: ``gate_up [E, 2I, H]``, gate first; ``down [E, H, I]``."""
    posted, few = _mailbox_for(g, x, routing, out)
    results = expert_results(g, x, routing, gate_up, down, posted)
    out = _buffer(g, "combine.out", x.shape, x.dtype) if out is None else out
    settings, common = (routing.counts.max_shape[0], weighs_early(x.dtype)), (routing.ids, routing.weights, out)
    if posted is not None:
        first = CombinePosted(*settings)
        g.call_device(first, first.grid(out, few), (posted, *common), name=g.unused_name("combine_posted"))
    if posted is None or few < x.max_shape[0]:
        rest = Combine(*settings, first=few)
        g.call_device(
            rest, rest.grid(out), (results, *common, rest.tokens_per_task(out)), name=g.unused_name("combine")
        )
    return out


def _mailbox_for(g: Graph, x: Tensor, routing: Routing, out: Tensor | None) -> tuple[Tensor | None, int]:
    """For the first tokens' results, and how many those are.

    Only at the end of a graph: it orders nothing, so later layers could not reuse this one's buffers.
    """
    expect_matrices("apply_experts", x)
    top_k, hidden = routing.ids.max_shape[1], x.shape[1]
    if out is None or out.kind != "output" or not isinstance(hidden, int) or hidden % VECTOR:
        return None, 0
    few = min(FEW_TOKENS, x.max_shape[0], MAX_POSTED_BYTES // max(2 * top_k * hidden, 1))
    if few == 0 or x.dtype not in OPERAND_DTYPES:
        return None, 0
    return g.mailbox(g.unused_name("posted_results"), (few * top_k, hidden), x.dtype), few


def _prefetch_experts(g: Graph, routing: Routing, gate_up: Tensor) -> None:
    top_k, is_first = routing.ids.max_shape[1], len(g.calls) == ROUTING_CALLS and g.ranks == 1
    if routing.scored:
        at_launch = is_first and all(each.read_only for each in (*routing.scored, gate_up))
        prefetch_first_experts(g, *routing.scored, gate_up, top_k, at_launch)
    elif routing.logits is not None:
        early, args = EarlyExperts(top_k), (routing.logits, gate_up)
        g.call_device(early, early.grid(*args), args, name=g.unused_name("early_experts"))


def expert_results(
    g: Graph, x: Tensor, routing: Routing, gate_up: Tensor, down: Tensor, posted: Tensor | None = None
) -> Tensor:
    """`apply_experts` short of the sum: a row for each pair of a token and one of its experts.

    In fp16 each row has the `early_share` of its weight already. The first rows go to the mailbox ``posted``
    instead, if there is one.
    """
    expect_matrices("apply_experts", x)
    top_k = routing.ids.max_shape[1]
    if gate_up.ndim != 3 or down.ndim != 3 or x.shape[0] != routing.ids.shape[0]:
        raise GraphError(f"apply_experts: {x}, {gate_up} and {down} do not fit the routing {routing.ids}")
    _prefetch_experts(g, routing, gate_up)

    pairs = x.shape[0] * top_k
    tiles = expert_tiles(routing.counts, pairs)
    activations = _buffer(g, "activations", activation_shape(tiles, down.max_shape[2]), x.dtype)
    results = _buffer(g, "results", (pairs, x.shape[1]), x.dtype)
    first, second, weights = GateUp(top_k), Down(), [routing.weights] * weighs_early(x.dtype)
    mailbox = [] if posted is None else [posted]
    for name, tile, grid, operands in (
        ("expert_gate_up", first, (tiles, first.blocks(gate_up)), (x, gate_up, routing.members, activations, *weights)),
        ("expert_down", second, (tiles, second.blocks(down)), (activations, down, routing.members, results, *mailbox)),
    ):
        g.call_device(tile, grid, operands, name=g.unused_name(name))
    return results
