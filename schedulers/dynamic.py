"""Dynamic scheduling: one queue on the GPU, with atomic push and pop.

A task *advances* when it starts (with early push) or finishes (without). A call is *complete* when all its
tasks have advanced. When a call's other producers are complete, the call is *opened*: by whichever CTA
pops the item that says so. From then on, each group of its tasks is pushed by the last producer to feed it.

A popped task still waits for its events, which is what orders its data, so the queue needs only relaxed
atomics. It cannot deadlock: that wait is for tasks that are already in some CTA's hands with their own
events fired, and their notifies come from a warp that never pops.

Every task and every opening is pushed once in a launch, so the queue has room for all and never wraps.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import cutlass
from cutlass import Int32, Int64, cute

from etc_cute.device import (
    WARP_SIZE,
    Outline,
    Plan,
    Scheduler,
    Submitted,
    TaskSet,
    Worker,
    mark,
    select,
    warp_prefix_sum,
)

# In the place of a task: "open this call".
OPEN = -1
NONE = -1
# Whoever opens a call adds to each of its counters what is missing to FULL beyond the arrivals that are due.
# So arrivals may come first and need not know how many there are: the one that reaches FULL is the last.
FULL = 2**30
# Words between hot counters, so that each has a sector to itself.
SPREAD = 8


class Dynamic(Scheduler):
    """Any free CTA takes the next task whose producers have started or, without ``early_push``, finished."""

    # One task loading, one in its epilogue and one being popped. More would hoard work at the tail.
    lookahead = 3

    def __init__(self, early_push: bool = True) -> None:
        self.early_push = bool(early_push)

    def plan(self, outline: Outline) -> Plan:
        return plan_queues(outline, [range(len(outline.calls))])

    def run(self, worker: Worker) -> None:
        self.run_queue(worker, Int32(0))

    @cute.jit
    def run_queue(self, worker: Worker, queue: Int32) -> None:
        """Returns when all the queue's calls are complete."""
        root, roots_end = worker.lookup("first_root", queue) + worker.index, worker.lookup("first_root", queue + 1)
        call, task = Int32(0), Int32(OPEN)
        while call != NONE:
            if root < roots_end:
                call, task = worker.lookup("roots", root), Int32(OPEN)
                root += worker.peers
            else:
                worker.wait_for_room()
                call, task = _pop(worker, queue)
            if call != NONE:
                tasks = worker.enter(call)
                if task == OPEN:
                    _open(worker, call, tasks)
                else:
                    submitted = worker.submit(task)
                    if cutlass.const_expr(self.early_push):
                        _advance(worker, submitted)

    @cute.jit
    def finished(self, worker: Worker, task: Submitted) -> None:
        if cutlass.const_expr(not self.early_push):  # noqa: SIM102
            if worker.lookup("queue_of", task.call) != NONE:
                _advance(worker, task)


def plan_queues(outline: Outline, queues: Sequence[range]) -> Plan:
    """A queue for each run of calls. Producers before a run need no tracking: its tasks simply wait for them."""
    calls = outline.calls
    queue_of, first_group = [NONE] * len(calls), [NONE] * len(calls)
    gates: list[list[int]] = [[] for _ in calls]
    groups = 0
    for number, queue in enumerate(queues):
        for call in queue:
            info, queue_of[call] = calls[call], number
            by_group = info.max_groups > 0 and all(producer in queue for producer in info.group_producers)
            if by_group:
                first_group[call], groups = groups, groups + info.max_groups
            gates[call] = [p for p in (info.other_producers if by_group else info.producers) if p in queue]
    dependents: list[list[int]] = [[] for _ in calls]
    for call, producers in enumerate(gates):
        for producer in producers:
            dependents[producer].append(call)
    roots = [[call for call in queue if not gates[call]] for queue in queues]
    # One spare entry, never written, is where pops past the end look.
    first_entry = _starts([sum(calls[call].max_tasks + 1 for call in queue) + 1 for queue in queues])
    return Plan(
        tables={
            "queue_of": queue_of,
            "queue_calls": [len(queue) for queue in queues],
            "first_entry": first_entry,
            "first_group": first_group,
            "gate_need": [len(producers) for producers in gates],
            "first_dependent": _starts(list(map(len, dependents))),
            "dependents": list(itertools.chain(*dependents)),
            "first_root": _starts(list(map(len, roots))),
            "roots": list(itertools.chain(*roots)),
        },
        state={
            "entries": 2 * first_entry[-1],
            **dict.fromkeys(("head", "tail", "complete"), SPREAD * len(queues)),
            "progress": SPREAD * len(calls),
            "gates": len(calls),
            "groups": groups,
        },
    )


def _starts(lengths: list[int]) -> list[int]:
    return [0, *itertools.accumulate(lengths)]


def _wide(word: cute.Pointer) -> cute.Pointer:
    return cute.make_ptr(Int64, word.toint(), word.memspace, assumed_align=8)


@cute.jit
def _add(takes_part: Any, word: cute.Pointer, amount: Any) -> Any:
    """The value before; 0 in the lanes that take no part."""
    before = type(amount)(0)
    if takes_part:
        before = cute.arch.atomic_add(word, amount, sem="relaxed", scope="gpu")
    return before


