"""A task's warps, and teams of a few lanes that work together while the others may be elsewhere."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cutlass import Int32, cute

from etc_cute.device import WARP_SIZE, Task

WARPS = Task.threads // WARP_SIZE


@dataclass(frozen=True)
class Team:
    """The ``size`` neighbouring lanes that ``lane`` is among; a power of two below 32."""

    lane: Int32
    size: int

    def exchange(self, value: Any, distance: int) -> Any:
        members = Int32((1 << self.size) - 1) << (self.lane & (WARP_SIZE - self.size))
        return cute.arch.shuffle_sync_bfly(value, distance, mask=members)

    def reduce(self, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
        for bit in range(self.size.bit_length() - 1):
            value = combine(value, self.exchange(value, 1 << bit))
        return value
