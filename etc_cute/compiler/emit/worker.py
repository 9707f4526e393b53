"""The scheduler warp: turns a scheduler's choices into tasks in the ring, and waits for their events."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from cutlass import Int32, Int64, cute

from etc_cute.abi import MAX_COORDS, NO_CALL, REHEARSAL, Stall
from etc_cute.compiler.emit import groups
from etc_cute.compiler.emit.edges import emit_waits
from etc_cute.compiler.emit.frame import Frame, Launch
from etc_cute.compiler.emit.rows import RowCopies, warm_state
from etc_cute.compiler.emit.segments import Segments, segments_per_lane
from etc_cute.compiler.emit.wirings import Case, at_task, switch_wiring
from etc_cute.compiler.share import Base, Wiring
from etc_cute.device import events
from etc_cute.device.mail import Mail
from etc_cute.device.ring import NO_BODY, Header, Ring
from etc_cute.device.scheduler import Plan, Submitted, TaskSet, Worker
from etc_cute.device.values import Variable, branch, elected, global_pointer, select, unflatten
from etc_cute.device.warp import Warp
from etc_cute.graph.expr import product

MAX_COMPILED_IN_TABLE = 16


@dataclass(frozen=True)
class KernelWorker(Worker):
    index: Int32
    peers: Int32
    rank: Int32 | int
    ranks: int
    lane: Int32
    calls: int
    plan: Plan
    _launch: Launch
    _ring: Ring
    # False on the notifier warp.
    _schedules: bool
    _segments: Segments
    # Of the entered call.
    _call: Variable
    _wiring: Variable
    _tasks: Variable
    # In `through_calls`, the wiring of the one call that this view serves.
    _only: int | None = None

    @staticmethod
    def make(launch: Launch, ring: Ring, schedules: bool) -> KernelWorker:
        shared, lane = launch.blueprint.shared, ring.warp.lane
        per_lane = max((segments_per_lane(w.grid.ragged) for w in shared.wirings if w.grid.ragged), default=0)
        return KernelWorker(
            index=cute.arch.block_idx()[0] >> launch.blueprint.ctas - 1,
            peers=cute.arch.grid_dim()[0] >> launch.blueprint.ctas - 1,
            rank=launch.ranks.own,
            ranks=launch.ranks.count,
            lane=lane,
            calls=len(shared.rows),
            plan=launch.blueprint.plan,
            _launch=launch,
            _ring=ring,
            _schedules=schedules,
            _segments=Segments.make(lane, per_lane),
            _call=Variable.make(NO_CALL),
            _wiring=Variable.make(),
            _tasks=Variable.make(),
        )

    def dim(self, name: str) -> Int32:
        return _named({str(dim): value for dim, value in self._launch.dims.items()}, name, "dim")

    def lookup(self, table: str, index: Int32 | int) -> Int32:
        values = _named(self.plan.tables, table, "table")
        if len(values) > MAX_COMPILED_IN_TABLE:
            address = self._launch.bases[Base.TABLE] + self._launch.blueprint.plan_tables[table].offset
            return cute.make_tensor(global_pointer(Int32, address), cute.make_layout(len(values)))[index]
        result = Int32(int(values[0]) if len(values) else 0)
        for position, value in enumerate(values):
            if value != values[0]:
                result = Int32(select(index == position, int(value), result))
        return result

    def state(self, name: str, index: Int32 | int = 0, rank: Int32 | None = None) -> cute.Pointer:
        region = _named(self._launch.blueprint.plan_state, name, "state")
        address = self._launch.bases[Base.STATE] + region.offset + Int64(index) * 4
        return global_pointer(Int32, address if rank is None else self._launch.ranks.address_on(rank, address))

    @property
    def _rows(self) -> RowCopies:
        return RowCopies(self._launch, self._ring)

    def _in_entered(self, case: Case, results: int = 0) -> list[Int32]:
        if not self._schedules:
            raise ValueError("finished() runs on the notifier warp, which can neither enter a call nor submit a task")
        wiring = self._wiring.get() if self._only is None else self._only
        return switch_wiring(self._launch, self.lane, self._call.get(), wiring, case, results, self._rows.of_entered)

    def _in_task(self, task: Submitted, case: Case, results: int) -> list[Int32]:
        return switch_wiring(self._launch, self.lane, task.call, task._wiring, case, results)

    def _giving_up_by(self, on_exit: Callable[[], None]) -> Warp:
        warp = self._ring.warp
        return replace(warp, watchdog=replace(warp.watchdog, on_exit=on_exit))

    @property
    def _between_tasks(self) -> Warp:
        return self._giving_up_by(self.stop) if self._schedules else self._ring.warp

    def stop(self) -> None:
        """Ends the CTA's other roles, once they have finished the tasks that they hold."""
        self._ring.wait_free()
        self._tell_follower(NO_CALL, 0)
        self._ring.post(Header(NO_BODY))
        self._ring.make_ready(False)

    def _tell_follower(self, call: Int32 | int, task: Int32 | int) -> None:
        if self._ring.warp.cta is not None:
            Mail(self._ring).send(call, task)

    @cute.jit
    def follow(self) -> None:
        """In the follower of a pair, in the place of the scheduler."""
        call = Int32(0)
        while call != NO_CALL:
            call, task = Mail(self._ring).receive(self._between_tasks.watchdog)
            if call != NO_CALL:
                self.enter(call)
                self.submit(task)

    def through_calls(self, visit: Callable[[Worker, Int32, Any], Any], carried: Any) -> Any:
        shared = self._launch.blueprint.shared
        if len(shared.wirings) < len(shared.rows):
            return super().through_calls(visit, carried)
        # No code is shared, so this adds none, and the warp goes straight through it.
        for call in shared.scheduled_wirings:
            if [call] == (rehearsed := self._launch.blueprint.rehearsed)[:1]:
                position = self._ring.position
                branch((position.slot | position.phase) == 0, partial(self._rehearse, rehearsed))
            carried = visit(replace(self, _only=call), Int32(call), carried)
        return carried

    def _rehearse(self, calls: list[int]) -> None:
        """For a CTA that has had no task yet, and is about to wait for a ragged grid."""
        for call in calls:
            self._launch.frame(Int32(call), [call], self.lane).prepare_maps(
                self._launch.blueprint.shared.bodies[call].maps
            )
            self._ring.wait_free()
            self._ring.post(Header(call, call, call, REHEARSAL, REHEARSAL, 0, (REHEARSAL,)))
            self._ring.make_ready(True)
            self._ring.advance()

    @cute.jit
    def enter(self, call: Int32 | int) -> Int32:
        if self._call.get() != call:
            self._call.set(call)
            self._wiring.set(self._rows.enter(self._call.get()))
            self._ring.warp.watchdog.begin(call)
            self._tasks.set(self._in_entered(self._enter, 1)[0])
        return self._tasks.get()

    def _enter(self, frame: Frame, wiring: Wiring) -> list[Int32]:
        body = self._launch.blueprint.shared.bodies[wiring.body]
        counts = [wiring.grid.ragged.tensor] if wiring.grid.ragged else []
        warm_state(frame, (*body.args, *counts, *(edge.event for edge in wiring.links.notifies)))
        # Here rather than in the loader, since this warp is usually a task or more ahead of it.
        frame.prepare_maps(body.maps)
        wait = partial(emit_waits, frame, self._between_tasks, wiring.links.setup)
        leading = self._segments.read_after(wait, frame, wiring.grid.ragged) if wiring.grid.ragged else 1
        return [leading * frame.evaluate(product(wiring.grid.dense))]

    def wait_for_room(self) -> None:
        self._ring.wait_free()

    def wait_until_idle(self) -> None:
        self._ring.wait_all_free()

    def submit(self, task: Int32, barrier: tuple[cute.Pointer, Int32] | None = None) -> Submitted:
        self._ring.wait_free()
        self._tell_follower(self._call.get(), task)
        self._rows.post()
        cancelling = self._giving_up_by(partial(self._ring.make_ready, False))

        def post_and_wait(frame: Frame, wiring: Wiring) -> tuple[Int32, ...]:
            header = self._locate(Int32(task), frame, wiring)
            self._ring.warp.watchdog.begin(frame.call, header.coord)
            self._ring.post(header)
            waits = wiring.links.prelude + wiring.links.waits
            if barrier is not None and not any(wait.edge.event.spans_ranks for wait in waits):
                waits = ()
            emit_waits(at_task(frame, wiring, header.coord), cancelling, waits)
            return header.coord

        coord = self._in_entered(post_and_wait, MAX_COORDS)
        if barrier is not None:
            word, count = barrier
            events.wait_for_counts(cancelling, self._launch.bases[Base.STATE], Int64(word.toint()), Int32(count))
        self._ring.warp.watchdog.note("ready")
        self._ring.make_ready(True)
        self._ring.advance()
        return Submitted(self._call.get(), Int32(task), self._wiring.get(), tuple(coord))

    def _locate(self, task: Int32, frame: Frame, wiring: Wiring) -> Header:
        grid = wiring.grid
        sizes = [frame.evaluate(size) for size in grid.dense]
        header = Header(wiring.body, self._wiring.get(), frame.call, task)
        if grid.ragged is None:
            return replace(header, coord=tuple(unflatten(task, sizes)))
        position, *coord = unflatten(task, [frame.evaluate(grid.ragged.max), *sizes])
        segment, offset, items = self._segments.locate(grid.ragged, position)
        return replace(header, position=position, segment_size=items, coord=(segment, offset, *coord))

    def spin(self, word: cute.Pointer, poll: Callable[[], tuple[Any, Any]]) -> Any:
        watchdog = self._between_tasks.watchdog
        where = Int32(Int64(word.toint()) - self._launch.bases[Base.STATE])
        return watchdog.spin(poll, lambda _: watchdog.give_up(Stall.SCHEDULER, where, 0, 0))

    @cute.jit
    def signal(self, word: cute.Pointer) -> None:
        if elected():
            cute.arch.red(word, Int32(1), op="add", dtype=Int32, sem="release", scope="gpu")

    def groups(self) -> Int32:
        def count(frame: Frame, wiring: Wiring) -> list[Int32] | None:
            if wiring.links.groups is None:
                return None
            emit_waits(frame, self._between_tasks, wiring.links.prelude)
            return [groups.count_groups(frame, wiring.links.groups)]

        return self._in_entered(count, 1)[0]

    def group_need(self, group: Int32) -> Int32:
        return self._in_entered(partial(groups.need, group), 1)[0]

    def group_tasks(self, call: Int32, group: Int32) -> TaskSet:
        def tasks(frame: Frame, wiring: Wiring) -> list[Int32] | None:
            if wiring.links.groups:
                # Whoever pushes a range of a ragged grid reads its tensor, and so must acquire it.
                emit_waits(frame, self._between_tasks, wiring.links.setup)
            return groups.tasks(group, frame, wiring)

        return TaskSet(*switch_wiring(self._launch, self.lane, call, self._launch.wiring_of(call), tasks, 4))

    def feeds(self, task: Submitted) -> Int32:
        return self._in_task(task, lambda _, wiring: [len(wiring.links.feeds)], 1)[0]

    def feed(self, task: Submitted, feed: Int32) -> tuple[Int32, Int32]:
        consumer, count = self._in_task(task, partial(groups.feed, task._coord, feed), 2)
        return consumer, count

    def fed_group(self, task: Submitted, feed: Int32, number: Int32) -> Int32:
        return self._in_task(task, partial(groups.fed_group, task._coord, feed, number), 1)[0]


def _named(values: Any, name: str, kind: str) -> Any:
    if name not in values:
        raise ValueError(f"there is no {kind} {name!r}; there are {sorted(values)}")
    return values[name]
