"""Entries of `config.json` that make a model compute something other than what the tiles do."""

from __future__ import annotations

from dataclasses import dataclass

from etc_cute.checkpoints.settings import Settings
from etc_cute.errors import ModelError

_FULL, _SLIDING, _CHUNKED = "full_attention", "sliding_attention", "chunked_attention"
_MOST = 2**63 - 1
# Harmless while they are empty.
_NOT_IMPLEMENTED = {
    "per_layer_config": "only one config for all layers",
    "kv_sharing_modes": "no cache that layers share",
    "num_kv_shared_layers": "no cache that layers share",
    "configuration_files": "no choice among several config files",
}


@dataclass(frozen=True)
class Window:
    """How far back some layer attends. Up to that context it is full attention, which is all that the tiles do."""

    tokens: int
    setting: str

    def check(self, max_context: int) -> None:
        if max_context > self.tokens:
            raise ModelError(
                f"{self.setting}, but etc-cute implements only full attention, which is the same up to a max_context "
                f"of {self.tokens}, not {max_context}"
            )


def refuse_what_is_not_implemented(config: Settings) -> None:
    config.choice("hidden_act", ("silu", "swish"), "silu")
    for name in ("attention_bias", "mlp_bias"):
        config.choice(name, (False,), False)
    # Transformers takes null for false here.
    if not config.values.get("is_causal", True):
        config.refuse("is_causal", "but etc-cute implements only causal attention")
    for name, what in _NOT_IMPLEMENTED.items():
        if config.values.get(name):
            config.refuse(name, f"but etc-cute implements {what}")


def read_window(config: Settings, layers: int) -> Window | None:
    kind, listed = config.values["model_type"], config.values.get("layer_types") or []
    if not isinstance(listed, list) or any(each not in (_FULL, "attention", _SLIDING, _CHUNKED) for each in listed):
        config.refuse("layer_types", f'but etc-cute implements only "{_FULL}"')
    # Llama has no switch, and no window in its masks. Transformers' cache follows one all the same.
    is_on = kind == "llama" or config.flag("use_sliding_window")
    has_size = is_on and config.has("sliding_window")
    cause: str | None
    if kind == "qwen3_moe" and is_on:
        cause = "use_sliding_window"
    elif listed or not is_on:
        cause = "layer_types" if _SLIDING in listed else None
    elif kind == "llama":
        cause = "sliding_window" if has_size else None
    else:
        # A size that is null turns the window off, and one that is absent does not.
        has_layers = config.count("max_window_layers", _MOST, 28, least=0) < layers
        cause = "use_sliding_window" if has_layers and config.values.get("sliding_window", True) else None
    if cause and not has_size:
        config.refuse(cause, "but etc-cute implements only full attention")

    sizes = {"sliding_window": f"{cause} asks for a window"} if cause else {}
    if _CHUNKED in listed or (config.has("attention_chunk_size") and not listed and kind != "qwen3"):
        sizes["attention_chunk_size"] = "attention goes in chunks"
    windows = [
        Window(size := config.count(name, _MOST), f"{config.where}: {effect}, and {name} is {size}")
        for name, effect in sizes.items()
    ]
    return min(windows, key=lambda window: window.tokens, default=None)
