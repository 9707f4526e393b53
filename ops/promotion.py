"""Sums a GEMM's blocks of K in registers, each times a factor that the tensor core cannot apply.

The MMA warp fills two slots of the accumulator in turn, while the compute warps take the other.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import Task
from etc_cute.ops.mainloop import ROW_STEP, Block, swizzled

SLOTS, SLOT_COLUMNS = 2, 96
LOADED_COLUMNS = 32
# For the sums, a load, and what the task loop keeps.
REGISTERS = 232


@dataclass(frozen=True)
class _Turn:
    """Where a block of K goes. A slot takes several of a narrow task's, since a hand-off takes longer than one."""

    slot: Int32
    column: Int32
    # How many slots the task has filled before.
    number: Int32
    opens: cutlass.Boolean
    closes: cutlass.Boolean

    @staticmethod
    def of(k_block: Int32, block: Block) -> _Turn:
        shift = Int32(block.rows <= ROW_STEP) + Int32(block.rows <= LOADED_COLUMNS)
        number, last = k_block >> shift, (1 << shift) - 1
        slot, place = number & SLOTS - 1, k_block & last
        closes = (place == last) | (k_block == block.steps - 1)
        return _Turn(slot, slot * SLOT_COLUMNS + place * block.width, number, place == 0, closes)


@cute.jit
def fill_slot(task: Task, k_block: Int32, block: Block, multiply: Callable[..., None]) -> None:
    """In the MMA warp. ``multiply`` takes the first column as ``into``."""
    turn = _Turn.of(k_block, block)
    if turn.opens & (turn.number >= SLOTS):
        task.handoff(turn.slot).receive()
    multiply(into=turn.column)
    if turn.closes:
        task.handoff(turn.slot).send()
    # The next task takes the same channels.
    if k_block == block.steps - 1:
        for slot in cutlass.range(cutlass.min(turn.number + 1, SLOTS), unroll=1):
            task.handoff(slot).receive()


@cute.jit
def sum_slots(task: Task, block: Block, factors: cute.Tensor, first: Int32 | int, sHeld: cute.Tensor) -> None:
    """Leaves the sum in the first slot. ``factors`` are this thread's, of which the task's start at ``first``.

    They wait in this thread's column of ``sHeld``: one at a time, each load would queue behind the stages in flight.
    """
    accumulator, batch = task.accumulator(wait=False), min(sHeld.shape[0], block.k_blocks)
    sums = cute.make_rmem_tensor((LOADED_COLUMNS, SLOT_COLUMNS // LOADED_COLUMNS), Float32)
    sums.fill(0.0)
    for start in cutlass.range(0, block.steps, batch, unroll=1):
        if block.is_real:
            _hold(task, factors, first + start, batch, sHeld)
        for k_block in cutlass.range(start, cutlass.min(start + batch, block.steps), unroll=1):
            turn, factor = _Turn.of(k_block, block), sHeld[k_block - start, swizzled(task.thread)]
            if turn.opens:
                task.handoff(turn.slot).receive()
            for part in cutlass.range_constexpr(sums.shape[1]):
                if part == 0 or part * LOADED_COLUMNS < block.rows:
                    values = accumulator.load(turn.column + part * LOADED_COLUMNS, LOADED_COLUMNS)
                    _add(sums[None, part], values, factor)
            if turn.closes:
                task.handoff(turn.slot).send(shared_memory=False)
    for part in cutlass.range_constexpr(sums.shape[1]):
        if part == 0 or part * LOADED_COLUMNS < block.rows:
            accumulator.store(part * LOADED_COLUMNS, sums[None, part].load())


def _hold(task: Task, factors: cute.Tensor, first: Int32, count: int, sHeld: cute.Tensor) -> None:
    values = [factors[cutlass.min(first + number, factors.shape[0] - 1)] for number in range(count)]
    for number, value in enumerate(values):
        sHeld[number, swizzled(task.thread)] = value


def _add(sums: cute.Tensor, values: cute.TensorSSA, factor: Float32) -> None:
    sums.store(sums.load() + values * factor)
