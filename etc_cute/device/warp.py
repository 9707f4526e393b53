"""What every warp of a CTA knows about itself."""

from __future__ import annotations

from dataclasses import dataclass

from cutlass import Int32, cute

from etc_cute.abi import COMPUTE_THREADS
from etc_cute.device.barriers import Barriers
from etc_cute.device.layout import SharedLayout
from etc_cute.device.watchdog import Watchdog

CTA_BARRIER, COMPUTE_BARRIER = 0, 1


@dataclass(frozen=True)
class Warp:
    shared_base: Int32
    layout: SharedLayout
    thread: Int32
    index: Int32
    lane: Int32
    watchdog: Watchdog

    def address(self, region: str) -> Int32:
        return self.shared_base + self.layout[region].offset

    def barriers(self, region: str) -> Barriers:
        return Barriers(self.shared_base, self.layout[region])

    def wait(self, region: str, index: Int32, phase: Int32) -> None:
        self.barriers(region).wait(index, phase, self.watchdog)

    def arrive(self, region: str, index: Int32) -> None:
        self.barriers(region).arrive(index)


def sync_cta() -> None:
    """Not aligned: each role arrives from its own code, and a warp that has exited counts as arrived."""
    cute.arch.barrier(barrier_id=CTA_BARRIER, aligned=False)


def sync_compute() -> None:
    cute.arch.barrier(barrier_id=COMPUTE_BARRIER, number_of_threads=COMPUTE_THREADS, aligned=False)
