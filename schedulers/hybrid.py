"""Hybrid scheduling: chosen calls are dynamic and the rest static, in one kernel."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from cutlass import Int32, cute

from etc_cute.device import Outline, Plan, Worker
from etc_cute.errors import ArgumentError
from etc_cute.schedulers.dynamic import NONE, Dynamic, plan_queues
from etc_cute.schedulers.static import deal


class Hybrid(Dynamic):
    """``dynamic`` names calls; by default they are those whose grid depends on data.

    Each run of dynamic calls has a queue of its own, which a CTA serves when it comes to that run. Every CTA
    goes through the runs in the same order, so a task never waits for one that is stuck behind it.
    """

    def __init__(self, dynamic: Iterable[str] | None = None, early_push: bool = True) -> None:
        super().__init__(early_push)
        self.dynamic = None if dynamic is None else frozenset([dynamic] if isinstance(dynamic, str) else dynamic)

    def plan(self, outline: Outline) -> Plan:
        names = [call.name for call in outline.calls]
        if unknown := sorted((self.dynamic or frozenset()) - set(names)):
            raise ArgumentError(f"the graph has no call named {unknown[0]!r}; it has {', '.join(names)}")
        chosen = [call.data_dependent if self.dynamic is None else call.name in self.dynamic for call in outline.calls]
        runs = [list(run) for dynamic, run in itertools.groupby(range(len(chosen)), chosen.__getitem__) if dynamic]
        return plan_queues(outline, [range(run[0], run[-1] + 1) for run in runs])

    @cute.jit
    def run(self, worker: Worker) -> None:
        call, turn = Int32(0), worker.index
        while call < worker.calls:
            queue = worker.lookup("queue_of", call)
            if queue == NONE:
                turn = deal(worker, 0, worker.enter(call), turn)
                call += 1
            else:
                self.run_queue(worker, queue)
                call += worker.lookup("queue_calls", queue)
