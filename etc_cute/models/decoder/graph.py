"""The graph of one step of a decoder. Every event is derived from the tiles' regions."""

from __future__ import annotations

import itertools
from typing import Any

import torch

from etc_cute.checkpoints.config import Architecture
from etc_cute.checkpoints.sharding import shard_architecture
from etc_cute.checkpoints.weights import Weight, list_weights
from etc_cute.graph import Graph, PackedWeight, Size, Tensor, ceil_div, maximum, minimum
from etc_cute.models.decoder.capacity import CHUNK_PAGES, MAX_PAGES, PROMPT_GROUPS, Capacity, pages_for
from etc_cute.models.decoder.kv_cache import page_shape
from etc_cute.ops.attention import flash_attention
from etc_cute.ops.decode.attention import Attention, MergeChunks, heads_per_task
from etc_cute.ops.decode.exchange import ShareExperts, ShareSplits
from etc_cute.ops.decode.foresight import fetch_chosen_experts, foresee_experts
from etc_cute.ops.decode.head import Greedy, LmHead
from etc_cute.ops.decode.projection import Projection, splits_for
from etc_cute.ops.decode.qkv import FinishHeads, QkvGemm, SplitQkvGemm
from etc_cute.ops.decode.residual import AddNorm, CombineNorm, EmbedNorm
from etc_cute.ops.decode.router import AddNormScore
from etc_cute.ops.dense import call_gemm
from etc_cute.ops.expert_calls import Experts, run_experts
from etc_cute.ops.gated import GatedGemm
from etc_cute.ops.lanes import WARPS
from etc_cute.ops.mainloop import BLOCK_FEATURES, MAX_ROWS
from etc_cute.ops.moe import Routing
from etc_cute.ops.routing import Route

# HBM is free during attention if that reads few pages, and the SMs' stages can hold all the weights after it.
FEW_CHUNKS, MAX_HELD_WEIGHTS = 8, 12 * 2**20

# Quantised GEMMs bring twice the compute warps, and the other warps need what that leaves.
REGISTERS_BESIDE_QUANTIZED = 200


def step_graph(model: Architecture, capacity: Capacity, ranks: int = 1) -> Graph:
    model = shard_architecture(model, ranks)
    step = _Step(model, capacity, ranks)
    x, residual = step.norm(EmbedNorm, "0.attention_norm", step.inputs["ids"], step.weights["embedding"])
    for layer in range(model.layers):
        attended = step.attend(layer, x)
        following = f"{layer + 1}.attention_norm" if layer + 1 < model.layers else "final_norm"
        if layer in model.expert_layers:
            step.foresee(layer, residual)
            x, residual, logits = step.score(layer, *step.project(f"{layer}.out", attended, residual))
            x, residual = step.add(CombineNorm, following, residual, *step.experts(layer, x, logits))
        else:
            x, residual = step.add(AddNorm, f"{layer}.mlp_norm", *step.project(f"{layer}.out", attended, residual))
            activations = step.activate(layer, x)
            x, residual = step.add(AddNorm, following, *step.project(f"{layer}.down", activations, residual))
    step.choose(x)
    return step.g


def _data(weight: Tensor | PackedWeight) -> Tensor:
    return weight.data if isinstance(weight, PackedWeight) else weight


