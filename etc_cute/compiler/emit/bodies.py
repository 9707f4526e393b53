"""A tile's methods, wrapped in the protocol of each role."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cutlass
from cutlass import cute

from etc_cute.abi import COMPUTE_WARPS, WARP_SIZE
from etc_cute.compiler.emit.blame import blaming
from etc_cute.compiler.emit.edges import EventArgument
from etc_cute.compiler.emit.frame import Frame, Launch
from etc_cute.compiler.emit.habits import vetted
from etc_cute.compiler.share import Base, EventOperand, MailboxOperand
from etc_cute.device.accumulator import Accumulators
from etc_cute.device.barriers import Position
from etc_cute.device.mailbox import Mailbox
from etc_cute.device.pipeline import StageCursor, StageReader
from etc_cute.device.ring import Header, Ring
from etc_cute.device.stages import Stage, Stages
from etc_cute.device.stores import Stores, wait_until_stored
from etc_cute.device.tile import Task, cta_group, defines, loads
from etc_cute.device.values import Variable, branch
from etc_cute.device.warp import Warp
from etc_cute.graph.call import Call
from etc_cute.graph.function import arguments_for, takes


@dataclass(frozen=True)
class BoundTile:
    """A tile with one task and its arguments."""

    calls: list[Call]
    task: Task
    args: tuple[Any, ...]

    @staticmethod
    def make(launch: Launch, warp: Warp, header: Header, number: int, row: cute.Tensor | None) -> BoundTile:
        blueprint = launch.blueprint
        body = blueprint.shared.bodies[number]
        frame = launch.frame(header.call, blueprint.shared.steps_of_body(number), warp.lane, row)
        coord = header.coord[: body.rank]
        warp.watchdog.begin(header.call, coord)
        maps = {operand.name: frame.tensor_map(operand) for operand in body.maps}
        threads = getattr(body.tile, "compute_warps", COMPUTE_WARPS) * WARP_SIZE
        warp = replace(warp, task_threads=threads)
        task = Task(coord, header.position, header.segment_size, maps, warp, launch.ranks, threads=threads)
        task = replace(task, _channels=blueprint.crew.handoffs)
        return BoundTile(blueprint.calls_of_body(number), task, tuple(_argument(frame, warp, arg) for arg in body.args))

    def with_handoffs(self, phases: Variable | None) -> BoundTile:
        # A counting call's function is no Tile, and has neither.
        scratch, handoffs = (getattr(self.tile, name, 0) for name in ("shared_bytes", "handoffs"))
        task = replace(self.task, _shared_bytes=scratch, _handoffs=handoffs, _phases=phases)
        return replace(self, task=task)

    def in_compute(self, accumulators: Accumulators | None, reader: StageReader | None, stores: Stores) -> BoundTile:
        task = replace(self.task, _in_compute=True, _accumulators=accumulators, _reader=reader, _stores=stores)
        changes: dict[str, Any] = {"_in_compute": True, "_follows_stores": bool(stores.writable)}
        args = tuple(replace(arg, **changes) if isinstance(arg, EventArgument) else arg for arg in self.args)
        return BoundTile(self.calls, task, args)

    @property
    def has_a_part(self) -> Any:
        """Whether this CTA runs the tile's code. In a pair, the other only keeps in step with a tile for one CTA."""
        return self.tile.ctas == 2 or self.task._warp.leads

    @property
    def tile(self) -> Any:
        return self.calls[0].tile

    def _subject(self, method: str) -> str:
        return f"{self.calls[0]}, in {self.tile.name}.{method}"

    def call(self, method: str, *extra: Any) -> Any:
        args = arguments_for(self.tile, method, 1 + len(extra), self.args)
        return blaming(self._subject(method), vetted, self.tile, method, self.task, *extra, *args)

    def load(self, stage: Stage, prepared: Any) -> None:
        counts = {len(self.args), 1} if self.tile.operands else {len(self.args)}
        wants_it = defines(self.tile, "prepare_load") or any(takes(self.tile, "load", 3 + count) for count in counts)
        self.call("load", self.own(stage), *[prepared] * wants_it)

    def load_weights(self, stage: Stage) -> None:
        self.call("load_weights", self.own(stage))

    def own(self, stage: Stage) -> Stage:
        return replace(stage, _multicasts=self.tile.ctas == 2 and cta_group(self.tile) == 1)

    def stages(self, pool_bytes: int) -> Stages:
        stages = self.call("stages")
        blaming(self._subject("stages"), Stages.check, stages, pool_bytes)
        return stages

    @property
    def has_constant_weights(self) -> bool:
        boxes = [box for call in self.calls for box in call.boxes.values() if box.weight]
        return defines(self.tile, "load_weights") and all(box.tensor.read_only for box in boxes)

    @property
    def loads_results(self) -> bool:
        return any(not box.tensor.read_only for call in self.calls for box in call.boxes.values())

    @property
    def writable_boxes(self) -> frozenset[str]:
        boxes = self.calls[0].boxes
        return frozenset(name for name in boxes if not any(call.boxes[name].tensor.read_only for call in self.calls))


