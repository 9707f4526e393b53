"""The code of waits and notifies. A warp takes an edge's elements 32 at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import cutlass
from cutlass import Int32, Int64, cute

from etc_cute.abi import WARP_SIZE
from etc_cute.compiler.emit.frame import Frame
from etc_cute.compiler.program import Links, Wait
from etc_cute.compiler.share import Base
from etc_cute.device import events
from etc_cute.device.values import divide, elected, select
from etc_cute.device.warp import Warp
from etc_cute.graph.edges import Edge
from etc_cute.graph.expr import Element

# Gets each lane's index into the event, and whether the lane has an element of its own.
Visitor = Callable[[list[Int32], cutlass.Boolean], None]


def for_each_element(frame: Frame, edge: Edge, visit: Visitor) -> None:
    """Calls ``visit`` with the warp converged. Lanes past the end repeat the last element."""
    if edge.spans:
        _visit_spans(frame, edge, visit)
    else:
        visit([Int32(frame.evaluate(part)) for part in edge.index], elected())


@cute.jit
def _visit_spans(frame: Frame, edge: Edge, visit: Visitor) -> None:
    lengths = [frame.evaluate(span.length) for span in edge.spans]
    total = Int32(cute.size(tuple(lengths)))
    for first in cutlass.range(0, total, WARP_SIZE, unroll=1):
        number = first + frame.lane
        visit(_index_of(frame, edge, lengths, cutlass.min(number, total - 1)), number < total)


def _index_of(frame: Frame, edge: Edge, lengths: Sequence[Int32], number: Int32) -> list[Int32]:
    values = {}
    for position, span in reversed(list(enumerate(edge.spans))):
        number, offset = divide(number, lengths[position]) if position else (0, number)
        values[span] = frame.evaluate(span.start) + offset
    return [Int32(frame.bind(values).evaluate(part)) for part in edge.index]


def _address(frame: Frame, edge: Edge, index: Sequence[Int32], inside: cutlass.Boolean) -> Int64:
    offset = sum((position * stride for position, stride in zip(index, edge.event.strides, strict=True)), Int32(0))
    return frame.address(edge.event.column) + Int64(select(inside, offset, 0) * 4)


def at_element(frame: Frame, index: Sequence[Int32]) -> Frame:
    return frame.bind({Element(axis): position for axis, position in enumerate(index)})


def emit_waits(frame: Frame, warp: Warp, waits: Sequence[Wait]) -> None:
    for wait in waits:
        for_each_element(frame, wait.edge, partial(_wait_for, frame, warp, wait))


def _wait_for(frame: Frame, warp: Warp, wait: Wait, index: list[Int32], _: cutlass.Boolean) -> None:
    # An index that data has put outside the event, such as -1 for padding, waits for nothing.
    inside = frame.contains(wait.edge.event, index)
    count = select(inside, at_element(frame, index).evaluate(wait.count), 0)
    events.wait_for_counts(warp, frame.launch.bases[Base.STATE], _address(frame, wait.edge, index, inside), count)


def emit_notifies(frame: Frame, links: Links) -> None:
    for edge in links.tallies:
        for_each_element(frame, edge, partial(_increment, frame, edge))
    if links.tallies:
        # The release below must cover the counts that other lanes took.
        cute.arch.sync_warp()
    if links.notifies:
        events.release_writes()
    for edge in links.notifies:
        for_each_element(frame, edge, partial(_increment, frame, edge))


@cute.jit
def _increment(frame: Frame, edge: Edge, index: list[Int32], own: cutlass.Boolean) -> None:
    if own & frame.contains(edge.event, index):
        events.increment(_address(frame, edge, index, True))
