"""Weight prefetch, around any scheduler."""

from __future__ import annotations

from collections.abc import Sequence

from etc_cute.device import CallInfo, Plan, Scheduler, Worker


class WeightPrefetch(Scheduler):
    """Schedules as ``inner`` does, and starts each task's weight loads before its events have fired."""

    prefetch = True

    def __init__(self, inner: Scheduler) -> None:
        self.inner = inner
        self.lookahead = inner.lookahead

    def plan(self, calls: Sequence[CallInfo]) -> Plan:
        return self.inner.plan(calls)

    def run(self, worker: Worker) -> None:
        self.inner.run(worker)
