"""The kernel's weights, and the tensors of a Transformers checkpoint that each is made of."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from etc_cute.models.decoder.config import Architecture

Shape = tuple[int, ...]
EMBEDDING, HEAD = "model.embed_tokens.weight", "lm_head.weight"


class Part(NamedTuple):
    """``weight[index]`` is the stored tensor ``name``."""

    name: str
    index: Any = ...


@dataclass(frozen=True)
class Weight:
    name: str
    shape: Shape
    parts: tuple[Part, ...]


def list_weights(model: Architecture, stored: Container[str] = ()) -> Iterator[Weight]:
    """``stored`` has the checkpoint's names, which say how it keeps its experts and a tied embedding."""
    only_head = model.tied_embeddings and HEAD in stored and EMBEDDING not in stored
    yield _whole("embedding", (model.vocabulary, model.hidden), HEAD if only_head else EMBEDDING)
    for layer in range(model.layers):
        for weight in (*_attention(model), *_mlp(model, layer, stored)):
            parts = tuple(Part(f"model.layers.{layer}.{name}", index) for name, index in weight.parts)
            yield Weight(f"{layer}.{weight.name}", weight.shape, parts)
    yield _whole("final_norm", (model.hidden,), "model.norm.weight")
    if not model.tied_embeddings:
        yield _whole("lm_head", (model.vocabulary, model.hidden), HEAD)


def _whole(name: str, shape: Shape, source: str) -> Weight:
    return Weight(name, shape, (Part(source),))


def _attention(model: Architecture) -> Iterator[Weight]:
    queries, keys = model.heads * model.head_size, model.kv_heads * model.head_size
    rows = {"q": slice(queries), "k": slice(queries, queries + keys), "v": slice(queries + keys, None)}
    yield _whole("attention_norm", (model.hidden,), "input_layernorm.weight")
    parts = tuple(Part(f"self_attn.{name}_proj.weight", index) for name, index in rows.items())
    yield Weight("qkv", (queries + 2 * keys, model.hidden), parts)
    if model.qk_norm:
        parts = tuple(Part(f"self_attn.{name}_norm.weight", index) for index, name in enumerate("qk"))
        yield Weight("qk_norm", (2, model.head_size), parts)
    yield _whole("out", (model.hidden, queries), "self_attn.o_proj.weight")


def _mlp(model: Architecture, layer: int, stored: Container[str]) -> Iterator[Weight]:
    hidden = model.hidden
    yield _whole("mlp_norm", (hidden,), "post_attention_layernorm.weight")
    if layer not in model.expert_layers:
        width = model.intermediate
        yield Weight("gate_up", (2 * width, hidden), _gate_and_up("mlp", width))
        yield _whole("down", (hidden, width), "mlp.down_proj.weight")
        return
    experts, width = range(model.experts), model.expert_intermediate
    if f"model.layers.{layer}.mlp.experts.gate_up_proj" in stored:
        gate_up, down = [Part("mlp.experts.gate_up_proj")], [Part("mlp.experts.down_proj")]
    else:
        gate_up = [part for expert in experts for part in _gate_and_up(f"mlp.experts.{expert}", width, expert)]
        down = [Part(f"mlp.experts.{expert}.down_proj.weight", expert) for expert in experts]
    yield _whole("router", (model.experts, hidden), "mlp.gate.weight")
    yield Weight("gate_up", (model.experts, 2 * width, hidden), tuple(gate_up))
    yield Weight("down", (model.experts, hidden, width), tuple(down))


def _gate_and_up(module: str, width: int, *expert: int) -> tuple[Part, Part]:
    return (
        Part(f"{module}.gate_proj.weight", (*expert, slice(width))),
        Part(f"{module}.up_proj.weight", (*expert, slice(width, None))),
    )
