"""Schedulers: which CTA runs which task, and when. Any of them runs any graph."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from etc_cute.errors import ArgumentError

if TYPE_CHECKING:
    from etc_cute.device import Scheduler
    from etc_cute.schedulers.balanced import Balanced
    from etc_cute.schedulers.dynamic import Dynamic
    from etc_cute.schedulers.hybrid import Hybrid
    from etc_cute.schedulers.prefetch import WeightPrefetch
    from etc_cute.schedulers.static import Static
    from etc_cute.schedulers.unfused import Unfused

__all__ = ["Balanced", "Dynamic", "Hybrid", "Static", "Unfused", "WeightPrefetch", "check", "resolve"]

_NAMES = ("balanced", "static", "dynamic", "hybrid", "unfused")
# Imported on first use: a kernel that is in the cache needs only a scheduler's name, and no DSL.
_HOMES = {"WeightPrefetch": "prefetch", **{name.title(): name for name in _NAMES}}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _HOMES.values():
        return importlib.import_module(f"{__name__}.{name}")
    if name == "Scheduler":
        return importlib.import_module("etc_cute.device").Scheduler
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def check(scheduler: Scheduler | str) -> None:
    if not (scheduler in _NAMES if isinstance(scheduler, str) else isinstance(scheduler, __getattr__("Scheduler"))):
        raise ArgumentError(f"the scheduler must be a Scheduler or one of {', '.join(_NAMES)}; got {scheduler!r}")


def resolve(scheduler: Scheduler | str) -> Scheduler:
    """A scheduler as it is; for a name, that scheduler with weight prefetch."""
    check(scheduler)
    return __getattr__("WeightPrefetch")(__getattr__(scheduler.title())()) if isinstance(scheduler, str) else scheduler
