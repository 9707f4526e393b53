"""Weight prefetch, around any scheduler."""

from __future__ import annotations

from etc_cute.device import Outline, Plan, Scheduler, Submitted, Worker
from etc_cute.errors import ArgumentError


class WeightPrefetch(Scheduler):
    """Schedules as ``inner`` does, and starts each task's weights moving before its events have fired.

    They fill the free stages first; then up to ``l2_stages`` more stages' worth go as far as L2. With the
    default, 148 waiting GEMM tasks put up to 37 MiB there.
    """

    prefetch = True

    def __init__(self, inner: Scheduler, l2_stages: int = 8) -> None:
        if not isinstance(inner, Scheduler):
            raise ArgumentError(f"WeightPrefetch wraps an instance of a Scheduler, got {inner!r}")
        if not isinstance(l2_stages, int) or l2_stages < 0:
            raise ArgumentError(f"l2_stages must be an integer of at least 0, got {l2_stages!r}")
        self.inner, self.l2_stages, self.lookahead = inner, l2_stages, inner.lookahead

    def plan(self, outline: Outline) -> Plan:
        return self.inner.plan(outline)

    def run(self, worker: Worker) -> None:
        self.inner.run(worker)

    def finished(self, worker: Worker, task: Submitted) -> None:
        self.inner.finished(worker, task)
