"""`etc.compile`: above the schedulers, so that it can take one by name."""

from __future__ import annotations

from etc_cute import schedulers
from etc_cute.compiler.artifact import DEFAULT_ARCH
from etc_cute.compiler.build import build
from etc_cute.device import Scheduler
from etc_cute.errors import ArgumentError
from etc_cute.graph.graph import Graph
from etc_cute.runtime.kernel import Kernel


def compile(graph: Graph, scheduler: Scheduler | str = "static", *, arch: str = DEFAULT_ARCH) -> Kernel:
    """Makes one persistent kernel of ``graph``, for all the values of its dims. Needs no GPU."""
    if not isinstance(graph, Graph):
        raise ArgumentError(f"compile takes an etc.Graph, not {type(graph).__name__}")
    return Kernel(build(graph, schedulers.resolve(scheduler), arch))
