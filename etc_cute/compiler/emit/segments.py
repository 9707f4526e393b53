"""The prefix sum of a ragged axis, held in a warp's registers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cutlass
from cutlass import Int32, cute

from etc_cute.abi import WARP_SIZE
from etc_cute.compiler.emit.frame import Frame
from etc_cute.device.values import Variable, divide, select, warp_prefix_sum
from etc_cute.graph.expr import Element, ceil_div, upper
from etc_cute.graph.tensors import MAX_SEGMENTS, Ragged

# Its segments lie past the end of any tensor.
_NO_LANE = MAX_SEGMENTS + 1


def segments_per_lane(axis: Ragged) -> int:
    return upper(ceil_div(axis.segments, WARP_SIZE))


@dataclass(frozen=True)
class Segments:
    """Each CTA sums the counts for itself, which saves the graph a task and a trip through an event."""

    lane: Int32
    # For this lane's consecutive segments: their items, and the tasks up to and with each.
    items: tuple[Variable, ...]
    ends: tuple[Variable, ...]

    @staticmethod
    def make(lane: Int32, per_lane: int) -> Segments:
        items, ends = (tuple(Variable.make() for _ in range(per_lane)) for _ in range(2))
        return Segments(lane, items, ends)

    @cute.jit
    def read_after(self, wait: Callable[[], None], frame: Frame, axis: Ragged) -> Int32:
        """A first pass reads nothing, so that the code has come from DRAM when the wait ends."""
        tasks = Int32(0)
        for is_real in cutlass.range(2, unroll=1):
            if is_real != 0:
                wait()
            tasks = self.read(frame, axis, select(is_real != 0, self.lane, _NO_LANE))
        return tasks

    def read(self, frame: Frame, axis: Ragged, lane: Int32 | None = None) -> Int32:
        """Reads the axis's tensor, and gives its number of tasks."""
        lane = self.lane if lane is None else lane
        per_lane, segment = segments_per_lane(axis), Element(0)
        running, ends = Int32(0), []
        for number in range(per_lane):
            items = frame.bind({segment: lane * per_lane + number}).evaluate(axis.items(segment))
            self.items[number].set(items)
            running += _tasks_for(axis, items)
            ends.append(running)
        through_lane = warp_prefix_sum(running, self.lane)
        for variable, end in zip(self.ends, ends, strict=False):
            variable.set(through_lane - running + end)
        return cutlass.min(cute.arch.shuffle_sync(through_lane, WARP_SIZE - 1), frame.evaluate(axis.max))

    def locate(self, axis: Ragged, position: Int32) -> tuple[Int32, Int32, Int32]:
        """The segment of the task at ``position``, its offset in the segment, and the segment's items."""
        per_lane = segments_per_lane(axis)
        passed, start = Int32(0), Int32(0)
        for end in self.ends[:per_lane]:
            passed += Int32(end.get() <= position)
            start = select(end.get() <= position, end.get(), start)
        segment = cute.arch.warp_redux_sync(passed, "add")
        offset = position - cute.arch.warp_redux_sync(start, "max")
        return segment, offset, self._pick(self.items[:per_lane], segment)

    def positions(self, axis: Ragged, segment: Int32, tasks: Int32) -> tuple[Int32, Int32]:
        """Where each lane's ``segment`` starts and stops among the axis's ``tasks``."""
        per_lane = segments_per_lane(axis)
        stop, items = self._pick(self.ends[:per_lane], segment), self._pick(self.items[:per_lane], segment)
        return cutlass.min(stop - _tasks_for(axis, items), tasks), cutlass.min(stop, tasks)

    def _pick(self, values: tuple[Variable, ...], segment: Int32) -> Int32:
        owner, number = divide(segment, len(values))
        picked = Int32(0)
        for position, value in enumerate(values):
            picked = select(number == position, cute.arch.shuffle_sync(value.get(), owner), picked)
        return picked


def _tasks_for(axis: Ragged, items: Int32) -> Int32:
    return divide(items + (axis.per - 1), axis.per)[0]
