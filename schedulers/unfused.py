"""The paper's ablation: the same tiles, with a barrier between calls in the place of their events."""

from __future__ import annotations

from cutlass import Int32, cute

from etc_cute.device import Outline, Plan, Scheduler, Submitted, Worker


class Unfused(Scheduler):
    """Round-robin, but a task starts only when every task of every earlier call has finished."""

    def plan(self, outline: Outline) -> Plan:
        return Plan(state={"finished": 1})

    def run(self, worker: Worker) -> None:
        worker.through_calls(_take_share, (Int32(0), worker.index))

    def finished(self, worker: Worker, task: Submitted) -> None:
        worker.signal(worker.state("finished"))


@cute.jit
def _take_share(worker: Worker, call: Int32, carried: tuple[Int32, Int32]) -> tuple[Int32, Int32]:
    # One count serves all the barriers: no task can finish before those of the earlier calls.
    earlier, task = carried
    tasks = worker.enter(call)
    while task < tasks:
        worker.submit(task, barrier=(worker.state("finished"), earlier))
        task += worker.peers
    return earlier + tasks, task - tasks
