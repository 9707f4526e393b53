"""Deadlines: a warp that waits too long records what for, and leaves the kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import cutlass
from cutlass import Int32, Int64, cute
from cutlass.experimental import primitives

from etc_cute.abi import MAX_COORDS, NO_CALL, TRAPS, Stall
from etc_cute.device.stamps import Stamps
from etc_cute.device.values import Variable, branch, elected, mark, select

# A spin on global memory reads the clock once in this many polls.
POLLS_PER_CLOCK_READ = 64
# By hand and with no branch, since every wait has a copy between the instructions that do run. The host may look
# while the kernel still runs, and must have the report before a trap ends the context.
_REPORT = f"""{{
    .reg .pred one, traps;
    .reg .b64 bit;
    elect.sync _|one, -1;
    @one st.global.v4.b32 [{{$r0}}], {{{{$r3}}, {{$r4}}, {{$r5}}, {{$r6}}}};
    @one st.global.v4.b32 [{{$r0}}+16], {{{{$r7}}, {{$r8}}, {{$r9}}, {{$r10}}}};
    @one st.global.v2.b32 [{{$r0}}+32], {{{{$r11}}, {{$r12}}}};
    @one st.release.sys.global.b32 [{{$r1}}], 1;
    and.b64 bit, {{$r2}}, {TRAPS};
    setp.ne.and.b64 traps, bit, 0, one;
    @traps fence.acq_rel.sys;
    @traps trap;
}}"""


@dataclass(frozen=True)
class Watchdog:
    status: Int64
    record: Int64
    deadline_ns: Int64
    # The call and coordinates of the warp's task.
    task: tuple[Variable, ...]
    stamps: Stamps | None
    # What the warp owes its CTA before it exits.
    on_exit: Callable[[], None] | None = None
    # In one lane, before anything else: tells the other ranks that their launches are void too.
    warn_ranks: Callable[[], None] | None = None

    @staticmethod
    def make(status: Int64, record: Int64, deadline_ns: Int64, stamps: Stamps | None) -> Watchdog:
        task = (Variable.make(NO_CALL), *(Variable.make() for _ in range(MAX_COORDS)))
        return Watchdog(status, record, deadline_ns, task, stamps)

    def begin(self, call: Int32 | int, coord: Sequence[Int32] = ()) -> None:
        """Names the task that reports will blame. Before its coordinates are known, they are -1."""
        values = (call, *coord, *[-1] * (MAX_COORDS - len(coord)))
        for variable, value in zip(self.task, values, strict=True):
            variable.set(value)
        self.note("task", *values)

    def note(self, name: str, *values: Int32 | int) -> None:
        """A moment in the task, for timelines."""
        mark(name, *values)
        if self.stamps is not None:
            self.stamps.write(name, [variable.get() for variable in self.task])

    def give_up(self, kind: Stall, where: Int32, value: Int32, expected: Int32) -> None:
        self.report(kind, where, value, expected)
        if self.on_exit is not None:
            self.on_exit()
        primitives.exit()

    def report(self, kind: Stall, where: Int32, value: Int32, expected: Int32) -> None:
        if self.warn_ranks is not None:
            branch(elected(), self.warn_ranks)
        fields = [Int32(int(kind)), where, value, expected, *[variable.get() for variable in self.task]]
        cute.arch.inline_ptx(_REPORT, read_only_args=[self.record, self.status, self.deadline_ns, *map(Int32, fields)])

    @cute.jit
    def spin(self, poll: Callable[[], tuple[Any, Any]], report: Callable[[Any], None]) -> Any:
        """Repeats ``poll() -> (done, value)`` until done, or until the deadline calls ``report(value)``.

        ``done`` must be the same in all lanes.
        """
        done, value = poll()
        polls, start = Int32(0), Int64(0)
        while not done:
            polls += 1
            if polls & (POLLS_PER_CLOCK_READ - 1) == 0:
                start, is_late = self._read_clock(polls, start)
                if is_late:
                    report(value)
            done, value = poll()
        return value

    @cute.jit
    def spin_or_report(self, poll: Callable[[], cutlass.Boolean], report: Callable[[], None]) -> None:
        """As `spin`, for a ``report`` that returns and a ``poll`` whose code is too long to have twice."""
        done, polls, start = cutlass.Boolean(False), Int32(0), Int64(0)
        while not done:
            done, polls = poll(), polls + 1
            if ~done & (polls & (POLLS_PER_CLOCK_READ - 1) == 0):
                start, done = self._read_clock(polls, start)
                if done:
                    report()

    def _read_clock(self, polls: Int32, start: Int64) -> tuple[Int64, cutlass.Boolean]:
        """The time of the first reading, and whether the deadline has passed since."""
        now = cute.arch.globaltimer()
        start = select(polls == POLLS_PER_CLOCK_READ, now, start, Int64)
        return start, cute.arch.vote_any_sync(now - start > self.deadline_ns)
