"""The ring through which the scheduler warp hands tasks to the other roles.

A slot is *posted* when its task is known, *ready* when the task's events have fired, *done* when
compute has finished it, and *free* when no role needs the slot any more.
"""

from __future__ import annotations

from dataclasses import dataclass

import cutlass
from cutlass import Int32, cute

from etc_cute.abi import MAX_COORDS
from etc_cute.device.barriers import Position
from etc_cute.device.layout import BARRIER_BYTES, TASK_WORDS
from etc_cute.device.pair import arrive_at_leader
from etc_cute.device.values import elected, select, shared_pointer
from etc_cute.device.warp import Warp

NO_BODY = -1
# Outside the header's vectors, because the loader may be reading those while this word is written.
RUN_WORD = TASK_WORDS - 1


@dataclass(frozen=True)
class Header:
    body: Int32 | int
    wiring: Int32 | int = 0
    call: Int32 | int = 0
    index: Int32 | int = 0
    position: Int32 | int = 0
    segment_size: Int32 | int = 0
    coord: tuple[Int32 | int, ...] = ()

    def words(self) -> list[Int32 | int]:
        named = [self.body, self.wiring, self.call, self.index, self.position, self.segment_size]
        return [*named, *self.coord, *[0] * (MAX_COORDS - len(self.coord))]

    @staticmethod
    def from_words(words: cute.Tensor) -> Header:
        values = [words[number] for number in range(len(Header(0).words()))]
        return Header(*values[:-MAX_COORDS], coord=tuple(values[-MAX_COORDS:]))  # type: ignore[misc]


@dataclass(frozen=True)
class Ring:
    """One role's view of the ring."""

    warp: Warp
    position: Position
    # Only a loader that prefetches looks at a task before it is ready.
    posts: bool

    @staticmethod
    def make(warp: Warp, posts: bool) -> Ring:
        return Ring(warp, Position.make(warp.layout["task ready"].bytes // BARRIER_BYTES), posts)

    @staticmethod
    def init(warp: Warp, releasing_roles: int) -> None:
        for name in ("task posted", "task ready"):
            warp.barriers(name).init(warp.lane, 1)
        # The leader of a pair hears from the follower too.
        warp.barriers("task done").init(warp.lane, 1 if warp.cta is None else 2 - warp.cta)
        warp.barriers("task free").init(warp.lane, releasing_roles)

    def _words(self) -> cute.Tensor:
        address = self.warp.address("task ring") + self.position.slot * (TASK_WORDS * 4)
        return cute.make_tensor(shared_pointer(Int32, address, 16), cute.make_layout(TASK_WORDS))

    def _wait(self, barrier: str) -> None:
        self.warp.wait(barrier, self.position.slot, self.position.phase)

    def advance(self) -> None:
        self.position.advance()

    def wait_free(self) -> None:
        self.warp.wait("task free", self.position.slot, self.position.previous_phase)

    def wait_all_free(self) -> None:
        """Slots come free in order, so it takes only the latest."""
        wraps = self.position.slot == 0
        latest = select(wraps, self.position.slots, self.position.slot) - 1
        self.warp.wait("task free", latest, self.position.phase ^ Int32(wraps))

    @cute.jit
    def post(self, header: Header) -> None:
        words, values = self._words(), header.words()
        if elected():
            for number in cutlass.range_constexpr(len(values)):
                words[number] = Int32(values[number])
            if cutlass.const_expr(self.posts):
                self.warp.arrive("task posted", self.position.slot)

    @cute.jit
    def make_ready(self, run: bool) -> None:
        """With ``run`` false, tells the other roles to stop instead."""
        words = self._words()
        # Passes on what the other lanes acquired.
        cute.arch.sync_warp()
        if elected():
            words[RUN_WORD] = Int32(int(run))
            self.warp.arrive("task ready", self.position.slot)

    def wait_posted(self) -> None:
        self._wait("task posted")

    def is_ready(self) -> cutlass.Boolean:
        return self.warp.barriers("task ready").has_completed(self.position.slot, self.position.phase)

    def wait_ready(self) -> cutlass.Boolean:
        """Whether there is a task to run."""
        self._wait("task ready")
        return self._words()[RUN_WORD] != 0

    def header(self) -> Header:
        return Header.from_words(self._words())

    def signal_done(self) -> None:
        self.warp.arrive("task done", self.position.slot)

    def wait_done(self) -> None:
        self._wait("task done")

    @cute.jit
    def tell_leader_done(self) -> None:
        """In the follower. Passes its writes on, for the leader's notifies to release."""
        if elected():
            arrive_at_leader(self.warp.barriers("task done").address(self.position.slot), "release")

    @cute.jit
    def release(self) -> None:
        # Every lane has read the header before the scheduler may overwrite it.
        cute.arch.sync_warp()
        if elected():
            self.warp.arrive("task free", self.position.slot)
        self.advance()
