"""Static order with dynamic balance: CTAs claim the tasks whose sizes no plan can know."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import cutlass
from cutlass import Int32, cute

from etc_cute.device import CallInfo, Outline, Plan, Scheduler, Worker, select

# Bits of a call's entry in the plan.
CLAIMS, OPENS_FIRST_ROUND, OPENS_LATER_ROUND = 1, 2, 4
# In a shorter round, a CTA would have to load its next weights while it is the one that all the others wait for.
LEAST_CALLS_PER_ROUND = 4


class Balanced(Scheduler):
    """Deals round-robin, but past the first wave of a data-dependent call, a CTA with room claims the next task.

    Where a chain of calls repeats, as a model's layers do, each round starts on the same CTA. So an SM gets the
    tasks whose code it has fetched already.

    A claim is one atomic, and nothing is pushed. CTAs go through the calls in order and leave one only when all its
    tasks have an owner, so the earliest unfinished call waits for none, as under `Static`.
    """

    # One task loading, one in its epilogue and one being claimed. More would hoard work at the tail.
    lookahead = 3

    def plan(self, outline: Outline) -> Plan:
        flags, rounds = [CLAIMS * call.data_dependent for call in outline.calls], find_rounds(outline.calls)
        for call in rounds:
            flags[call] |= OPENS_FIRST_ROUND if call == rounds[0] else OPENS_LATER_ROUND
        return Plan({"flags": flags}, {"claimed": len(outline.calls)}, constants=bool(rounds))

    def run(self, worker: Worker) -> None:
        opening_turn = cute.make_rmem_tensor(1, Int32)
        opening_turn[0] = worker.index
        worker.through_calls(partial(_take_share, opening_turn), worker.index)


def find_rounds(calls: Sequence[CallInfo]) -> list[int]:
    """The call that opens each round, if there are several. All run one code, and each depends on the one before."""
    first = min((call.repeats for call in calls if call.repeats is not None), default=None)
    if first is None:
        return []
    rounds, dependents = [first], {first}
    for number, call in enumerate(calls):
        if call.producers & dependents:
            dependents.add(number)
            if call.repeats == first and number - rounds[-1] >= LEAST_CALLS_PER_ROUND:
                rounds.append(number)
                dependents = {number}
    return rounds if len(rounds) > 1 else []


@cute.jit
def _take_share(opening_turn: cute.Tensor, worker: Worker, call: Int32, turn: Int32) -> Int32:
    # Before `enter` waits, since by then the table could be behind a burst of weights.
    flags = worker.lookup("flags", call)
    tasks = worker.enter(call)
    if cutlass.const_expr(worker.plan.constants):
        opening_turn[0] = select(flags & OPENS_FIRST_ROUND != 0, turn, opening_turn[0])
        turn = select(flags & OPENS_LATER_ROUND != 0, opening_turn[0], turn)
    claims, task = (flags & CLAIMS != 0) & (tasks > worker.peers), turn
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
