"""What the checker keeps for a launch and for each CTA."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from etc_cute.sim.check.accesses import CTA, GPU, REACH, Access
from etc_cute.sim.check.clocks import Clock, Components, join, union
from etc_cute.sim.check.history import GlobalHistory, History
from etc_cute.sim.check.ordering import Flag, Thread
from etc_cute.sim.check.proxies import Fence
from etc_cute.sim.check.unwritten import GlobalShadows, Shadow
from etc_cute.sim.errors import Fault
from etc_cute.sim.lanes import FULL, Array
from etc_cute.sim.tensor_memory import COLUMNS, LANES

if TYPE_CHECKING:
    from etc_cute.sim.cta import Cta
    from etc_cute.sim.machine import Machine
    from etc_cute.sim.warp import Warp

# TMEM's history counts units of this many lanes of one column.
TMEM_UNIT = 16
UNITS_PER_COLUMN = LANES // TMEM_UNIT


class Checker:
    def __init__(self, machine: Machine, host_maps: set[int]) -> None:
        memory, code = machine.memory, machine.program.instructions
        self.components = Components()
        self.memory = GlobalHistory(History(lambda at: machine.report.address(memory, at)), memory.regions)
        self.shadows = GlobalShadows(memory)
        self.flags: dict[int, Flag] = {}
        self.host_maps = host_maps  # the addresses of the tensor maps that the host wrote
        self.serial = 0
        self.last_sc_fence: Clock | None = None
        self.uses_tensor_fences = any(i.name.startswith("tcgen05.fence") for i in code)
        # These order execution without ordering memory, which clocks cannot show.
        self.has_unordered_phases = any(
            i.name == "cp.async.mbarrier.arrive" or (i.ordering == "relaxed" and i.name.endswith(("arrive", "wait")))
            for i in code
        )
        # Without such an instruction, a release to the whole GPU need not be kept for its own CTA as well.
        self.acquires_within_cta = any(REACH[i.scope] == CTA and not i.name.startswith("mbarrier") for i in code)


class CtaChecks:
    def __init__(self, checker: Checker, cta: Cta) -> None:
        self.checker = checker
        self._cta = cta
        self.shared = History(lambda at: cta.machine.report.address(cta.shared, at))
        self.shadow = Shadow(0, cta.shared.end, unwritten=True)
        self.tmem = History(_name_tmem)
        self.flags: dict[int, Flag] = {}
        self.last_sc_fence: Clock | None = None
        self.barrier_clocks: dict[int, Clock] = {}
        self.mbarrier_span = cta.shared.end, 0  # of all that it has initialised
        self.map_fences: dict[int, dict[tuple[Thread, int], Fence]] = {}  # by the map's address, then by lane
        self.maps_acquired: dict[tuple[Thread, int], int] = {}  # the lanes known to come after a map's fence
        self.in_flight: dict[object, Access] = {}  # the last of each sequence of asynchronous accesses

    @cached_property
    def tmem_unwritten(self) -> Array:
        return np.ones((COLUMNS, LANES), bool)

    def sc_fence(self, thread: Thread, reach: int) -> None:
        """fence.sc operations have one order, which here is the order in which they ran."""
        lanes = thread.warp.active
        thread.acquire(lanes, self.last_sc_fence)
        if reach == GPU:
            thread.acquire(lanes, self.checker.last_sc_fence)
        self.last_sc_fence = thread.tick().publish(lanes)
        if reach == GPU:
            self.checker.last_sc_fence = self.last_sc_fence

    def release_barrier(self, number: int, waiters: list[Warp]) -> None:
        clock = self.barrier_clocks.pop(number)
        for warp in waiters:
            warp.checks.thread.views = ((FULL, clock),)

    def exit(self) -> None:
        """Some thread must have seen the end of everything that uses the CTA's memories."""
        known = self.checker.components.zero
        for warp in self._cta.warps:
            thread = warp.checks.thread
            known = join(known, union((*thread.views, *(thread.tensor_views or ())), FULL))
        for access in self.in_flight.values():
            over, own = access.known(known, access.timeline.now())
            if access.lanes & ~(over | own):
                fault = Fault("protocol", "the CTA exited, and no thread had waited for this to finish")
                raise self._cta.machine.report.finding(fault, access.timeline.warp, access.site, access.marks)


def _name_tmem(unit: int) -> str:
    column, lane = unit // UNITS_PER_COLUMN, unit % UNITS_PER_COLUMN * TMEM_UNIT
    return f"TMEM column {column}, lanes {lane}-{lane + TMEM_UNIT - 1}"
