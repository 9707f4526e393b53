"""What a model's `config.json` says."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch

from etc_cute.checkpoints.features import Window, read_window, refuse_what_is_not_implemented
from etc_cute.checkpoints.generation import GENERATION_CONFIG, Generation, read_generation
from etc_cute.checkpoints.rope import Rope, read_rope
from etc_cute.checkpoints.schemes import MODELOPT_CONFIG, read_quantization
from etc_cute.checkpoints.settings import Settings, read_settings
from etc_cute.errors import ArgumentError, ModelError
from etc_cute.graph.packed import Packing
from etc_cute.graph.tensors import MAX_SEGMENTS, dtype_name
from etc_cute.ops.limits import HEAD_SIZES, MAX_HIDDEN, MAX_TOP_K, VECTOR

CONFIG, ADAPTER_CONFIG = "config.json", "adapter_config.json"
# What `read_config` reads.
CONFIG_FILES = (CONFIG, GENERATION_CONFIG, ADAPTER_CONFIG, MODELOPT_CONFIG)
DTYPES = (torch.bfloat16, torch.float16)
MAX_LAYERS, MAX_HEADS = 256, 256
MAX_WIDTH, MAX_VOCABULARY = 2**18, 2**20
WIDTH_STEP = VECTOR
# Where a file is silent, the defaults are those of Transformers' classes.
_DENSE = {"hidden_size": 4096, "num_hidden_layers": 32, "num_attention_heads": 32}
_QWEN = {"vocab_size": 151936, "max_position_embeddings": 32768}
_DEFAULTS = {
    "qwen3": _DENSE | _QWEN | {"intermediate_size": 22016, "num_key_value_heads": 32, "head_dim": 128},
    "qwen3_moe": {
        **_QWEN,
        "hidden_size": 2048,
        "num_hidden_layers": 24,
        "num_attention_heads": 32,
        "num_key_value_heads": 4,
        "intermediate_size": 6144,
        "moe_intermediate_size": 768,
        "num_experts": 128,
        "num_experts_per_tok": 8,
    },
    "llama": _DENSE | {"vocab_size": 32000, "intermediate_size": 11008, "max_position_embeddings": 2048},
}
MODEL_TYPES = tuple(_DEFAULTS)


@dataclass(frozen=True)
class Architecture:
    """All of a model that its kernel depends on."""

    dtype: torch.dtype
    vocabulary: int
    hidden: int
    layers: int
    heads: int
    kv_heads: int
    head_size: int
    # Of the layers that have no experts; 0 if there is none.
    intermediate: int
    eps: float
    qk_norm: bool
    tied_embeddings: bool
    expert_layers: tuple[int, ...] = ()
    experts: int = 0
    expert_intermediate: int = 0
    top_k: int = 0
    renormalize: bool = False
    # Of one rank's quantised weights, by their names. The tensors say which those are, so `Checkpoint` fills this in.
    packings: tuple[tuple[str, Packing], ...] = ()


@dataclass(frozen=True)
class ModelConfig:
    architecture: Architecture
    rope: Rope
    stop_tokens: tuple[int, ...]
    generation: Generation = field(default_factory=Generation)
    window: Window | None = None

    def check_context(self, max_context: int) -> None:
        if self.window:
            self.window.check(max_context)


def read_config(folder: Path, dtype: torch.dtype | None = None) -> ModelConfig:
    if os.path.isfile(folder / ADAPTER_CONFIG):
        raise ModelError(
            f"{folder} has {ADAPTER_CONFIG}, but etc-cute applies no adapter; merge it into the weights, "
            f"as PEFT's merge_and_unload does, and save them in a new folder"
        )
    config = _with_defaults(read_settings(folder / CONFIG))
    architecture = read_architecture(config, dtype)
    if quantization := read_quantization(folder, config):
        quantization.check_cache()
    generation, stop_tokens = read_generation(folder, config)
    rope, window = read_rope(config, architecture.head_size), read_window(config, architecture.layers)
    return ModelConfig(architecture, rope, stop_tokens, generation, window)


def _with_defaults(config: Settings) -> Settings:
    return replace(config, values={**_DEFAULTS[config.choice("model_type", MODEL_TYPES)], **config.values})


def absent_sizes(config: Settings) -> list[str]:
    """Those that shape the weights, and for which a default stands in."""
    given = {*config.values, "max_position_embeddings"}
    if config.has("num_local_experts"):
        given.add("num_experts")
    return [name for name in _with_defaults(config).values if name not in given]


def read_architecture(config: Settings, dtype: torch.dtype | None = None) -> Architecture:
    if dtype is not None and dtype not in DTYPES:
        raise ArgumentError(f"dtype must be torch.bfloat16 or torch.float16, got {dtype!r}")
    config = _with_defaults(config)
    kind = config.values["model_type"]
    refuse_what_is_not_implemented(config)
    hidden, heads = (
        config.count("hidden_size", MAX_HIDDEN, multiple=WIDTH_STEP),
        config.count("num_attention_heads", MAX_HEADS),
    )
    kv_heads = config.count("num_key_value_heads", heads, heads)
    if heads % kv_heads:
        config.refuse("num_key_value_heads", f"which does not divide the {heads} attention heads")
    head_size = config.count("head_dim", MAX_HIDDEN, 128 if kind == "qwen3" else max(hidden // heads, 1))
    if head_size not in HEAD_SIZES:
        sizes = " and ".join(map(str, HEAD_SIZES))
        raise ModelError(f"{config.where}: head_dim comes to {head_size}, but etc-cute implements only {sizes}")
    stored = config.choice(
        config.spelling("dtype", "torch_dtype"), ("bfloat16", "float16", "float32", "float64"), "bfloat16"
    )
    result = Architecture(
        dtype=dtype or (torch.float16 if stored == dtype_name(torch.float16) else torch.bfloat16),
        vocabulary=config.count("vocab_size", MAX_VOCABULARY),
        hidden=hidden,
        layers=config.count("num_hidden_layers", MAX_LAYERS),
        heads=heads,
        kv_heads=kv_heads,
        head_size=head_size,
        intermediate=0,
        eps=config.number("rms_norm_eps", 1e-6),
        qk_norm=kind != "llama",
        tied_embeddings=config.flag("tie_word_embeddings"),
    )
    if kind == "qwen3_moe":
        result = _with_experts(result, config)
    if len(result.expert_layers) < result.layers:
        result = replace(result, intermediate=config.count("intermediate_size", MAX_WIDTH, multiple=WIDTH_STEP))
    return result


def _with_experts(dense: Architecture, config: Settings) -> Architecture:
    experts = config.count(config.spelling("num_local_experts", "num_experts"), MAX_SEGMENTS, least=0)
    step, without = config.count("decoder_sparse_step", MAX_LAYERS, 1), config.integers("mlp_only_layers")
    layers = tuple(layer for layer in range(step - 1, dense.layers, step) if layer not in without)
    if not (experts and layers):
        return dense
    return replace(
        dense,
        expert_layers=layers,
        experts=experts,
        expert_intermediate=config.count("moe_intermediate_size", MAX_WIDTH, multiple=WIDTH_STEP),
        top_k=config.count("num_experts_per_tok", min(experts, MAX_TOP_K)),
        renormalize=config.flag("norm_topk_prob"),
    )
