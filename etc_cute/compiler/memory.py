"""Places buffers in the workspace, and events and counters in the state."""

from __future__ import annotations

import functools
import math
import operator
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from etc_cute.compiler.precedence import find_precedence
from etc_cute.compiler.program import Program
from etc_cute.graph.tensors import Kind, Tensor

BUFFER_ALIGNMENT = 256
# Atomics on one 32-byte sector take turns, so each element of a small event gets its own.
SECTOR_BYTES = 32
MAX_SPREAD_ELEMENTS = 1024


@dataclass(frozen=True)
class Placement:
    offset: int
    bytes: int
    # Elements from one index of the last axis to the next.
    spacing: int = 1


@dataclass(frozen=True)
class MemoryPlan:
    placements: Mapping[Tensor, Placement]
    workspace_bytes: int
    # The state is zero at the start of each launch.
    state_bytes: int

    def __str__(self) -> str:
        return "\n".join(f"{p.offset:>12} +{p.bytes:<12} {tensor}" for tensor, p in self.placements.items())


def round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple


def plan_memory(program: Program) -> MemoryPlan:
    placements = _place_buffers(program)
    workspace_bytes = max((place.offset + place.bytes for place in placements.values()), default=0)
    state_bytes = 0
    for tensor in program.tensors:
        if tensor.starts_as_zeros:
            # A rank holds only its own elements of an event that spans ranks.
            itemsize, elements = tensor.dtype.itemsize, max(math.prod(tensor.max_shape[tensor.spans_ranks :]), 1)
            spacing = (
                SECTOR_BYTES // itemsize if elements <= MAX_SPREAD_ELEMENTS and tensor.kind is not Kind.MAILBOX else 1
            )
            placements[tensor] = Placement(state_bytes, elements * spacing * itemsize, spacing)
            state_bytes += round_up(placements[tensor].bytes, SECTOR_BYTES)
    return MemoryPlan(placements, workspace_bytes, state_bytes)


def _place_buffers(program: Program) -> dict[Tensor, Placement]:
    """First fit, in order of first use. Two buffers share bytes only if events order all their uses."""
    users: dict[Tensor, list[int]] = defaultdict(list)
    for number, step in enumerate(program.steps):
        for tensor in step.call.tensors:
            if tensor.kind is Kind.BUFFER:
                users[tensor].append(number)
    # A CTA with no task of a call still reads its index tensors, at a time that no event bounds.
    pinned = {tensor for step in program.steps for tensor in step.call.index_tensors}
    # Nor do this rank's events bound what other ranks do to a buffer.
    pinned |= {tensor for tensor in users if tensor.spans_ranks}
    precedence = find_precedence(program) if len(users.keys() - pinned) > 1 else {}
    before = [precedence.get(step, 0) for step in program.steps]
    # Sets of steps are bits. Buffers in one place count as one, so layers that repeat add no places to look at.
    occupants: dict[Placement, int] = defaultdict(int)
    placed, never = {}, 1 << len(program.steps)
    for tensor, steps in users.items():
        size = tensor.max_elements * tensor.dtype.itemsize
        over = 0 if tensor.spans_ranks else functools.reduce(operator.and_, (before[step] for step in steps))
        offset, unfinished = 0, ~over
        for place in sorted((p for p, uses in occupants.items() if uses & unfinished), key=lambda place: place.offset):
            if offset + size <= place.offset:
                break
            offset = max(offset, round_up(place.offset + place.bytes, BUFFER_ALIGNMENT))
        placed[tensor] = Placement(offset, size)
        occupants[placed[tensor]] |= never if tensor in pinned else sum(1 << step for step in set(steps))
    return placed
