"""Gets a model's kernel: from memory, from the disk cache, or from the compiler. Only the last imports the DSL."""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable, Hashable
from dataclasses import fields, is_dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from etc_cute.compiler.artifact import Artifact
from etc_cute.compiler.cache import cached
from etc_cute.errors import ArgumentError

if TYPE_CHECKING:
    from etc_cute.device import Scheduler
    from etc_cute.graph import Graph

_log = logging.getLogger(__name__)


class Named(NamedTuple):
    """A built-in scheduler with other settings, in a form that needs no DSL."""

    name: str
    l2_stages: int = 8
    # As in `schedulers.Dynamic`, the only one that has it.
    reserve: float = 0.0


def compile_model(
    scheduler: Scheduler | Named | str, arch: str, trace: bool | int, make_graph: Callable[..., Graph], *settings: Any
) -> Artifact:
    """Of ``make_graph(*settings)``. The settings must be hashable, and show their whole value in their repr."""
    if not isinstance(trace, int):
        raise ArgumentError(f"trace must be True, False or a number of stamps, got {trace!r}")
    get = _remembered if isinstance(scheduler, Hashable) and not is_users_code(settings) else _compile
    return get(scheduler, arch, trace, make_graph, *settings)


def is_users_code(setting: Any) -> bool:
    """Whether it is or holds a function that is not ours, whose effect shows only in the traced IR."""
    if callable(setting) and not type(setting).__module__.startswith("etc_cute."):
        return True
    if is_dataclass(setting):
        return any(is_users_code(getattr(setting, each.name)) for each in fields(setting))
    return isinstance(setting, tuple) and any(map(is_users_code, setting))


@functools.lru_cache(maxsize=64, typed=True)
def _remembered(scheduler: Any, arch: str, trace: int, make_graph: Callable[..., Graph], *settings: Any) -> Artifact:
    build = functools.partial(_compile, scheduler, arch, trace, make_graph, *settings)
    if not isinstance(scheduler, Named | str):
        # An instance may be a user's, whose code shows only in the traced IR.
        return build()
    description = repr((scheduler, arch, trace, make_graph.__module__, make_graph.__qualname__, settings))
    return cached(description, build)


def _compile(scheduler: Any, arch: str, trace: int, make_graph: Callable[..., Graph], *settings: Any) -> Artifact:
    _log.info("Compiling a kernel for %s ...", arch)
    from etc_cute import api, schedulers

    if isinstance(scheduler, Named):
        named: Any = schedulers.resolve(scheduler.name)
        inner = schedulers.Dynamic(reserve=scheduler.reserve) if scheduler.reserve else named.inner
        scheduler = schedulers.WeightPrefetch(inner, scheduler.l2_stages)
    return api.compile(make_graph(*settings), scheduler, arch=arch, trace=trace)._artifact
