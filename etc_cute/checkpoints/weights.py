"""The kernel's weights, and the tensors of a Transformers checkpoint that each is made of."""

from __future__ import annotations

from collections.abc import Container, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from etc_cute.checkpoints.config import Architecture
from etc_cute.checkpoints.sharding import Shard

Shape = tuple[int, ...]
EMBEDDING, HEAD = "model.embed_tokens.weight", "lm_head.weight"
WHOLE, ALL = Shard(), slice(None)


class Part(NamedTuple):
    """``weight[index]`` is ``source`` of the stored tensor ``name``."""

    name: str
    index: Any = ...
    source: Any = ...


@dataclass(frozen=True)
class Weight:
    name: str
    shape: Shape
    parts: tuple[Part, ...]

    @property
    def may_be_quantized(self) -> bool:
        """Whether it is made of `matrix_part`s, as all that a GEMM reads are, but for the router and the embedding."""
        return isinstance(self.parts[0].index, tuple)

    @property
    def halves(self) -> int:
        return 2 if self.name.endswith("gate_up") else 1


def matrix_part(
    name: str, expert: Any = ..., rows: slice = ALL, source_rows: slice = ALL, columns: slice = ALL
) -> Part:
    """It fills ``rows`` of the weight, or of one ``expert``'s."""
    return Part(name, (expert, rows, ALL), (..., source_rows, columns))


def list_weights(model: Architecture, stored: Container[str] = (), shard: Shard = WHOLE) -> Iterator[Weight]:
    """Of one rank's ``model``. ``stored`` has the checkpoint's names, which show how it keeps them."""
    only_head = model.tied_embeddings and HEAD in stored and EMBEDDING not in stored
    yield _whole("embedding", (model.vocabulary, model.hidden), HEAD if only_head else EMBEDDING)
    for layer in range(model.layers):
        for weight in (*_attention(model, shard), *_mlp(model, layer, stored, shard)):
            parts = tuple(part._replace(name=f"model.layers.{layer}.{part.name}") for part in weight.parts)
            yield Weight(f"{layer}.{weight.name}", weight.shape, parts)
    yield _whole("final_norm", (model.hidden,), "model.norm.weight")
    if not model.tied_embeddings:
        yield Weight("lm_head", (model.vocabulary, model.hidden), (matrix_part(HEAD),))


def _whole(name: str, shape: Shape, source: str) -> Weight:
    return Weight(name, shape, (Part(source),))


def _attention(model: Architecture, shard: Shard) -> Iterator[Weight]:
    queries, keys = model.heads * model.head_size, model.kv_heads * model.head_size
    rows = {"q": slice(queries), "k": slice(queries, queries + keys), "v": slice(queries + keys, None)}
    yield _whole("attention_norm", (model.hidden,), "input_layernorm.weight")
    sources = {"q": shard.of(queries), "k": shard.of_kv(keys), "v": shard.of_kv(keys)}
    parts = tuple(matrix_part(f"self_attn.{name}_proj.weight", ..., rows[name], sources[name]) for name in rows)
    yield Weight("qkv", (queries + 2 * keys, model.hidden), parts)
    if model.qk_norm:
        parts = tuple(Part(f"self_attn.{name}_norm.weight", index) for index, name in enumerate("qk"))
        yield Weight("qk_norm", (2, model.head_size), parts)
    yield Weight("out", (model.hidden, queries), (matrix_part("self_attn.o_proj.weight", columns=shard.of(queries)),))


def _mlp(model: Architecture, layer: int, stored: Container[str], shard: Shard) -> Iterator[Weight]:
    hidden = model.hidden
    yield _whole("mlp_norm", (hidden,), "post_attention_layernorm.weight")
    if layer not in model.expert_layers:
        width = model.intermediate
        yield Weight("gate_up", (2 * width, hidden), _gate_and_up("mlp", width, shard))
        yield Weight("down", (hidden, width), (matrix_part("mlp.down_proj.weight", columns=shard.of(width)),))
        return
    experts, width = range(model.experts), model.expert_intermediate
    columns = shard.of(width)
    if any(f"model.layers.{layer}.mlp.experts.gate_up_proj{ending}" in stored for ending in ("", "_blocks", "_packed")):
        gate_up, down = _fused_gate_and_up(width, shard), [matrix_part("mlp.experts.down_proj", columns=columns)]
    else:
        gate_up = [part for expert in experts for part in _gate_and_up(f"mlp.experts.{expert}", width, shard, expert)]
        down = [matrix_part(f"mlp.experts.{expert}.down_proj.weight", expert, columns=columns) for expert in experts]
    yield _whole("router", (model.experts, hidden), "mlp.gate.weight")
    yield Weight("gate_up", (model.experts, 2 * width, hidden), tuple(gate_up))
    yield Weight("down", (model.experts, hidden, width), tuple(down))


def _gate_and_up(module: str, width: int, shard: Shard, expert: Any = ...) -> tuple[Part, Part]:
    return (
        matrix_part(f"{module}.gate_proj.weight", expert, slice(width), shard.of(width)),
        matrix_part(f"{module}.up_proj.weight", expert, slice(width, None), shard.of(width)),
    )


def _fused_gate_and_up(width: int, shard: Shard) -> list[Part]:
    name = "mlp.experts.gate_up_proj"
    if shard.ranks == 1:
        return [matrix_part(name)]
    return [matrix_part(name, ..., WHOLE.of(width, half), shard.of(width, half)) for half in range(2)]
