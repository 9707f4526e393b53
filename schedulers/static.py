"""Static scheduling: every CTA knows its tasks without asking anyone."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Mapping, Sequence

import cutlass
import numpy as np
from cutlass import Int32, cute

from etc_cute.device import B200_SMS, Outline, Plan, Scheduler, Worker
from etc_cute.errors import ArgumentError

POLICIES = ("round_robin", "cost")
MAX_SAMPLED_SHAPES = 64


@cute.jit
def deal(worker: Worker, first: Int32 | int, stop: Int32, turn: Int32) -> Int32:
    """Submits this CTA's share of the entered call's tasks from ``first`` to ``stop``.

    ``turn`` is how many tasks go to others before one comes here; returns the same for the next call.
    """
    task = first + turn
    while task < stop:
        worker.submit(task)
        task += worker.peers
    return task - stop


class Static(Scheduler):
    """Each CTA runs a fixed queue, call by call. The earliest unfinished call waits for none, so none deadlocks.

    ``round_robin`` deals the tasks of all calls in turn. Its queues are strided runs, so they need no table
    and fit every shape and SM count exactly.

    ``cost`` gives each task to the least loaded of ``sms`` queues, at sampled shapes: the powers of two, or
    ``samples[dim]``. A launch takes the queues of the next larger sample and skips the tasks that it lacks.
    Tasks that no queue has, such as those of a data-dependent grid, are dealt round-robin.
    """

    def __init__(
        self, policy: str = "round_robin", *, samples: Mapping[str, Sequence[int]] | None = None, sms: int = B200_SMS
    ) -> None:
        if policy not in POLICIES:
            raise ArgumentError(f"the policy must be {' or '.join(POLICIES)}, got {policy!r}")
        if not isinstance(sms, int) or sms < 1:
            raise ArgumentError(f"sms must be a positive integer, got {sms!r}")
        self.policy, self.samples, self.sms = policy, dict(samples or {}), sms

    def plan(self, outline: Outline) -> Plan:
        if self.policy == "round_robin":
            return Plan()
        samples = self._choose_samples(outline)
        queues: list[np.ndarray] = []
        planned = []
        for shape in itertools.product(*samples.values()):
            loads = [(0.0, queue) for queue in range(self.sms)]
            for call in outline.calls:
                owners = _balance(call.costs(dict(zip(samples, shape, strict=True))), loads)
                ends = np.cumsum(np.bincount(owners, minlength=self.sms))
                queues += np.split(np.argsort(owners, kind="stable"), ends[:-1])
                planned.append(len(owners))
        starts = np.cumsum([0, *map(len, queues)])
        return Plan({"planned": planned, "starts": starts, "tasks": np.concatenate(queues)}, constants=samples)

    def _choose_samples(self, outline: Outline) -> dict[str, list[int]]:
        for name, values in self.samples.items():
            if name not in outline.dims or any(value not in outline.dims[name] for value in values):
                raise ArgumentError(f"the samples {name}={list(values)} are not values of a dim of the graph")
        each = max(math.floor(MAX_SAMPLED_SHAPES ** (1 / max(len(outline.dims), 1))), 1)
        chosen = {}
        for name, values in outline.dims.items():
            powers = [2**power for power in range(values[-1].bit_length()) if values[0] <= 2**power < values[-1]]
            thinned = powers[:: -math.ceil((len(powers) + 1) / each)][: each - 1]
            chosen[name] = sorted({*self.samples.get(name, thinned), values[-1]})
        return chosen

    def run(self, worker: Worker) -> None:
        worker.through_calls(self._take_share, worker.index)

    def _take_share(self, worker: Worker, call: Int32, turn: Int32) -> Int32:
        tasks = worker.enter(call)
        planned = cutlass.min(self._run_queues(worker, call, tasks), tasks) if self.policy == "cost" else 0
        return deal(worker, planned, tasks, turn)

    @cute.jit
    def _run_queues(self, worker: Worker, call: Int32, tasks: Int32) -> Int32:
        """Gives how many tasks the queues hold. With fewer SMs than planned for, a CTA takes several queues."""
        row = _next_larger_sample(worker) * worker.calls + call
        for queue in cutlass.range(row * self.sms + worker.index, (row + 1) * self.sms, worker.peers, unroll=1):
            for entry in cutlass.range(worker.lookup("starts", queue), worker.lookup("starts", queue + 1), unroll=1):
                task = worker.lookup("tasks", entry)
                if task < tasks:
                    worker.submit(task)
        return worker.lookup("planned", row)


def _next_larger_sample(worker: Worker) -> Int32:
    sample = Int32(0)
    for name, values in worker.plan.constants.items():
        sample = sample * len(values) + sum(Int32(worker.dim(name) > value) for value in values)
    return sample


def _balance(costs: np.ndarray, loads: list[tuple[float, int]]) -> np.ndarray:
    """Each task's queue, dearest task first. ``loads`` is a heap of (cost so far, queue), and is updated."""
    owners = np.empty(len(costs), np.int64)
    for task in np.argsort(-costs, kind="stable").tolist():
        load, owners[task] = loads[0]
        heapq.heapreplace(loads, (load + float(costs[task]), loads[0][1]))
    return owners