def _add_once(worker: Worker, word: cute.Pointer, amount: Int32) -> Int32:
    return cute.arch.shuffle_sync(_add(worker.lane == 0, word, amount), 0)


def _entry(worker: Worker, queue: Int32, position: Int32) -> cute.Pointer:
    return worker.state("entries", 2 * (worker.lookup("first_entry", queue) + position))


def _write(worker: Worker, queue: Int32, position: Int32, call: Int32, task: Int32) -> None:
    """An entry is (call + 1, task + 1) in 64 bits, so that 0 is "not yet pushed"."""
    item = Int64(call + 1) << 32 | Int64(task + 1)
    cute.arch.store(_wide(_entry(worker, queue, position)), item, sem="relaxed", scope="gpu")


def _pop(worker: Worker, queue: Int32) -> tuple[Int32, Int32]:
    """Takes a ticket and waits for that entry, or gives NONE when no more will come."""
    ticket = _add_once(worker, worker.state("head", SPREAD * queue), Int32(1))
    spare = worker.lookup("first_entry", queue + 1) - worker.lookup("first_entry", queue) - 1
    entry, complete = _entry(worker, queue, cutlass.min(ticket, spare)), worker.state("complete", SPREAD * queue)
    # One load watches both: the entry in lane 0, and in the others the count of complete calls.
    address = select(worker.lane == 0, entry.toint(), complete.toint(), Int64)
    watched = cute.make_ptr(Int64, address, entry.memspace, assumed_align=8)
    enough = select(worker.lane == 0, 1, worker.lookup("queue_calls", queue))
    item = cute.arch.shuffle_sync(worker.spin(entry, partial(_poll, watched, enough)), 0)
    return Int32(item >> 32) - 1, Int32(item) - 1


def _poll(watched: cute.Pointer, enough: Int32) -> tuple[Any, Int64]:
    value = cute.arch.load(watched, Int64, sem="relaxed", scope="gpu")
    return cute.arch.vote_any_sync(value >= enough), value


@cute.jit
def _push(worker: Worker, call: Int32, tasks: TaskSet) -> None:
    """Pushes every lane's tasks, with one atomic for them all."""
    queue, through_lane = worker.lookup("queue_of", call), warp_prefix_sum(tasks.count, worker.lane)
    total = cute.arch.shuffle_sync(through_lane, WARP_SIZE - 1)
    if total > 0:
        mark("push", call, total)
        position = _add_once(worker, worker.state("tail", SPREAD * queue), total)
        lanes = cute.arch.vote_ballot_sync(tasks.count > 0)
        while lanes != 0:
            theirs = tasks.of_lane(cute.arch.popc((lanes & -lanes) - 1))
            for number in cutlass.range(worker.lane, theirs.count, WARP_SIZE, unroll=1):
                _write(worker, queue, position + number, call, theirs.task(number))
            position += theirs.count
            lanes &= lanes - 1


@cute.jit
def _add_to_groups(worker: Worker, call: Int32, group: Int32, amount: Int32) -> None:
    counter = worker.state("groups", worker.lookup("first_group", call) + group)
    fires = (_add(group != NONE, counter, amount) + amount == FULL) & (group != NONE)
    if cute.arch.vote_any_sync(fires):
        _push(worker, call, worker.group_tasks(call, select(fires, group, NONE)))


@cute.jit
def _add_to_progress(worker: Worker, call: Int32, amount: Int32) -> None:
    if _add_once(worker, worker.state("progress", SPREAD * call), amount) + amount == FULL:
        queue = worker.lookup("queue_of", call)
        first, stop = worker.lookup("first_dependent", call), worker.lookup("first_dependent", call + 1)
        for position in cutlass.range(first + worker.lane, stop, WARP_SIZE, unroll=1):
            dependent = worker.lookup("dependents", position)
            if _add(True, worker.state("gates", dependent), Int32(1)) + 1 == worker.lookup("gate_need", dependent):
                _write(
                    worker, queue, _add(True, worker.state("tail", SPREAD * queue), Int32(1)), dependent, Int32(OPEN)
                )
        _add(worker.lane == 0, _wide(worker.state("complete", SPREAD * queue)), Int64(1))


@cute.jit
def _open(worker: Worker, call: Int32, tasks: Int32) -> None:
    if worker.lookup("first_group", call) == NONE:
        _push(worker, call, TaskSet(select(worker.lane == 0, tasks, 0)))
    else:
        groups = worker.groups()
        for first in cutlass.range(0, groups, WARP_SIZE, unroll=1):
            group = first + worker.lane
            need = worker.group_need(cutlass.min(group, groups - 1))
            _add_to_groups(worker, call, select(group < groups, group, NONE), FULL - need)
    _add_to_progress(worker, call, FULL - tasks)


@cute.jit
def _advance(worker: Worker, task: Submitted) -> None:
    for feed in cutlass.range(worker.feeds(task), unroll=1):
        consumer, groups = worker.feed(task, feed)
        if worker.lookup("first_group", consumer) != NONE:
            for first in cutlass.range(0, groups, WARP_SIZE, unroll=1):
                _add_to_groups(worker, consumer, worker.fed_group(task, feed, first + worker.lane), Int32(1))
    _add_to_progress(worker, task.call, Int32(1))
