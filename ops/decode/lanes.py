"""Work among a few lanes of a warp, while the others may be elsewhere."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cutlass import Int32, Int64, cute

from etc_cute.device import WARP_SIZE

LINE_BYTES = 128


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


def prefetch(tensor: cute.Tensor, coord: Any, elements: int) -> None:
    """Starts ``elements`` from ``coord`` on into L2, where a later load need not queue behind the weights."""
    first = Int64((tensor.iterator + cute.crd2idx(coord, tensor.layout)).toint())
    for offset in range(0, elements * tensor.element_type.width // 8, LINE_BYTES):
        cute.arch.inline_ptx("prefetch.global.L2 [{$r0}];", read_only_args=[first + offset])
