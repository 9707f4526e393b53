"""Built-in ops and their tiles. They use only what a user's own tile could."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from etc_cute.ops.attention import flash_attention
    from etc_cute.ops.attention_plan import attention_blocks
    from etc_cute.ops.dense import gated_linear, linear, rms_norm
    from etc_cute.ops.gemm import Gemm, SplitKGemm
    from etc_cute.ops.moe import apply_experts, group_tokens, route
    from etc_cute.ops.parallel import all_gather_gemm, gemm_reduce_scatter, shard_rows
    from etc_cute.ops.shared_expert import SharedExpert

__all__ = [
    "Gemm",
    "SharedExpert",
    "SplitKGemm",
    "all_gather_gemm",
    "apply_experts",
    "attention_blocks",
    "flash_attention",
    "gated_linear",
    "gemm_reduce_scatter",
    "group_tokens",
    "linear",
    "rms_norm",
    "route",
    "shard_rows",
]

# Imported on first use: a saved kernel's host half reads `limits` without the DSL.
_HOMES = {
    "attention": ("flash_attention",),
    "attention_plan": ("attention_blocks",),
    "dense": ("gated_linear", "linear", "rms_norm"),
    "gemm": ("Gemm", "SplitKGemm"),
    "moe": ("apply_experts", "group_tokens", "route"),
    "parallel": ("all_gather_gemm", "gemm_reduce_scatter", "shard_rows"),
    "shared_expert": ("SharedExpert",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    if name.isidentifier() and importlib.util.find_spec(f"{__name__}.{name}"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
