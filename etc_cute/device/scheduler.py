"""What a scheduler's author programs against."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cutlass
import numpy as np
from cutlass import Int32, cute

from etc_cute.device.values import divide


@dataclass(frozen=True)
class CallInfo:
    """One call, as a scheduler plans for it.

    Where an edge allows it, the call's tasks are split into *groups* by the element that they wait for.
    A group depends on particular tasks of ``group_producers``, and perhaps on all of ``other_producers``.
    """

    name: str
    max_tasks: int
    # Whether data decides how many tasks there are.
    data_dependent: bool
    max_groups: int
    group_producers: frozenset[int]
    other_producers: frozenset[int]
    # Given the dims by name, each task's cost in bytes moved. Empty if `data_dependent`.
    costs: Callable[[Mapping[str, int]], np.ndarray]
    # If so, group `g` belongs to rank `g % ranks`, and its producers on every rank feed it.
    groups_span_ranks: bool = False
    # Whether some of its `other_producers` count on every rank; and whether other ranks wait for it.
    waits_for_ranks: bool = False
    notifies_ranks: bool = False
    # The earliest call that runs the same code, if that is another one.
    repeats: int | None = None

    @property
    def producers(self) -> frozenset[int]:
        return self.group_producers | self.other_producers


@dataclass(frozen=True)
class Outline:
    """A graph, as a scheduler plans for it. Calls are numbered so that producers come first."""

    calls: tuple[CallInfo, ...]
    dims: Mapping[str, range]


@dataclass(frozen=True)
class Plan:
    """What a scheduler's host half hands to its device half."""

    # Constant int32 tables, by name.
    tables: Mapping[str, Sequence[int] | np.ndarray] = field(default_factory=dict)
    # Lengths of int32 arrays that are zero at the start of each launch.
    state: Mapping[str, int] = field(default_factory=dict)
    # Anything that the device half needs while it is compiled.
    constants: Any = None


@dataclass(frozen=True)
class Submitted:
    """A task that a CTA has taken. ``index`` counts through its call's grid in row-major order."""

    call: Int32
    index: Int32
    _wiring: Int32
    _coord: tuple[Int32, ...]


@dataclass(frozen=True)
class TaskSet:
    """``count`` tasks of one call: runs of ``length``, ``stride`` apart, from ``first`` on."""

    count: Int32
    first: Int32 | int = 0
    length: Int32 | int = 1
    stride: Int32 | int = 1

    def task(self, number: Int32) -> Int32:
        run, offset = divide(number, self.length)
        return self.first + run * self.stride + offset

    def of_lane(self, lane: Int32) -> TaskSet:
        values = (self.count, self.first, self.length, self.stride)
        return TaskSet(*(cute.arch.shuffle_sync(Int32(value), lane) for value in values))


class Worker(ABC):
    """One CTA, as its scheduler sees it. All 32 lanes must call each method together.

    Calls and tasks must be the same in every lane; groups and indices may differ.
    """

    # This CTA's number, and how many there are. In a kernel with pairs, a pair counts as one.
    index: Int32
    peers: Int32
    # This GPU's number, and how many run the graph.
    rank: Int32 | int
    ranks: int
    lane: Int32
    calls: int
    plan: Plan

    @abstractmethod
    def dim(self, name: str) -> Int32:
        """A dim's value in this launch."""

    @abstractmethod
    def lookup(self, table: str, index: Int32 | int) -> Int32:
        """An entry of one of the plan's tables. A short table is compiled in, and costs no load."""

    @abstractmethod
    def state(self, name: str, index: Int32 | int = 0, rank: Int32 | None = None) -> cute.Pointer:
        """The address of a word in one of the plan's arrays, here or on ``rank``. Each array is aligned to 32 bytes."""

    @cute.jit
    def through_calls(self, visit: Callable[[Worker, Int32, Any], Any], carried: Any) -> Any:
        """``carried = visit(worker, call, carried)`` for the calls in order. ``visit`` may enter only its own call.

        Where it can, it unrolls, which takes much less code from DRAM than a loop that finds each call's.
        """
        for call in cutlass.range(self.calls, unroll=1):
            carried = visit(self, call, carried)
        return carried

    @abstractmethod
    def enter(self, call: Int32 | int) -> Int32:
        """Turns to a call and gives its number of tasks. If that is data, waits until it is written."""

    @abstractmethod
    def wait_for_room(self) -> None:
        """Waits until the CTA holds fewer than ``lookahead`` tasks. ``submit`` does this too."""

    @abstractmethod
    def wait_until_idle(self) -> None:
        """Waits until the CTA has finished all the tasks that it holds."""

    @abstractmethod
    def submit(self, task: Int32, barrier: tuple[cute.Pointer, Int32] | None = None) -> Submitted:
        """Hands a task of the entered call to this CTA, and returns once the task's events have fired.

        Each task must be submitted once, by any CTA, and not ahead of a producer that this CTA is to run.
        With ``barrier``, it waits instead for that word of the state to reach that count, and for other ranks.
        """

    @abstractmethod
    def spin(self, word: cute.Pointer, poll: Callable[[], tuple[Any, Any]]) -> Any:
        """Repeats ``poll() -> (done, value)``, under the kernel's deadline, and gives the last value.

        ``done`` must be the same in all lanes. If time runs out, the report names ``word`` of the state.
        """

    @abstractmethod
    def signal(self, word: cute.Pointer) -> None:
        """In ``finished``: adds one to a word of the state, and releases the task's writes with it."""

    @abstractmethod
    def groups(self) -> Int32:
        """How many groups the entered call has. Waits for any data that their needs depend on."""

    @abstractmethod
    def group_need(self, group: Int32) -> Int32:
        """After ``groups``: how many times producers feed a group of the entered call."""

    @abstractmethod
    def group_tasks(self, call: Int32, group: Int32) -> TaskSet:
        """The tasks of a group; none for -1."""

    @abstractmethod
    def feeds(self, task: Submitted) -> Int32:
        """How many of the task's edges feed the groups of other calls."""

    @abstractmethod
    def feed(self, task: Submitted, feed: Int32) -> tuple[Int32, Int32]:
        """The call that one such edge feeds, and how many groups of it."""

    @abstractmethod
    def fed_group(self, task: Submitted, feed: Int32, number: Int32) -> Int32:
        """One of those groups, or -1 if ``number`` names none."""


class Scheduler(ABC):
    """Decides which CTA runs which task, and when: ``plan`` on the host, the rest on the device."""

    # Tasks that a CTA may hold at once, so that each role can be at a different one.
    lookahead = 4
    # Whether a task's weights start into free stages before its events have fired, and how many
    # stages' worth go on into L2 once those are full.
    prefetch = False
    l2_stages = 0

    def plan(self, outline: Outline) -> Plan:
        return Plan()

    @abstractmethod
    def run(self, worker: Worker) -> None:
        """A ``@cute.jit`` method that each CTA's scheduler warp runs once in a launch."""

    def finished(self, worker: Worker, task: Submitted) -> None:  # noqa: B027
        """Runs on the notifier warp after each task's notifies. It may neither enter nor submit."""
