"""A tile's loads, wrapped in the protocol of the loader warps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cutlass
from cutlass import Int32, cute

from etc_cute.abi import LOAD_PARTS, NOTIFIER_WARP
from etc_cute.compiler.blueprint import Blueprint
from etc_cute.compiler.emit.bodies import BoundTile
from etc_cute.device import events
from etc_cute.device.ring import Ring
from etc_cute.device.stages import Openings, StageCursor, StageProducer, Stages
from etc_cute.device.tile import splits_loads
from etc_cute.device.values import Variable, mark, select


def _is_split(tile: BoundTile) -> Any:
    return tile.call("splits_loads") if splits_loads(tile.tile) else False


def _begin_loads(tile: BoundTile, parts: Int32 | int, part: Int32 | int) -> tuple[BoundTile, Any]:
    if tile.loads_results:
        events.fence_before_tma()
    sharer = replace(tile, task=replace(tile.task, parts=parts, part=part))
    return sharer, sharer.call("prepare_load")


@cute.jit
def _prefetch(tile: BoundTile, stages: Stages, ring: Ring, producer: StageProducer, l2_stages: int) -> Int32:
    """Loads weights until the task is ready or there is no more room; gives the stages that it took."""
    # None of these stages can be consumed before the events fire, so they must all fit at once.
    limit, early = cutlass.min(producer.most_open(stages.bytes), stages.count), Int32(0)
    while (early < limit) & ~ring.is_ready():
        stage, expected = producer.acquire(early, stages.bytes), Variable.make()
        tile.call("load_weights", stage.for_loading(expected, weights_only=True))
        mark("prefetched", early)
        producer.expect(stage, expected)
        early += 1
    ahead = early
    while (ahead < cutlass.min(limit + l2_stages, stages.count)) & ~ring.is_ready():
        tile.call("load_weights", producer.in_l2(ahead))
        ahead += 1
    return early


@cute.jit
def run_loads(tile: BoundTile, ring: Ring, producer: StageProducer, openings: Openings, blueprint: Blueprint) -> None:
    stages, replay, early = tile.stages(producer.cursor.pool_bytes), producer.cursor.copy(), Int32(0)
    if cutlass.const_expr(ring.posts and tile.has_constant_weights):
        early = _prefetch(tile, stages, ring, producer, blueprint.scheduler.l2_stages)

    if ring.wait_ready():
        ring.warp.watchdog.note("loading")
        split = _is_split(tile)
        sharer, prepared = _begin_loads(tile, select(split, LOAD_PARTS, 1), 0)
        for index in cutlass.range(stages.count, unroll=1):
            stage, expected = replay.next(index, stages.bytes), Variable.make()
            if index >= early:
                producer.acquire(index, stages.bytes)
                tile.call("load_weights", stage.for_loading(expected, weights_only=True))
            if split:
                openings.announce()
            sharer.call("load", stage.for_loading(expected), prepared)
            stage.commit(expected, arrivals=select(split, 1, blueprint.loaders))
        ring.warp.watchdog.note("loaded")
    else:
        producer.abandon(early, blueprint.loaders)


@cute.jit
def share_loads(tile: BoundTile, cursor: StageCursor, openings: Openings) -> None:
    """For the loaders after the first."""
    stages = tile.stages(cursor.pool_bytes)
    if _is_split(tile):
        sharer, prepared = _begin_loads(tile, LOAD_PARTS, cursor.warp.index - NOTIFIER_WARP)
        for index in cutlass.range(stages.count, unroll=1):
            stage, expected = cursor.next(index, stages.bytes), Variable.make()
            openings.wait()
            sharer.call("load", stage.for_loading(expected), prepared)
            stage.commit(expected)
    else:
        cursor.skip(stages)
