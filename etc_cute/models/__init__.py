"""Layers and models that are graphs of the built-in tiles."""

import importlib
from typing import Any

__all__ = ["AllGatherGemm", "Decoder", "GemmReduceScatter", "MoELayer", "TokenSpan"]

# Imported on first use: a decoder whose kernel is built already runs without the DSL.
# Two of these are only offered here, and live in higher layers. `__init__.pyi` gives their types.
_HOMES = {
    "Decoder": "serving.decoder",
    "MoELayer": "integrations.pytorch.moe_layer",
    "TokenSpan": "models.decoder.stepper",
    "AllGatherGemm": "models.parallel",
    "GemmReduceScatter": "models.parallel",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"etc_cute.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
