"""The paper's ablation: the same tiles, with a barrier between calls in the place of their events."""

from __future__ import annotations

import cutlass
from cutlass import Int32, cute

from etc_cute.device import Outline, Plan, Scheduler, Submitted, Worker


class Unfused(Scheduler):
    """Round-robin, but a task starts only when every task of every earlier call has finished."""

    def plan(self, outline: Outline) -> Plan:
        return Plan(state={"finished": 1})

    @cute.jit
    def run(self, worker: Worker) -> None:
        # One count serves all the barriers: no task can finish before those of the earlier calls.
        earlier, task = Int32(0), worker.index
        for call in cutlass.range(worker.calls, unroll=1):
            tasks = worker.enter(call)
            while task < tasks:
                worker.submit(task, barrier=(worker.state("finished"), earlier))
                task += worker.peers
            earlier, task = earlier + tasks, task - tasks

    def finished(self, worker: Worker, task: Submitted) -> None:
        worker.signal(worker.state("finished"))
