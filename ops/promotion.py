"""Sums a GEMM's blocks of K in registers, each times a factor that the tensor core cannot apply.

The MMA warp fills two slots of TMEM in turn, while the compute warps take the other. Their two groups share a slot as
they share the epilogue: each takes every other ROW_STEP columns.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import Task
from etc_cute.ops.mainloop import ROW_STEP, Block, group_place, swizzled

SLOTS, SLOT_COLUMNS, GROUPS = 2, 160, 2
STEP = GROUPS * ROW_STEP
# Of ROW_STEP columns each. The other group hides the rest of TMEM's latency.
LOADS_IN_FLIGHT = 2


@dataclass(frozen=True)
class _Turn:
    """Where a block of K goes. A slot takes several of a narrow task's, since a hand-off takes longer than one."""

    slot: Int32
    column: Int32
    # How many slots the task has filled before.
    number: Int32
    opens: cutlass.Boolean
    closes: cutlass.Boolean
    is_refilled: cutlass.Boolean

    @staticmethod
    def of(k_block: Int32, block: Block) -> _Turn:
        shift = Int32(block.rows <= STEP) + Int32(block.rows <= 2 * STEP)
        number, last = k_block >> shift, (1 << shift) - 1
        slot, place = number & SLOTS - 1, k_block & last
        closes = (place == last) | (k_block == block.steps - 1)
        is_refilled = number + SLOTS << shift < block.steps
        return _Turn(
            slot,
            slot * SLOT_COLUMNS + place * (block.width + ROW_STEP & -STEP),
            number,
            place == 0,
            closes,
            is_refilled,
        )


@cute.jit
def fill_slot(task: Task, k_block: Int32, block: Block, multiply: Callable[..., None]) -> None:
    """In the MMA warp. ``multiply`` takes the first column as ``into``."""
    turn = _Turn.of(k_block, block)
    if turn.opens & (turn.number >= SLOTS):
        task.handoff(turn.slot, None).receive()
    multiply(into=turn.column)
    if turn.closes:
        task.handoff(turn.slot, None).send()


@cute.jit
def sum_slots(task: Task, block: Block, factors: cute.Tensor, first: Int32 | int, sC: cute.Tensor) -> None:
    """Leaves the sum in the first slot. ``factors`` are this thread's, of which the task's start at ``first``.

    They wait in this thread's part of ``sC``: one at a time, each load would queue behind the stages in flight.
    """
    (own, feature), batch = group_place(task), min(ROW_STEP, block.k_blocks)
    sHeld = cute.domain_offset(own, sC[None, swizzled(feature)])
    sums = cute.make_rmem_tensor((ROW_STEP, SLOT_COLUMNS // STEP), Float32)
    sums.fill(0.0)
    for start in cutlass.range(0, block.steps, batch, unroll=1):
        if block.is_real:
            _hold(factors, first + start, batch, sHeld)
        for k_block in cutlass.range(start, cutlass.min(start + batch, block.steps), unroll=1):
            turn, factor = _Turn.of(k_block, block), sHeld[k_block - start]
            if turn.opens:
                task.handoff(turn.slot, None).receive()
            if block.rows <= STEP:
                _add(task, turn, sums, 1, factor)
            elif block.rows <= 2 * STEP:
                _add(task, turn, sums, 2, factor)
            else:
                _add(task, turn, sums, sums.shape[1], factor)
    # Each group writes only columns that it alone has read: a block of K starts at a multiple of STEP.
    accumulator = task.accumulator(wait=False)
    for part in cutlass.range_constexpr(sums.shape[1]):
        if part * STEP < block.least_rows:
            accumulator.store(own + part * STEP, sums[None, part].load())


def _hold(factors: cute.Tensor, first: Int32, count: int, sHeld: cute.Tensor) -> None:
    values = [factors[cutlass.min(first + number, factors.shape[0] - 1)] for number in range(count)]
    for number, value in enumerate(values):
        sHeld[number] = value


def _add(task: Task, turn: _Turn, sums: cute.Tensor, parts: int, factor: Float32) -> None:
    accumulator, first, loaded = (
        task.accumulator(wait=False),
        turn.column + group_place(task)[0],
        list[cute.TensorSSA](),
    )
    for part in range(parts):
        while len(loaded) < min(part + LOADS_IN_FLIGHT, parts):
            loaded.append(accumulator.load(first + len(loaded) * STEP, ROW_STEP))
        if part == parts - 1:
            _give_back(task, turn)
        for number in range(ROW_STEP):
            sums[number, part] += loaded[part][number] * factor


@cute.jit
def _give_back(task: Task, turn: _Turn) -> None:
    if turn.closes & turn.is_refilled:
        task.handoff(turn.slot, None).send(shared_memory=False)
