"""The steps of a mixture of experts, one line each. Their events are derived from the tiles' regions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch

from etc_cute.errors import GraphError
from etc_cute.graph import Graph, Size, Tensor, pack
from etc_cute.ops.activations import SILU, as_function, is_gated
from etc_cute.ops.checks import expect_matrices
from etc_cute.ops.combine import Combine, CombinePosted
from etc_cute.ops.dense import Weight
from etc_cute.ops.early_experts import EarlyExperts
from etc_cute.ops.expert_calls import Experts, run_experts
from etc_cute.ops.first_experts import prefetch_first_experts
from etc_cute.ops.gemm import SplitKGemm
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR
from etc_cute.ops.routers import Router
from etc_cute.ops.routing import GroupTokens, Route
from etc_cute.ops.shared_expert import SharedExpert, for_tiles

# One SM would take microseconds to read the router's weights, with every other SM waiting for it.
ROUTER_SPLITS = 8
ROUTER_ROWS = 32
ROUTER_DEPTH_PER_SPLIT = 256
# The results of so many tokens go through a mailbox, which saves a microsecond but must be cleared for each launch.
FEW_TOKENS, MAX_POSTED_BYTES = 8, 2**20


@dataclass(frozen=True)
class Routing:
    """Each token's experts and their weights, and each expert's pairs."""

    ids: Tensor
    weights: Tensor
    counts: Tensor
    members: Tensor
    # If these are the top-k of logits made in this graph: their partial sums, and the tokens and weights behind them.
    logits: Tensor | None = None
    scored: tuple[Tensor, Tensor] | None = None


def _buffer(g: Graph, name: str, shape: tuple[Size, ...], dtype: torch.dtype) -> Tensor:
    return g.buffer(g.unused_name(name), shape, dtype)


def _groups(g: Graph, experts: Size, capacity: Size) -> tuple[Tensor, Tensor]:
    return g.counters(g.unused_name("counts"), (experts,)), _buffer(g, "members", (experts, capacity), torch.int32)


def route(
    g: Graph,
    x: Tensor,
    router: Tensor,
    top_k: int,
    renormalize: bool = True,
    *,
    routing: Router | None = None,
    bias: Tensor | None = None,
    choice_bias: Tensor | None = None,
    terms: int = 1,
) -> Routing:
    """Softmax and top-k of the logits ``x @ router.T + bias``, or what ``routing(logits, top_k, choice_bias)`` gives.

    With several ``terms``, ``router`` is as many matrices, one below the other, whose sum is the weight.
    """
    expect_matrices("route", x, router)
    if terms < 1 or router.max_shape[0] % terms:
        raise GraphError(f"route: {router} is not {terms} matrices of one shape")
    tokens, depth = x.shape[0], router.max_shape[1]
    project = SplitKGemm(splits=min(ROUTER_SPLITS, -(-depth // ROUTER_DEPTH_PER_SPLIT)), block_rows=ROUTER_ROWS)
    logits = _buffer(g, "logits", project.partial_shape(x, router), torch.float32)
    g.call_device(project, project.grid(x, router), (x, router, logits), name=g.unused_name("score"))

    ids = _buffer(g, "topk_ids", (tokens, top_k), torch.int32)
    weights = _buffer(g, "topk_weights", (tokens, top_k), torch.float32)
    choose, groups = Route(renormalize, routing, terms), _groups(g, router.max_shape[0] // terms, tokens)
    is_plain = routing is None and bias is None and choice_bias is None and terms == 1
    biases = [] if is_plain else [0 if each is None else each for each in (bias, choice_bias)]
    g.call_device(choose, choose.grid(ids), (logits, ids, weights, *groups, *biases), name=g.unused_name("route"))
    # The guess of the first experts knows no other rule, and a wrong one would only waste bandwidth.
    return Routing(ids, weights, *groups, logits, (x, router)) if is_plain else Routing(ids, weights, *groups)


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
    g: Graph,
    x: Tensor,
    routing: Routing,
    gate_up: Weight,
    down: Weight,
    *,
    activation: str | Callable[..., Any] = SILU,
    gate_up_bias: Tensor | None = None,
    down_bias: Tensor | None = None,
    shared: SharedExpert | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """The weighted sum of each token's experts: ``gate_up [E, 2I, H]``, gate first; ``down [E, H, I]``.

    For an activation with no gate, ``gate_up`` is ``[E, I, H]``. A bias has an entry for each row of its weight.
    """
    expect_matrices("apply_experts", x)
    function = as_function(activation)
    experts = Experts(gate_up, down, for_tiles(function), is_gated(function), gate_up_bias, down_bias)
    posted, few = _mailbox_for(g, x, routing, out, experts.result_dtype(x.dtype))
    _prefetch_experts(g, routing, experts)
    finish_shared = None if shared is None else shared.start(g, x)
    results = run_experts(g, x, routing, experts, posted)
    addend = [] if finish_shared is None else [finish_shared()]

    out = _buffer(g, "combine.out", x.shape, x.dtype) if out is None else out
    settings, common = (routing.counts.max_shape[0], experts.weighs_early(x.dtype)), (routing.ids, routing.weights, out)
    if posted is not None:
        first = CombinePosted(*settings)
        g.call_device(first, first.grid(out, few), (posted, *common, *addend), name=g.unused_name("combine_posted"))
    if posted is None or few < x.max_shape[0]:
        rest = Combine(*settings, first=few)
        args = results, *common, rest.tokens_per_task(out), *addend
        g.call_device(rest, rest.grid(out), args, name=g.unused_name("combine"))
    return out


def _mailbox_for(
    g: Graph, x: Tensor, routing: Routing, out: Tensor | None, dtype: torch.dtype
) -> tuple[Tensor | None, int]:
    """For the first tokens' results, and how many those are.

    Only at the end of a graph: it orders nothing, so later layers could not reuse this one's buffers.
    """
    top_k, hidden = routing.ids.max_shape[1], x.shape[1]
    if out is None or out.kind != "output" or not isinstance(hidden, int) or hidden % VECTOR:
        return None, 0
    few = min(FEW_TOKENS, x.max_shape[0], MAX_POSTED_BYTES // max(2 * top_k * hidden, 1))
    if few == 0 or x.dtype not in OPERAND_DTYPES:
        return None, 0
    return g.mailbox(g.unused_name("posted_results"), (few * top_k, hidden), dtype), few


def _prefetch_experts(g: Graph, routing: Routing, experts: Experts) -> None:
    top_k, gate_up = routing.ids.max_shape[1], experts.gate_up
    is_first = g.ranks == 1 and all(any(arg is routing.logits for arg in call.args) for call in g.calls)
    # `run_experts` says what is wrong with another shape.
    if not experts.gated or gate_up.ndim != 3:
        return
    if routing.scored:
        data = gate_up if isinstance(gate_up, Tensor) else pack(gate_up, 2, g).data
        at_launch = is_first and all(each.read_only for each in (*routing.scored, data))
        prefetch_first_experts(g, *routing.scored, data, top_k, at_launch)
    elif routing.logits is not None and isinstance(gate_up, Tensor):
        early, args = EarlyExperts(top_k), (routing.logits, gate_up)
        g.call_device(early, early.grid(*args), args, name=g.unused_name("early_experts"))


def expert_results(
    g: Graph, x: Tensor, routing: Routing, gate_up: Weight, down: Weight, posted: Tensor | None = None
) -> Tensor:
    """`apply_experts` short of the sum: a row for each pair of a token and one of its experts.

    In fp16 each row has the `early_share` of its weight already. The first rows go to the mailbox ``posted``
    instead, if there is one.
    """
    experts = Experts(gate_up, down)
    _prefetch_experts(g, routing, experts)
    return run_experts(g, x, routing, experts, posted)
