"""The pipeline from the loader to whichever role consumes its loads.

Stages are cut from one circular pool, in the size that each task asks for: narrow GEMMs get many
small stages and so keep more weights in flight. Each role works out the same addresses by itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import cutlass
from cutlass import Int32, cute

from etc_cute.abi import STAGE_MARK
from etc_cute.device import pair
from etc_cute.device.accumulator import commit_mmas
from etc_cute.device.barriers import Position
from etc_cute.device.layout import STAGE_SLOTS
from etc_cute.device.stages import Stage, Stages
from etc_cute.device.values import Variable, divide, elected, mark, select
from etc_cute.device.warp import Warp


@dataclass(frozen=True)
class StageCursor:
    """One role's place in the pool."""

    warp: Warp
    sequence: Variable
    offset: Variable

    @staticmethod
    def make(warp: Warp, sequence: Int32 | int = 0, offset: Int32 | int = 0) -> StageCursor:
        return StageCursor(warp, Variable.make(sequence), Variable.make(offset))

    @staticmethod
    def init(warp: Warp, loaders: int) -> None:
        if loaders > 1:
            warp.barriers("stage open").init(warp.lane, 1)
        # With 2-CTA MMA both CTAs fill the leader's stage. Otherwise both must free one, since either may write it.
        warp.barriers("stage full").init(warp.lane, loaders * warp.cta_group)
        warp.barriers("stage empty").init(warp.lane, 1 if warp.cta is None else 2 // warp.cta_group)

    @property
    def pool_bytes(self) -> int:
        return self.warp.layout["stages"].bytes

    def copy(self) -> StageCursor:
        return StageCursor.make(self.warp, self.sequence.get(), self.offset.get())

    def skipped_bytes(self, size: Int32 | int) -> Int32:
        """A stage is contiguous, so one that would cross the pool's end starts over at its beginning."""
        room = self.pool_bytes - self.offset.get()
        return select(room < size, room, 0)

    def next(self, index: Int32, size: Int32 | int) -> Stage:
        start = select(self.offset.get() + size > self.pool_bytes, 0, self.offset.get())
        stage = Stage(index, self.warp.address("stages") + start, self.warp, self.sequence.get())
        mark(STAGE_MARK, stage.address, size, stage._sequence)
        self.offset.set(start + size)
        self.sequence.add(1)
        return stage

    def skip(self, stages: Stages) -> None:
        """As ``next`` for each of the stages."""
        count, size, offset = Int32(stages.count), stages.bytes, self.offset.get()
        wrapped = count - divide(self.pool_bytes - offset, size)[0]
        in_last_lap = divide(cutlass.max(wrapped - 1, 0), divide(self.pool_bytes, size)[0])[1] + 1
        self.offset.set(select(wrapped > 0, in_last_lap * size, offset + count * size))
        self.sequence.add(count)

    def consume(self, index: Int32, size: Int32 | int) -> Stage:
        stage = self.next(index, size)
        stage._wait("stage full")
        return stage

    @cute.jit
    def release_after_mma(self, stage: Stage) -> None:
        if elected():
            commit_mmas(self.warp, stage._barrier("stage empty"), in_both=self.warp.cta is not None)


@dataclass(frozen=True)
class StageReader:
    """Compute's side of one task, for a tile with no ``mma``. It holds one stage at a time."""

    cursor: StageCursor
    stages: Stages
    taken: Variable

    @cute.jit
    def _release(self) -> None:
        if self.taken.get() > 0:
            # TMA will overwrite what this thread has read, and only a proxy fence orders the two.
            cute.arch.fence_proxy("async.shared", space="cta")
            self.cursor.warp.sync_task()
            if self.cursor.warp.thread == 0:
                self._arrive((self.cursor.sequence.get() - 1) & (STAGE_SLOTS - 1))

    def _arrive(self, slot: Int32) -> None:
        warp = self.cursor.warp
        if warp.cta is None:
            warp.arrive("stage empty", slot)
        for cta in () if warp.cta is None else (pair.LEADER, pair.FOLLOWER):
            pair.arrive_in(cta, warp.barriers("stage empty").address(slot), "release")

    def next(self) -> Stage:
        self._release()
        stage = self.cursor.consume(self.taken.get(), self.stages.bytes)
        self.taken.add(1)
        return stage

    @cute.jit
    def finish(self) -> None:
        while self.taken.get() < self.stages.count:
            self.next()
        self._release()


@dataclass(frozen=True)
class StageProducer:
    """The loader's side: it takes stages back, oldest first, until the next one fits."""

    cursor: StageCursor
    oldest: Variable
    free_bytes: Variable
    # Lane s holds the bytes that the stage in slot s took from the pool.
    held_bytes: Variable

    @staticmethod
    def make(warp: Warp) -> StageProducer:
        cursor = StageCursor.make(warp)
        return StageProducer(cursor, Variable.make(), Variable.make(cursor.pool_bytes), Variable.make())

    @property
    def _slots(self) -> int:
        """A CTA that frees stages in both of a pair must not arrive in a phase before the other has seen the last."""
        warp = self.cursor.warp
        return STAGE_SLOTS // 2 if warp.cta is not None and warp.cta_group == 1 else STAGE_SLOTS

    def most_open(self, size: Int32 | int) -> Int32:
        """How many stages fit from here on with none of them consumed: up to the pool's end, and from its start."""
        offset = self.cursor.offset.get()
        return cutlass.min(divide(self.cursor.pool_bytes - offset, size)[0] + divide(offset, size)[0], self._slots)

    def half_of_room(self, size: Int32 | int) -> Int32:
        """As many stages as fit wherever they start."""
        return cutlass.min(divide(self.cursor.pool_bytes, size)[0], self._slots) >> 1

    def _stage(self, sequence: Int32) -> Stage:
        return Stage(Int32(0), Int32(0), self.cursor.warp, sequence)

    def _reclaim(self) -> None:
        oldest = self._stage(self.oldest.get())
        oldest._wait("stage empty")
        self.free_bytes.add(cute.arch.shuffle_sync(self.held_bytes.get(), oldest._slot))
        self.oldest.add(1)

    @cute.jit
    def acquire(self, index: Int32, size: Int32 | int) -> Stage:
        needed = size + self.cursor.skipped_bytes(size)
        stage = self.cursor.next(index, size)
        while (self.free_bytes.get() < needed) | (stage._sequence - self.oldest.get() == self._slots):
            self._reclaim()
        self.free_bytes.add(-needed)
        self.held_bytes.set(select(self.cursor.warp.lane == stage._slot, needed, self.held_bytes.get()))
        return stage

    def in_l2(self, index: Int32) -> Stage:
        return Stage(index, Int32(0), self.cursor.warp, Int32(0), _weights_only=True, _in_l2=True)

    @cute.jit
    def expect(self, stage: Stage, expected: Variable) -> None:
        """More loads will follow."""
        if elected():
            cute.arch.mbarrier_expect_tx(stage._barrier("stage full"), expected.get())

    @cute.jit
    def abandon(self, count: Int32, loaders: int) -> None:
        """Takes back the last ``count`` stages, which nobody will consume, once their loads have landed."""
        self.cursor.sequence.add(-count)
        for number in cutlass.range(count, unroll=1):
            stage = self._stage(self.cursor.sequence.get() + number)
            stage.commit(Variable.make(), loaders)
            stage._wait("stage full")

    @cute.jit
    def drain(self) -> None:
        """A CTA must not exit while the tensor core has yet to arrive on one of its barriers."""
        while self.oldest.get() != self.cursor.sequence.get():
            self._reclaim()


@dataclass(frozen=True)
class Openings:
    """How the first loader tells the others that a stage of a split task is free to fill.

    It cannot get a lap ahead of them, since no such stage is full until they have all committed it.
    """

    warp: Warp
    position: Position

    @staticmethod
    def make(warp: Warp) -> Openings:
        return Openings(warp, Position.make(STAGE_SLOTS))

    @cute.jit
    def announce(self) -> None:
        if elected():
            self.warp.arrive("stage open", self.position.slot)
        self.position.advance()

    def wait(self) -> None:
        self.warp.wait("stage open", self.position.slot, self.position.phase)
        self.position.advance()
