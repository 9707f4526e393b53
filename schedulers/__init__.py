"""Schedulers: which CTA runs which task, and when. Any of them runs any graph."""

from collections.abc import Callable

from etc_cute.device import Scheduler
from etc_cute.errors import ArgumentError
from etc_cute.schedulers.balanced import Balanced
from etc_cute.schedulers.dynamic import Dynamic
from etc_cute.schedulers.hybrid import Hybrid
from etc_cute.schedulers.prefetch import WeightPrefetch
from etc_cute.schedulers.static import Static
from etc_cute.schedulers.unfused import Unfused

__all__ = ["Balanced", "Dynamic", "Hybrid", "Static", "Unfused", "WeightPrefetch", "resolve"]

_BY_NAME: dict[str, Callable[[], Scheduler]] = {
    "balanced": Balanced,
    "static": Static,
    "dynamic": Dynamic,
    "hybrid": Hybrid,
    "unfused": Unfused,
}


def resolve(scheduler: Scheduler | str) -> Scheduler:
    """A scheduler as it is; for a name, that scheduler with weight prefetch."""
    if isinstance(scheduler, Scheduler):
        return scheduler
    if not isinstance(scheduler, str) or scheduler not in _BY_NAME:
        raise ArgumentError(f"the scheduler must be a Scheduler or one of {', '.join(_BY_NAME)}; got {scheduler!r}")
    return WeightPrefetch(_BY_NAME[scheduler]())
