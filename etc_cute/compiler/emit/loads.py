"""A tile's loads, wrapped in the protocol of the loader warps."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import cutlass
from cutlass import Int32, cute

from etc_cute.abi import BASIC_WARPS, LOAD_PARTS
from etc_cute.compiler.blueprint import Blueprint
from etc_cute.compiler.emit.bodies import BoundTile
from etc_cute.device import events
from etc_cute.device.pipeline import Openings, StageCursor, StageProducer
from etc_cute.device.ring import Ring
from etc_cute.device.stages import Stage, Stages
from etc_cute.device.tile import defines, splits_loads
from etc_cute.device.values import Variable, branch, mark


def _is_split(tile: BoundTile) -> Any:
    return tile.call("splits_loads") if splits_loads(tile.tile) else False


def _fence_results(tile: BoundTile) -> None:
    if tile.loads_results:
        events.fence_before_tma()


@cute.jit
def _pass_on_reads(stage: Stage, stages: Stages) -> None:
    """Only one lane commits a stage, and what the others have read must come before the task's end."""
    if stage.index == stages.count - 1:
        cute.arch.sync_warp()


def _loads_weights_first(tile: Any) -> bool:
    return defines(tile, "prepare_load") and defines(tile, "load_weights") and tile.ctas == 1


def _open_with_weights(tile: BoundTile, stages: Stages, producer: StageProducer, index: Int32) -> None:
    stage, expected = producer.acquire(index, stages.bytes), Variable.make()
    tile.load_weights(stage.for_loading(expected, weights_only=True))
    producer.expect(stage, expected)


@cute.jit
def _prefetch(tile: BoundTile, stages: Stages, ring: Ring, producer: StageProducer, l2_stages: int) -> Int32:
    """Loads weights until the task is ready or there is no more room; gives the stages that it took."""
    # None of these stages can be consumed before the events fire, so they must all fit at once.
    limit, early = cutlass.min(producer.most_open(stages.bytes), stages.count), Int32(0)
    # The CTAs of a pair would each have to know how many stages the other has opened, so theirs go only into L2.
    if cutlass.const_expr(ring.warp.cta is None):
        while (early < limit) & ~ring.is_ready():
            _open_with_weights(tile, stages, producer, early)
            mark("prefetched", early)
            early += 1
    ahead = early
    while (ahead < cutlass.min(limit + l2_stages, stages.count)) & ~ring.is_ready():
        tile.load_weights(producer.in_l2(ahead))
        ahead += 1
    return early


def run_loads(tile: BoundTile, ring: Ring, producer: StageProducer, openings: Openings, blueprint: Blueprint) -> None:
    load = partial(_load_task, tile, ring, producer, openings, blueprint)
    branch(tile.has_a_part, load, partial(_keep_in_step, tile, ring, producer))


@cute.jit
def _keep_in_step(tile: BoundTile, ring: Ring, producer: StageProducer) -> None:
    """Both CTAs of a pair must cut the same stages from their pools."""
    stages = tile.stages(producer.cursor.pool_bytes)
    if ring.wait_ready():
        for index in cutlass.range(stages.count, unroll=1):
            producer.acquire(index, stages.bytes).commit(Variable.make())


@cute.jit
def _load_task(tile: BoundTile, ring: Ring, producer: StageProducer, openings: Openings, blueprint: Blueprint) -> None:
    stages, replay, early = tile.stages(producer.cursor.pool_bytes), producer.cursor.copy(), Int32(0)
    if cutlass.const_expr(ring.posts and tile.has_constant_weights):
        early = _prefetch(tile, stages, ring, producer, blueprint.scheduler.l2_stages)

    if ring.wait_ready():
        ring.warp.watchdog.note("loading")
        _fence_results(tile)
        common = tile, stages, producer, replay, early
        branch(
            _is_split(tile),
            partial(_load_weights_only, *common, openings),
            partial(_load_all, *common, blueprint.loaders),
        )
        ring.warp.watchdog.note("loaded")
    else:
        producer.abandon(early, blueprint.loaders)


@cute.jit
def _load_all(
    tile: BoundTile, stages: Stages, producer: StageProducer, replay: StageCursor, early: Int32, loaders: int
) -> None:
    """The first ``early`` stages have their weights already, and ``replay`` is at the first of them."""
    prepared = tile.call("prepare_load")
    if cutlass.const_expr(_loads_weights_first(tile.tile)):
        # What prepare_load reads may queue behind all the bytes in flight. These keep HBM busy until it comes.
        while early < cutlass.min(producer.half_of_room(stages.bytes), stages.count):
            _open_with_weights(tile, stages, producer, early)
            early += 1
    for index in cutlass.range(stages.count, unroll=1):
        stage, expected = replay.next(index, stages.bytes), Variable.make()
        if index >= early:
            producer.acquire(index, stages.bytes)
            tile.load_weights(stage.for_loading(expected, weights_only=True))
        tile.load(stage.for_loading(expected), prepared)
        _pass_on_reads(stage, stages)
        stage.commit(expected, arrivals=loaders)


@cute.jit
def _load_weights_only(
    tile: BoundTile, stages: Stages, producer: StageProducer, replay: StageCursor, early: Int32, openings: Openings
) -> None:
    """As `_load_all`, but leaves ``load`` to the further loaders."""
    for index in cutlass.range(stages.count, unroll=1):
        stage, expected = replay.next(index, stages.bytes), Variable.make()
        if index >= early:
            producer.acquire(index, stages.bytes)
            tile.load_weights(stage.for_loading(expected, weights_only=True))
        openings.announce()
        stage.commit(expected)


@cute.jit
def share_loads(tile: BoundTile, cursor: StageCursor, openings: Openings) -> None:
    """For the loaders after the first."""
    stages = tile.stages(cursor.pool_bytes)
    if _is_split(tile):
        _fence_results(tile)
        sharer = replace(tile, task=replace(tile.task, parts=LOAD_PARTS, part=cursor.warp.index - BASIC_WARPS))
        prepared = sharer.call("prepare_load")
        for index in cutlass.range(stages.count, unroll=1):
            stage, expected = cursor.next(index, stages.bytes), Variable.make()
            openings.wait()
            sharer.load(stage.for_loading(expected), prepared)
            _pass_on_reads(stage, stages)
            stage.commit(expected)
    else:
        cursor.skip(stages)