def _argument(frame: Frame, warp: Warp, arg: Any) -> Any:
    if isinstance(arg, MailboxOperand):
        return Mailbox(frame.tensor(arg.words), warp, frame.launch.bases[Base.STATE])
    return EventArgument(frame, warp, arg, False) if isinstance(arg, EventOperand) else frame.argument(arg)


@cute.jit
def run_mmas(tile: BoundTile, ring: Ring, cursor: StageCursor, accumulators: Accumulators, phases: Variable) -> None:
    stages = tile.stages(cursor.pool_bytes)
    if cutlass.const_expr(defines(tile.tile, "mma")):
        own = accumulators.for_tile(tile.tile.tmem_columns)
        accumulator = own.wait_empty()
        for index in cutlass.range(stages.count, unroll=1):
            stage = cursor.consume(index, stages.bytes)
            branch(tile.has_a_part, partial(tile.with_handoffs(phases).call, "mma", stage, accumulator))
            cursor.release_after_mma(stage)
        own.commit()
    else:
        # Compute takes these stages. Running ahead of it, this warp could mistake one lap of a barrier for another.
        cursor.skip(stages)
        ring.wait_done()


def run_compute(
    tile: BoundTile,
    ring: Ring,
    accumulators: Accumulators | None,
    cursor: StageCursor | None,
    phases: Variable,
    meetings: Position,
) -> None:
    warp, own = tile.task._warp, None
    if accumulators is not None and defines(tile.tile, "mma"):
        own = accumulators.for_tile(tile.tile.tmem_columns)
    stores = Stores(warp, tile.writable_boxes)
    takes_part = _is_among_its_warps(warp)
    if warp.cta_group == 2 and loads(tile.tile) and own is None:
        # Only the leader's stages fill.
        takes_part = warp.leads if takes_part is True else takes_part & warp.leads
    branch(takes_part, partial(_compute, tile.with_handoffs(phases), own, cursor, stores), partial(_skip, tile, cursor))
    # Orders every thread's writes before the one signal, and frees the scratch for the next task.
    warp.end_task(meetings)
    warp.watchdog.note("finished")
    branch(warp.thread == 0, partial(_signal_done, ring, own, stores))
    if own is not None:
        own.advance()


def compute_alone(tile: BoundTile, meetings: Position) -> None:
    """A task that no other role knows of."""
    warp = tile.task._warp
    branch(
        _is_among_its_warps(warp), partial(_compute, tile.with_handoffs(None), None, None, Stores(warp, frozenset()))
    )
    warp.end_task(meetings)
    warp.watchdog.note("finished")


def _is_among_its_warps(warp: Warp) -> Any:
    """The kernel has as many compute warps as its widest tile."""
    return warp.task_threads == warp.compute_threads or warp.thread < warp.task_threads


def _compute(tile: BoundTile, accumulators: Accumulators | None, cursor: StageCursor | None, stores: Stores) -> None:
    reader = None
    if cursor is not None and loads(tile.tile) and accumulators is None:
        reader = StageReader(replace(cursor, warp=tile.task._warp), tile.stages(cursor.pool_bytes), Variable.make())
    else:
        _skip(tile, cursor)
    if accumulators is not None:
        accumulators.begin_reading()
    if defines(tile.tile, "compute"):
        branch(tile.has_a_part, partial(tile.in_compute(accumulators, reader, stores).call, "compute"))
    # Even if the tile never looked: the task's loads and MMAs must be over before it is done.
    if reader is not None:
        reader.finish()
    if accumulators is not None:
        accumulators.finish_reading()
    if stores.maps:
        stores.wait_until_read()


def _skip(tile: BoundTile, cursor: StageCursor | None) -> None:
    """Keeps compute's cursor in step, in a kernel where some tile reads its stages itself."""
    if cursor is not None and loads(tile.tile):
        cursor.skip(tile.stages(cursor.pool_bytes))


def _signal_done(ring: Ring, accumulators: Accumulators | None, stores: Stores) -> None:
    if accumulators is not None:
        accumulators.release()
    if stores.maps:
        wait_until_stored()
    ring.signal_done()
