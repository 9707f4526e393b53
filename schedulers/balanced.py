"""Static order with dynamic balance: CTAs claim the tasks whose sizes no plan can know."""

from __future__ import annotations

from cutlass import Int32, cute

from etc_cute.device import Outline, Plan, Scheduler, Worker, select


class Balanced(Scheduler):
    """Deals round-robin, but past the first wave of a data-dependent call, a CTA with room claims the next task.

    A claim is one atomic, and nothing is pushed. CTAs go through the calls in order and leave one only when all its
    tasks have an owner, so the earliest unfinished call waits for none, as under `Static`.
    """

    # One task loading, one in its epilogue and one being claimed. More would hoard work at the tail.
    lookahead = 3

    def plan(self, outline: Outline) -> Plan:
        return Plan({"claims": [int(call.data_dependent) for call in outline.calls]}, {"claimed": len(outline.calls)})

    def run(self, worker: Worker) -> None:
        worker.through_calls(_take_share, worker.index)


@cute.jit
def _take_share(worker: Worker, call: Int32, turn: Int32) -> Int32:
    # Before `enter` waits, since by then the table could be behind a burst of weights.
    may_claim = worker.lookup("claims", call) != 0
    tasks, task = worker.enter(call), turn
    claims = may_claim & (tasks > worker.peers)
    while task < tasks:
        worker.submit(task)
        if claims:
            worker.wait_for_room()
            task = _claim(worker, call)
        task += worker.peers
    return select(claims, turn, task - tasks)


@cute.jit
def _claim(worker: Worker, call: Int32) -> Int32:
    before = Int32(0)
    if worker.lane == 0:
        before = cute.arch.atomic_add(worker.state("claimed", call), Int32(1), sem="relaxed", scope="gpu")
    return cute.arch.shuffle_sync(before, 0)
