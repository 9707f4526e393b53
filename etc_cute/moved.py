"""Keeps the imports and pickles of released programs working after a module has moved or been split."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each released module that is gone, and the modules that hold its names now. All are within etc_cute.
MOVED: dict[str, tuple[str, ...]] = {
    # The MoE layer and the PyTorch adapters.
    "models.experts": ("integrations.experts",),
    "models.library": ("integrations.pytorch.library",),
    "models.moe": ("integrations.pytorch.moe_layer",),
    "models.moe_ops": ("integrations.pytorch.moe_ops",),
    "models.torch_op": ("integrations.pytorch.torch_op",),
    "models.transformers_experts": ("integrations.transformers_experts",),
    # The decoder.
    "ops.decode.lanes": ("ops.lanes",),
    "models.decoder.checkpoint": ("checkpoints.checkpoint",),
    "models.decoder.config": ("checkpoints.config",),
    "models.decoder.files": ("checkpoints.files",),
    "models.decoder.rope": ("checkpoints.rope",),
    "models.decoder.settings": ("checkpoints.settings",),
    "models.decoder.sharding": ("checkpoints.sharding",),
    "models.decoder.weights": ("checkpoints.weights",),
    "models.decoder.engine": ("serving.engine",),
    "models.decoder.request": ("serving.request",),
    "models.decoder.sampling": ("serving.sampling",),
    "models.decoder.model": ("serving.decoder",),
    # The simulator.
    **{f"sim.{name}": (f"sim.ptx.{name}",) for name in ("decode", "flow", "parse", "program")},
    **{
        f"sim.{name}": (f"sim.machine.{name}",)
        for name in (
            *("arguments", "barriers", "counters", "cta", "events", "floats", "groups", "memory", "report"),
            *("schedule", "special", "spin", "tensor_core", "tensor_map", "tensor_memory", "transfers", "warp"),
        )
    },
    "sim.cluster": ("sim.machine.cta",),
    "sim.streams": ("sim.node.streams",),
}


def names_from(module: str, *homes: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for ``module`` that finds the names which it has lost to ``homes``."""

    def find(name: str) -> Any:
        if not name.startswith("__"):
            for home in homes:
                if name in (names := vars(importlib.import_module(f"etc_cute.{home}"))):
                    return names[name]
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class _Finder:
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        if package != "etc_cute" or rest not in MOVED:
            return None
        return ModuleSpec(name, self, is_package=any(old.startswith(f"{rest}.") for old in MOVED))  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        homes = MOVED[module.__name__.partition(".")[2]]
        if len(homes) == 1:
            # The very same module, so that a patch through the old name takes effect.
            sys.modules[module.__name__] = importlib.import_module(f"etc_cute.{homes[0]}")
        else:
            vars(module)["__getattr__"] = names_from(module.__name__, *homes)


def install() -> None:
    sys.meta_path.append(_Finder())
