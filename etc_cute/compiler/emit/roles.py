"""The main loop of each role. Each walks the ring at its own pace."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import cutlass
from cutlass import cute

from etc_cute.abi import REHEARSAL
from etc_cute.compiler.emit.at_launch import run_calls_at_launch
from etc_cute.compiler.emit.blame import blaming
from etc_cute.compiler.emit.bodies import BoundTile, run_compute, run_mmas
from etc_cute.compiler.emit.edges import emit_notifies
from etc_cute.compiler.emit.frame import Frame, Launch
from etc_cute.compiler.emit.loads import run_loads, share_loads
from etc_cute.compiler.emit.rows import RowCopies, warm_state
from etc_cute.compiler.emit.wirings import at_task, switch_wiring
from etc_cute.compiler.emit.worker import KernelWorker
from etc_cute.compiler.share import Wiring
from etc_cute.device.accumulator import Accumulators
from etc_cute.device.barriers import Position
from etc_cute.device.pipeline import Openings, StageCursor, StageProducer
from etc_cute.device.ring import Header, Ring
from etc_cute.device.scheduler import Submitted
from etc_cute.device.tile import loads
from etc_cute.device.values import Variable, branch, switch
from etc_cute.device.warp import Warp
from etc_cute.graph.function import DeviceFunction


def _ring(launch: Launch, warp: Warp) -> Ring:
    return Ring.make(warp, posts=launch.blueprint.prefetches)


def _dispatch(
    launch: Launch,
    ring: Ring,
    takes_part: Callable[[DeviceFunction], bool],
    run: Callable[..., None],
    *state: Any,
) -> None:
    """Calls ``run(tile, *state)`` for the task in the ring's slot, if its tile takes part in this role."""
    header = ring.header()

    def case(number: int) -> None:
        run(BoundTile.make(launch, ring.warp, header, number, RowCopies(launch, ring).of_task), *state)

    shared = launch.blueprint.shared
    switch(header.body, [(n, partial(case, n)) for n in shared.scheduled_bodies if takes_part(shared.bodies[n].tile)])


def _call_scheduler(launch: Launch, method: str, *args: Any) -> None:
    blaming(f"the scheduler's {method}()", getattr(launch.blueprint.scheduler, method), *args)


def _always(_: DeviceFunction) -> bool:
    return True


def scheduler_role(launch: Launch, warp: Warp) -> None:
    worker = KernelWorker.make(launch, _ring(launch, warp), schedules=True)
    if launch.ranks.count > 1:
        launch.state.meet(warp, launch.ranks, launch.common_dims, worker.stop)
    branch(warp.leads, partial(_call_scheduler, launch, "run", worker), worker.follow)
    worker.stop()
    warp.sync_all()
    if launch.ranks.count > 1:
        # The CTA has now read all that it will.
        launch.state.give_up_if_abandoned(warp.watchdog, launch.ranks)


@cute.jit
def loader_role(launch: Launch, warp: Warp) -> None:
    ring, producer, openings = _ring(launch, warp), StageProducer.make(warp), Openings.make(warp)
    running = cutlass.Boolean(True)
    while running:
        if cutlass.const_expr(ring.posts):
            ring.wait_posted()
        else:
            ring.wait_ready()
        _dispatch(launch, ring, loads, run_loads, ring, producer, openings, launch.blueprint)
        running = ring.wait_ready()
        if cutlass.const_expr(launch.blueprint.copies_rows):  # noqa: SIM102
            if running:
                RowCopies(launch, ring).warm_events()
        ring.release()
    producer.drain()
    warp.sync_all()


@cute.jit
def further_loader_role(launch: Launch, warp: Warp) -> None:
    ring, cursor, openings = _ring(launch, warp), StageCursor.make(warp), Openings.make(warp)
    while ring.wait_ready():
        _dispatch(launch, ring, loads, share_loads, cursor, openings)
        ring.release()
    warp.sync_all()


def _free_tmem(accumulators: Accumulators) -> None:
    accumulators.warp.sync_all()
    accumulators.free()


@cute.jit
def mma_role(launch: Launch, plain_warp: Warp) -> None:
    leave = partial(_free_tmem, Accumulators.make(plain_warp))
    warp = replace(plain_warp, watchdog=replace(plain_warp.watchdog, on_exit=leave))
    ring, cursor, accumulators = _ring(launch, warp), StageCursor.make(warp), Accumulators.make(warp)
    issues, phases = warp.leads if cutlass.const_expr(warp.cta_group == 2) else True, Variable.make()
    while ring.wait_ready():
        branch(issues, partial(_dispatch, launch, ring, loads, run_mmas, ring, cursor, accumulators, phases))
        ring.release()
    leave()


@cute.jit
def compute_role(launch: Launch, warp: Warp) -> None:
    ring = _ring(launch, warp)
    accumulators = Accumulators.make(warp) if cutlass.const_expr(launch.blueprint.has_stages) else None
    cursor = StageCursor.make(warp) if cutlass.const_expr(launch.blueprint.compute_takes_stages) else None
    phases, meetings = Variable.make(), Position.make(1)
    run_calls_at_launch(launch, warp, meetings)
    while ring.wait_ready():
        _dispatch(launch, ring, _always, run_compute, ring, accumulators, cursor, phases, meetings)
        ring.advance()
    warp.sync_all()


def _notify(ring: Ring, header: Header, frame: Frame, wiring: Wiring) -> None:
    ring.warp.watchdog.begin(header.call, header.coord[: len(wiring.grid.coords)])
    warm_state(frame, (edge.event for edge in wiring.links.notifies))
    ring.wait_done()
    emit_notifies(at_task(frame, wiring, header.coord), wiring.links)


@cute.jit
def notifier_role(launch: Launch, warp: Warp) -> None:
    """A warp of its own, so that neither compute nor a waiting scheduler stands behind the release."""
    if cutlass.const_expr(warp.cta is not None and not launch.blueprint.has_stages):
        # With no MMA warp to do so, it keeps the CTA alive for as long as the other can reach it.
        warp = replace(warp, watchdog=replace(warp.watchdog, on_exit=warp.sync_all))
    ring = _ring(launch, warp)
    worker = KernelWorker.make(launch, ring, schedules=False)
    while ring.wait_ready():
        finish = partial(branch, warp.leads, partial(_finish_task, launch, ring, worker), partial(_finish_half, ring))
        branch(_is_rehearsal(launch, ring), partial(_finish_rehearsal, ring), finish)
    warp.sync_all()


def _is_rehearsal(launch: Launch, ring: Ring) -> Any:
    return bool(launch.blueprint.rehearsed) and ring.header().index == REHEARSAL


def _finish_rehearsal(ring: Ring) -> None:
    ring.wait_done()
    ring.release()


def _finish_task(launch: Launch, ring: Ring, worker: KernelWorker) -> None:
    header, row = ring.header(), RowCopies(launch, ring).of_task
    switch_wiring(launch, ring.warp.lane, header.call, header.wiring, partial(_notify, ring, header), row=row)
    ring.release()
    _call_scheduler(launch, "finished", worker, Submitted(header.call, header.index, header.wiring, header.coord))


def _finish_half(ring: Ring) -> None:
    ring.warp.watchdog.begin(ring.header().call)
    ring.wait_done()
    ring.tell_leader_done()
    ring.release()
