"""Static scheduling: every CTA knows its tasks without asking anyone."""

from __future__ import annotations

import cutlass
from cutlass import cute

from etc_cute.device import Scheduler, Worker


class Static(Scheduler):
    """Deals the tasks of all calls, in order, round-robin to the CTAs.

    A CTA's queue is one strided run for each call, so it needs no table, fits every shape exactly,
    and carries on evenly past a grid whose extent is data. It cannot deadlock: the first unfinished
    task in that order waits for none, and is at the head of its CTA's queue.
    """

    @cute.jit
    def run(self, worker: Worker) -> None:
        task = worker.index
        for call in cutlass.range(worker.calls, unroll=1):
            tasks = worker.enter(call)
            while task < tasks:
                worker.submit(task)
                task += worker.peers
            task -= tasks
