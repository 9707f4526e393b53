"""Event Tensor megakernels in CuTe DSL."""

import importlib
from typing import TYPE_CHECKING, Any

from etc_cute import moved
from etc_cute.errors import (
    ArgumentError,
    ArtifactError,
    CompileError,
    DeadlineError,
    DeviceError,
    Error,
    GraphError,
    ModelError,
)

if TYPE_CHECKING:
    from etc_cute.api import compile
    from etc_cute.checkpoints.layers import read_experts, read_weight
    from etc_cute.device import Tile
    from etc_cute.graph import Graph, QuantizedWeight, ceil_div, maximum, minimum, ragged, span
    from etc_cute.integrations.experts import fused_experts
    from etc_cute.integrations.pytorch.torch_op import TorchOp
    from etc_cute.integrations.transformers_experts import register_experts
    from etc_cute.ops.activations import Activation
    from etc_cute.ops.routers import SigmoidRouter, SoftmaxRouter
    from etc_cute.runtime.closing import close_group
    from etc_cute.runtime.groups import simulate_ranks
    from etc_cute.runtime.kernel import Kernel, load
    from etc_cute.runtime.status import synchronize

__all__ = [
    "Activation",
    "ArgumentError",
    "ArtifactError",
    "CompileError",
    "DeadlineError",
    "DeviceError",
    "Error",
    "Graph",
    "GraphError",
    "Kernel",
    "ModelError",
    "QuantizedWeight",
    "SigmoidRouter",
    "SoftmaxRouter",
    "Tile",
    "TorchOp",
    "ceil_div",
    "close_group",
    "compile",
    "fused_experts",
    "load",
    "maximum",
    "minimum",
    "ragged",
    "read_experts",
    "read_weight",
    "register_experts",
    "simulate_ranks",
    "span",
    "synchronize",
]

# Imported on first use: torch and the DSL take seconds, and a saved kernel runs without the DSL.
_HOMES = {
    "api": ("compile",),
    "checkpoints.layers": ("read_experts", "read_weight"),
    "device": ("Tile",),
    "graph": ("Graph", "QuantizedWeight", "ceil_div", "maximum", "minimum", "ragged", "span"),
    "integrations.experts": ("fused_experts",),
    "integrations.pytorch.torch_op": ("TorchOp",),
    "integrations.transformers_experts": ("register_experts",),
    "ops.activations": ("Activation",),
    "ops.routers": ("SigmoidRouter", "SoftmaxRouter"),
    "runtime.closing": ("close_group",),
    "runtime.groups": ("simulate_ranks",),
    "runtime.kernel": ("Kernel", "load"),
    "runtime.status": ("synchronize",),
}
_SUBPACKAGES = ("device", "models", "ops", "schedulers", "sim")

moved.install()


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_SUBPACKAGES})
