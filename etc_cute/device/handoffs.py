"""Signals between the MMA warp and the compute warps within a task, as flash attention needs for each block of keys."""

from __future__ import annotations

from dataclasses import dataclass

import cutlass
from cutlass import Int32, cute

from etc_cute.abi import COMPUTE_WARPS
from etc_cute.device import pair
from etc_cute.device.accumulator import commit_mmas, fence_after_sync, fence_before_sync, wait_for_tmem_copies
from etc_cute.device.layout import TO_COMPUTE, TO_MMA
from etc_cute.device.values import Variable, elected
from etc_cute.device.warp import Warp

# What a warp's arrival counts for. Any number of groups, up to four, can share that evenly.
_SHARES = 12


@dataclass(frozen=True)
class Handoff:
    """One channel between the MMA warp and a group of four compute warps, or all groups. It works in both directions.

    Each ``send`` must be received, in the same task and before the next one in its direction.
    """

    _warp: Warp
    _index: Int32 | int
    _in_compute: bool
    # Bit i is the parity of the phase that this side will next wait for on channel i.
    _phases: Variable
    _groups: int = 1

    @staticmethod
    def init(warp: Warp) -> None:
        warp.barriers(TO_COMPUTE).init(warp.lane, 1)
        warp.barriers(TO_MMA).init(warp.lane, COMPUTE_WARPS * (2 if warp.cta_group == 2 else _SHARES))

    @cute.jit
    def send(self, shared_memory: bool = True) -> None:
        """From the MMA warp, once its MMAs so far are done; from compute, with its TMEM and shared-memory accesses.

        ``shared_memory=False`` saves a fence, where the MMAs need nothing that compute has written there since.
        """
        if cutlass.const_expr(self._in_compute):
            wait_for_tmem_copies()
            if cutlass.const_expr(shared_memory):
                cute.arch.fence_proxy("async.shared", space="cta")
            fence_before_sync()
            cute.arch.sync_warp()
            if elected():
                if cutlass.const_expr(self._warp.cta_group == 2):
                    pair.arrive_at_leader(self._warp.barriers(TO_MMA).address(self._index), "release")
                else:
                    barrier = self._warp.barriers(TO_MMA).pointer(self._index)
                    cute.arch.mbarrier_arrive(barrier, arrive_count=_SHARES // self._groups)
        elif elected():
            commit_mmas(self._warp, self._warp.barriers(TO_COMPUTE).pointer(self._index))

    def receive(self) -> None:
        """Waits for the other side's next ``send``."""
        phases = self._phases.get()
        self._warp.wait(TO_COMPUTE if self._in_compute else TO_MMA, self._index, (phases >> self._index) & 1)
        self._phases.set(phases ^ (Int32(1) << self._index))
        fence_after_sync()
