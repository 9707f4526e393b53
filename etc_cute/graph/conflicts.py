"""Pairs of regions that two calls must not touch at the same time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from etc_cute.graph.call import Call
from etc_cute.graph.expr import Load
from etc_cute.graph.regions import are_apart, covers, tensor_of
from etc_cute.graph.tensors import Kind, Tensor


@dataclass(frozen=True)
class Access:
    call: Call
    region: Load
    writes: bool

    @property
    def verb(self) -> str:
        return "writes" if self.writes else "reads"


def accesses(call: Call) -> list[Access]:
    """What a tile does not declare, it is taken to do to the whole of every tensor."""
    everything = tuple(tensor[()] for tensor in call.tensors)
    reads = everything if call.reads is None else call.reads
    writes = everything if call.writes is None else call.writes
    found = [*(Access(call, region, False) for region in reads), *(Access(call, region, True) for region in writes)]
    return [access for access in found if _needs_events(tensor_of(access.region))]


def _needs_events(tensor: Tensor) -> bool:
    return not tensor.read_only and tensor.kind is not Kind.MAILBOX


def find_conflicts(calls: Sequence[Call]) -> Iterator[tuple[Call, list[tuple[Access, Access]]]]:
    """Each call, with the (earlier, own) accesses that may overlap and of which one writes."""
    history: dict[Tensor, list[Access]] = defaultdict(list)
    for call in calls:
        own = accesses(call)
        yield (
            call,
            [
                (earlier, later)
                for later in own
                for earlier in history[tensor_of(later.region)]
                if (earlier.writes or later.writes)
                and not are_apart(earlier.region, earlier.call.grid, later.region, call.grid)
            ],
        )
        for access in own:
            # Whatever comes after this comes after all that it followed, so a buffer's reuse costs no more each time.
            if access.writes and call.derives_edges and covers(access.region, call.grid):
                past = history[tensor_of(access.region)]
                if call.declares_regions:
                    past.clear()
                elif not call.has_edges:
                    # The audit compares only calls with regions, so it still needs those.
                    past[:] = [earlier for earlier in past if earlier.call.declares_regions]
        for access in own:
            history[tensor_of(access.region)].append(access)
