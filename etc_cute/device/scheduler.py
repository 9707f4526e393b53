"""What a scheduler's author programs against."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from cutlass import Int32, cute


@dataclass(frozen=True)
class CallInfo:
    """One call, as a scheduler plans for it. Calls are numbered so that producers come first."""

    name: str
    max_tasks: int


@dataclass(frozen=True)
class Plan:
    """The memory that a scheduler's device half needs, by name."""

    # Constant int32 tables.
    tables: Mapping[str, Sequence[int]] = field(default_factory=dict)
    # Lengths of int32 arrays that are zero at the start of each launch.
    state: Mapping[str, int] = field(default_factory=dict)


class Worker(ABC):
    """One CTA, as its scheduler sees it. All 32 lanes must call each method together."""

    # This CTA's number, and how many there are.
    index: Int32
    peers: Int32
    lane: Int32
    calls: int

    @abstractmethod
    def table(self, name: str) -> cute.Tensor:
        """A table of the plan."""

    @abstractmethod
    def state(self, name: str) -> cute.Tensor:
        """An array of the plan."""

    @abstractmethod
    def enter(self, call: Int32 | int) -> Int32:
        """Turns to a call and gives its number of tasks. If that is data, waits until it is written."""

    @abstractmethod
    def submit(self, task: Int32) -> None:
        """Hands a task of the entered call to this CTA, and returns once the task's events have fired.

        Each task must be submitted once, by any CTA, and only if its producers' turn does not depend on it.
        """


class Scheduler(ABC):
    """Decides which CTA runs which task, and when: ``plan`` on the host, ``run`` on the device."""

    # Tasks that a CTA may hold at once, so that each role can be at a different one.
    lookahead = 4
    # Whether a task's weights start to load before its events have fired.
    prefetch = False

    def plan(self, calls: Sequence[CallInfo]) -> Plan:
        return Plan()

    @abstractmethod
    def run(self, worker: Worker) -> None:
        """A ``@cute.jit`` method that each CTA's scheduler warp runs once in a launch."""
