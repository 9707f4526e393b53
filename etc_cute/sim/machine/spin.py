"""Spinning warps: putting them to sleep, and telling a deadlock from a loop that will end by itself.

Sleep is only a guess that a loop cannot end until memory changes. When nothing else can run, each sleeper is
probed: it runs on until it does something visible or shows that it is stuck.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Protocol

from etc_cute.sim.lanes import Value
from etc_cute.sim.machine.actor import Actor
from etc_cute.sim.machine.divergence import SPINNING, Lanes
from etc_cute.sim.machine.memory import Pattern, Space
from etc_cute.sim.machine.report import Reporter
from etc_cute.sim.ptx.decode import Instruction

REPEATS_BEFORE_SLEEP = 2
BRIEF_PROBE = 16  # polls: enough for the usual wrong guess, a short loop that reads one flag again
TIMED_PROBE = 1 << 11  # polls that a loop which reads the clock gets to end by its own count
LONG_PROBE = 1 << 18  # the same for any other loop whose registers keep changing
MAX_WATCHED = 1024  # a loop over more addresses than this is a scan, not a spin


class Watched(Protocol):
    """Something that a warp can poll."""

    def state(self) -> Hashable: ...

    def add_sleeper(self, warp: Actor) -> None: ...

    def describe(self, report: Reporter) -> str: ...


@dataclass(frozen=True, slots=True)
class Words:
    """The memory that one load polls."""

    space: Space
    base: int
    pattern: Pattern

    def state(self) -> bytes:
        return self.space.read_bytes(self.base, self.pattern).tobytes()

    def add_sleeper(self, warp: Actor) -> None:
        for offset in self.pattern.distinct:
            self.space.sleepers.setdefault(self.base + offset, {})[warp] = None

    def describe(self, report: Reporter) -> str:
        rows = self.space.read_bytes(self.base, self.pattern)
        values = {
            self.base + offset: int.from_bytes(row.tobytes(), "little", signed=True)
            for offset, row in zip(self.pattern.offsets.tolist(), rows, strict=True)
        }
        name = report.address
        return "a change in " + "; ".join(f"{name(self.space, a)}, which is {v}" for a, v in values.items())


@dataclass(slots=True)
class Probe:
    """What one warp has done since it was woken with nothing else to run."""

    brief: bool
    stuck_sites: set[Instruction]  # where another warp has already had the benefit of the doubt
    polls: int = 0
    clock_reads: int = 0
    registers: tuple[Instruction, list[Value]] | None = None


class Spin:
    """What a warp has polled since it last did anything visible."""

    def __init__(self, warp: Lanes) -> None:
        self.warp = warp
        self.effects = 0
        self.news = 0  # counts polls that saw something new
        self.seen: dict[tuple[Instruction, Watched], tuple[Hashable, int, int]] = {}  # state, news, repeats
        self.probe: Probe | None = None
        self.asleep = False

    def poll(self, site: Instruction, watched: Watched, *, suspends: bool = False) -> bool:
        """A gate. With `suspends`, the instruction itself may wait, so there is no need to see it repeat."""
        warp = self.warp
        self.asleep = False
        if self.effects != warp.effects or len(self.seen) > MAX_WATCHED:
            self.effects, self.probe = warp.effects, None
            self.seen.clear()
        # The hardware's wait has a short limit, so a peek must not hold up the work that follows it.
        if suspends and not site.peeks and self.probe is None:
            watched.add_sleeper(warp)
            return self._sleep(watched)
        state = watched.state()
        before, news, repeats = self.seen.get((site, watched), (None, 0, 0))
        self.news += before != state
        repeats = repeats + 1 if news == self.news else 0
        self.seen[site, watched] = state, self.news, repeats
        if repeats < REPEATS_BEFORE_SLEEP:
            return True
        if self.probe is not None:
            if not self._is_stuck(site, self.probe):
                return True
            if not self.probe.brief and any(path.held is None for path in warp.parked):
                # The lanes that this path waits for may be in its own warp.
                warp.held, warp.split = SPINNING, True
                return False
        stale = [key for key, (state, _, _) in self.seen.items() if key[1].state() != state]
        for key in stale:
            del self.seen[key]
        if stale:
            # The loop's other loads must let it come round to those words.
            self.news += 1
            return True
        for _, other in self.seen:
            other.add_sleeper(warp)
        return self._sleep(watched)

    def _sleep(self, watched: Watched) -> bool:
        self.asleep = True
        return self.warp.sleep(watched)

    def _is_stuck(self, site: Instruction, probe: Probe) -> bool:
        probe.polls += 1
        if probe.brief:
            return probe.polls >= BRIEF_PROBE
        if probe.clock_reads:
            # The first reading may only start the deadline.
            stuck = probe.clock_reads >= 2 and (probe.polls >= TIMED_PROBE or site in probe.stuck_sites)
        else:
            stuck = self._repeats_exactly(site, probe)
            if stuck:
                return True
            stuck = probe.polls >= TIMED_PROBE and site in probe.stuck_sites
        if stuck or probe.polls >= LONG_PROBE:
            probe.stuck_sites.add(site)
            return True
        return False

    def _repeats_exactly(self, site: Instruction, probe: Probe) -> bool:
        if probe.polls > BRIEF_PROBE or (probe.registers and probe.registers[0] is not site):
            return False
        r, program = self.warp.regs, self.warp.machine.program
        values = [r[slot] if type(r[slot]) is int else r[slot].tobytes() for slot in program.blocks[site].live]
        before, probe.registers = probe.registers, (site, values)
        return before == probe.registers and not program.local_bytes

    def read_clock(self) -> None:
        if self.probe is not None:
            self.probe.clock_reads += 1