class _Step:
    def __init__(self, model: Architecture, capacity: Capacity, ranks: int) -> None:
        self.g, self.model = Graph(ranks), model
        g = self.g
        self.tokens = g.dim("tokens", min=1, max=capacity.max_tokens)
        # A call that could be empty would break the chain of events that lets the layers share their buffers.
        chunks = g.dim("chunks", min=1, max=capacity.max_chunks)
        self.split_chunks = g.dim("split_chunks", max=capacity.max_chunks * (capacity.max_chunks > capacity.max_tokens))
        self.pages = g.dim("pages", min=1, max=MAX_PAGES)
        shapes: dict[str, tuple[Size, ...]] = {
            **dict.fromkeys(("ids", "positions", "slots", "logit_rows"), (self.tokens,)),
            **dict.fromkeys(("chunk_rows", "chunk_keys"), (chunks,)),
            "chunk_pages": (chunks, CHUNK_PAGES),
            "split_spans": (g.dim("split_tokens", max=capacity.max_tokens), 2),
            "prompt_blocks": (g.dim("blocks", max=capacity.max_tokens), 4),
            "prompt_pages": (g.dim("prompts", max=capacity.max_batch), pages_for(capacity.max_context)),
        }
        self.inputs = {name: g.input(name, shape, torch.int32) for name, shape in shapes.items()}
        self._packings = dict(model.packings)
        self.weights = {weight.name: self._declare(weight) for weight in list_weights(model)}
        self.rotations = g.weight("rotations", (capacity.max_context, 2, model.head_size // 2), torch.float32)
        # Two in turn are enough: a rank that has heard from all the others knows that they have read the one before.
        shape = ranks, self.tokens, model.hidden
        inboxes = [g.buffer(f"inbox{n}", shape, model.dtype, spans_ranks=True) for n in range(2 * (ranks > 1))]
        self._inboxes = itertools.cycle(inboxes)

    def _declare(self, weight: Weight) -> Any:
        """A `Tensor`, or a `PackedWeight`."""
        if packing := self._packings.get(weight.name):
            return PackedWeight.declare(self.g, weight.name, weight.shape, packing, weight.halves)
        return self.g.weight(weight.name, weight.shape, self.model.dtype)

    def _rows(self, name: str, width: Size, dtype: torch.dtype | None = None) -> Tensor:
        return self.g.buffer(name, (self.tokens, width), dtype or self.model.dtype)

    def _gemm(self, name: str, tile: Any, x: Tensor, *rest: Tensor) -> None:
        call_gemm(self.g, tile, x, self.weights[name], *rest, name=name)

    def _stream(self, name: str) -> tuple[Tensor, Tensor]:
        hidden = self.model.hidden
        return self._rows(f"{name}.x", hidden), self._rows(f"{name}.residual", hidden, torch.float32)

    def _share(self, tile: Any, name: str, *source: Tensor) -> Tensor:
        inbox = next(self._inboxes)
        self.g.call_device(tile, tile.grid(inbox), (inbox, *source), name=f"{name}.share")
        return inbox

    def norm(self, kind: Any, name: str, *source: Tensor) -> tuple[Tensor, Tensor]:
        results = self._stream(name)
        self.g.call_device(kind(self.model.eps), (self.tokens,), (self.weights[name], *results, *source), name=name)
        return results

    def add(self, kind: Any, name: str, residual: Tensor, *source: Tensor) -> tuple[Tensor, Tensor]:
        """As `norm`, for a source of which each rank has a part."""
        if self.g.ranks == 1:
            return self.norm(kind, name, residual, *source)
        inbox = self._share(ShareSplits() if kind is AddNorm else ShareExperts(), name, *source)
        return self.norm(AddNorm, name, residual, inbox)

    def score(self, layer: int, residual: Tensor, partial: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `add`, and the router's logits."""
        name, router, tile = f"{layer}.mlp_norm", self.weights[f"{layer}.router"], AddNormScore(self.model.eps)
        parts = partial if self.g.ranks == 1 else self._share(ShareSplits(), name, partial)
        logits = self.g.buffer(f"{layer}.logits", (WARPS, self.tokens, router.shape[0]), torch.float32)
        results, count = self._stream(name), tile.stages_per_task(self.tokens, router)
        args = self.weights[name], *results, residual, parts, router, logits, count
        self.g.call_device(tile, tile.grid(self.tokens, router), args, name=name)
        return *results, logits

    def attend(self, layer: int, x: Tensor) -> Tensor:
        g, model, inputs = self.g, self.model, self.inputs
        q, out = (self._rows(f"{layer}.{name}", model.heads * model.head_size) for name in ("q", "attended"))
        cache = g.cache(f"{layer}.kv", (self.pages, *page_shape(model)), model.dtype)
        self._project_heads(layer, x, q, cache)

        partial = g.buffer(f"{layer}.partial", (self.split_chunks, model.heads, model.head_size), torch.float32)
        results = out, partial, g.buffer(f"{layer}.lse", partial.shape[:2], torch.float32)
        rows, keys, pages, spans = (inputs[n] for n in ("chunk_rows", "chunk_keys", "chunk_pages", "split_spans"))
        heads = heads_per_task(model.heads // model.kv_heads)
        blocks = model.heads // heads
        chunks = (q, cache, rows, keys, pages, *results)
        attention = Attention(heads)
        if self._packings:
            attention.registers = REGISTERS_BESIDE_QUANTIZED
        g.call_device(attention, (rows.shape[0], blocks), chunks, name=f"{layer}.attention")
        g.call_device(MergeChunks(heads), (spans.shape[0], blocks), (rows, spans, *results), name=f"{layer}.merge")
        prompts = inputs["prompt_pages"], inputs["prompt_blocks"]
        flash_attention(g, q, cache, *prompts, groups=PROMPT_GROUPS, out=out, name=f"{layer}.prompt_attention")
        return out

    def _project_heads(self, layer: int, x: Tensor, q: Tensor, cache: Tensor) -> None:
        name, gains = f"{layer}.qkv", [self.weights[f"{layer}.qk_norm"]] if self.model.qk_norm else []
        tables = self.inputs["positions"], self.inputs["slots"], self.rotations, *gains
        if (splits := splits_for(*self.weights[name].shape)) == 1:
            self._gemm(name, QkvGemm(self.model.eps), x, q, cache, *tables)
            return
        tile, finish = SplitQkvGemm(splits), FinishHeads(self.model.eps)
        partial = self.g.buffer(f"{name}.partial", tile.partial_shape(x, self.weights[name]), torch.float32)
        self._gemm(name, tile, x, partial, *tables)
        self.g.call_device(finish, finish.grid(partial), (partial, q, cache, *tables), name=f"{layer}.heads")

    def foresee(self, layer: int, residual: Tensor) -> None:
        """Starts the likely experts into L2 during attention, where that leaves HBM free."""
        if self.model.hidden * self.model.heads * self.model.head_size <= MAX_HELD_WEIGHTS:
            load = self.inputs["chunk_rows"].shape[0] + self.inputs["prompt_blocks"].shape[0] * FEW_CHUNKS
            gain, router, gate_up = (self.weights[f"{layer}.{name}"] for name in ("mlp_norm", "router", "gate_up"))
            wanted = minimum(maximum(FEW_CHUNKS + 1 - load, 0), 1)
            foresee_experts(self.g, residual, gain, router, _data(gate_up), self.model.top_k, wanted)

    def project(self, name: str, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        tile = Projection(*self.weights[name].shape)
        partial = self.g.buffer(f"{name}.partial", tile.partial_shape(x, self.weights[name]), torch.float32)
        self._gemm(name, tile, x, partial, residual)
        return residual, partial

    def activate(self, layer: int, x: Tensor) -> Tensor:
        activations = self._rows(f"{layer}.activations", self.model.intermediate)
        self._gemm(f"{layer}.gate_up", GatedGemm(MAX_ROWS, streams=True), x, activations)
        return activations

    def experts(self, layer: int, x: Tensor, logits: Tensor) -> tuple[Tensor, Tensor]:
        g, top_k, experts = self.g, self.model.top_k, logits.shape[2]
        ids = self._rows(f"{layer}.ids", top_k, torch.int32)
        weights = self._rows(f"{layer}.shares", top_k, torch.float32)
        members = g.buffer(f"{layer}.members", (experts, self.tokens), torch.int32)
        routing = ids, weights, g.counters(f"{layer}.counts", (experts,)), members
        tile = Route(self.model.renormalize)
        g.call_device(tile, tile.grid(ids), (logits, *routing), name=f"{layer}.route")
        gate_up, down = (self.weights[f"{layer}.{name}"] for name in ("gate_up", "down"))
        fetch_chosen_experts(g, logits, _data(gate_up), top_k)
        return run_experts(g, x, Routing(*routing), Experts(gate_up, down)), weights

    def choose(self, x: Tensor) -> None:
        g, tile, name = self.g, LmHead(), "embedding" if self.model.tied_embeddings else "lm_head"
        shape = g.dim("logit_count", max=self.tokens.max), tile.logit_columns(self.weights[name])
        logits = g.output("scores", shape, torch.float32)
        candidates = self._rows("candidates", ceil_div(self.model.vocabulary, BLOCK_FEATURES), torch.int64)
        call_gemm(g, tile, x, self.weights[name], self.inputs["logit_rows"], logits, candidates, name="lm_head")
        best = g.output("best", (self.tokens,), torch.int32)
        g.call_device(Greedy(), (self.tokens,), (candidates, best), name="greedy")
