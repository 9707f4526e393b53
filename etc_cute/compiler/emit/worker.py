"""The scheduler warp: turns a scheduler's choices into tasks in the ring, and waits for their events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cutlass
from cutlass import Int32, cute

from etc_cute.abi import NO_CALL
from etc_cute.compiler.emit.edges import emit_waits
from etc_cute.compiler.emit.frame import Frame, Launch
from etc_cute.compiler.emit.segments import Segments, segments_per_lane
from etc_cute.compiler.share import Base, MapOperand, Wiring
from etc_cute.device.layout import Region
from etc_cute.device.ring import NO_BODY, Header, Ring
from etc_cute.device.scheduler import Worker
from etc_cute.device.values import Variable, divide, elected, global_pointer, mark, switch
from etc_cute.device.warp import Warp
from etc_cute.graph.expr import product


def switch_wiring(
    launch: Launch, warp: Warp, call: Int32, wiring: Int32, case: Callable[[Frame, Wiring, int], None]
) -> None:
    shared = launch.blueprint.shared
    cases = [
        (number, partial(case, launch.frame(call, shared.steps_of_wiring(number), warp.lane), each, number))
        for number, each in enumerate(shared.wirings)
    ]
    switch(wiring, cases)


@dataclass(frozen=True)
class KernelWorker(Worker):
    index: Int32
    peers: Int32
    lane: Int32
    calls: int
    _launch: Launch
    _ring: Ring
    _segments: Segments
    # Of the entered call.
    _call: Variable
    _wiring: Variable
    _tasks: Variable

    @staticmethod
    def make(launch: Launch, ring: Ring) -> KernelWorker:
        shared, lane = launch.blueprint.shared, ring.warp.lane
        per_lane = max((segments_per_lane(w.grid.ragged) for w in shared.wirings if w.grid.ragged), default=0)
        return KernelWorker(
            cute.arch.block_idx()[0],
            cute.arch.grid_dim()[0],
            lane,
            len(shared.rows),
            launch,
            ring,
            Segments.make(lane, per_lane),
            Variable.make(NO_CALL),
            Variable.make(),
            Variable.make(),
        )

    def _array(self, base: Base, regions: dict[str, Region], name: str) -> cute.Tensor:
        if name not in regions:
            raise ValueError(f"the plan has no {name!r} there; it has {sorted(regions)}")
        pointer = global_pointer(Int32, self._launch.bases[base] + regions[name].offset, 16)
        return cute.make_tensor(pointer, cute.make_layout(max(regions[name].bytes // 4, 1)))

    def table(self, name: str) -> cute.Tensor:
        return self._array(Base.TABLE, dict(self._launch.blueprint.plan_tables), name)

    def state(self, name: str) -> cute.Tensor:
        return self._array(Base.STATE, dict(self._launch.blueprint.plan_state), name)

    def _switch(self, case: Callable[[Frame, Wiring, int], None]) -> None:
        switch_wiring(self._launch, self._ring.warp, self._call.get(), self._wiring.get(), case)

    def _giving_up_by(self, on_exit: Callable[[], None]) -> Warp:
        warp = self._ring.warp
        return replace(warp, watchdog=replace(warp.watchdog, on_exit=on_exit))

    def stop(self) -> None:
        """Ends the CTA's other roles, once they have finished the tasks that they hold."""
        self._ring.wait_free()
        self._ring.post(Header(NO_BODY))
        self._ring.make_ready(False)

    @cute.jit
    def enter(self, call: Int32 | int) -> Int32:
        if self._call.get() != call:
            self._call.set(call)
            self._wiring.set(self._launch.wiring_of(self._call.get()))
            self._ring.warp.watchdog.begin(call)
            self._switch(self._enter)
        return self._tasks.get()

    def _enter(self, frame: Frame, wiring: Wiring, _: int) -> None:
        for operand in self._launch.blueprint.shared.bodies[wiring.body].maps:
            self._prepare_map(frame, operand)
        emit_waits(frame, self._giving_up_by(self.stop), wiring.links.setup)
        leading = self._segments.read(frame, wiring.grid.ragged) if wiring.grid.ragged else 1
        self._tasks.set(leading * frame.evaluate(product(wiring.grid.dense)))

    @cute.jit
    def _prepare_map(self, frame: Frame, operand: MapOperand) -> None:
        """Here, ahead of the loader, the fence and the descriptor's fetch are off the critical path."""
        tensor_map = frame.tensor_map(operand)
        if elected():
            if frame.is_in_table(operand):
                tensor_map.acquire()
            tensor_map.prefetch_descriptor()

    def submit(self, task: Int32) -> None:
        self._ring.wait_free()
        self._switch(partial(self._post_and_wait, Int32(task)))
        mark("ready")
        self._ring.make_ready(True)
        self._ring.advance()

    def _post_and_wait(self, task: Int32, frame: Frame, wiring: Wiring, number: int) -> None:
        header = self._locate(task, frame, wiring, number)
        self._ring.warp.watchdog.begin(frame.call, header.coord)
        self._ring.post(header)
        at_task = frame.bind(dict(zip(wiring.grid.coords, header.coord, strict=True)))
        cancelling = self._giving_up_by(partial(self._ring.make_ready, False))
        emit_waits(at_task, cancelling, wiring.links.prelude + wiring.links.waits)

    def _locate(self, task: Int32, frame: Frame, wiring: Wiring, number: int) -> Header:
        grid, rest, coord = wiring.grid, task, list[Int32]()
        for axis, size in reversed(list(enumerate(grid.dense))):
            is_outermost = axis == 0 and grid.ragged is None
            rest, position = (0, rest) if is_outermost else divide(rest, cutlass.max(frame.evaluate(size), 1))
            coord.insert(0, position)
        if grid.ragged is None:
            return Header(wiring.body, number, frame.call, task, coord=tuple(coord))
        segment, offset, items = self._segments.locate(grid.ragged, rest)
        return Header(wiring.body, number, frame.call, task, rest, items, (segment, offset, *coord))
