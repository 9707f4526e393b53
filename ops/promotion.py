"""Sums a GEMM's blocks of K in registers, each times a factor that the tensor core cannot apply.

The MMA warp fills one of two slots of TMEM from each stage, while the compute warps take the other. Their two groups
share a slot as they share the epilogue: each takes every other ROW_STEP columns.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import Stage, Task
from etc_cute.ops.mainloop import ROW_STEP, Block, group_place, swizzled

SLOTS, GROUPS = 2, 2
STEP = GROUPS * ROW_STEP
# The sums of more rows would not fit the registers.
MOST_ROWS = 5 * STEP
# A slot holds one block of K, or the two of a task that is no wider than half of it.
HALF_SLOT = 3 * STEP
SLOT_COLUMNS = 2 * HALF_SLOT
# Of ROW_STEP columns each. The other group hides the rest of TMEM's latency.
LOADS_IN_FLIGHT = 2


@cute.jit
def open_slot(task: Task, stage: Stage) -> Int32:
    """In the MMA warp. Gives its first column."""
    slot = stage.index & SLOTS - 1
    if stage.index >= SLOTS:
        task.handoff(slot, None).receive()
    return slot * SLOT_COLUMNS


def close_slot(task: Task, stage: Stage) -> None:
    task.handoff(stage.index & SLOTS - 1, None).send()


@dataclass(frozen=True)
class Factors:
    """This thread's, of which the task's start at ``first``."""

    values: cute.Tensor
    first: Int32 | int


@cute.jit
def sum_slots(task: Task, block: Block, factors: Factors, sC: cute.Tensor) -> None:
    """Leaves the sum in the first slot. Each width has a loop of its own, which is as short as it can be."""
    if block.rows <= STEP:
        _sum(task, block, factors, sC, STEP)
    elif block.rows <= 2 * STEP:
        _sum(task, block, factors, sC, 2 * STEP)
    elif block.rows <= HALF_SLOT:
        _sum(task, block, factors, sC, HALF_SLOT)
    else:
        _sum(task, block, factors, sC, MOST_ROWS)


@cute.jit
def _sum(task: Task, block: Block, factors: Factors, sC: cute.Tensor, rows: int) -> None:
    """The factors wait in this thread's part of ``sC``: one at a time, each would queue behind the stages in flight."""
    (own, feature), batch = group_place(task), min(ROW_STEP, block.k_blocks + block.pads)
    doubled = int(block.doubles(rows))
    sHeld = cute.domain_offset(own, sC[None, swizzled(feature)])
    sums = cute.make_rmem_tensor((ROW_STEP, rows // STEP), Float32)
    sums.fill(0.0)
    for start in cutlass.range(0, block.steps, batch, unroll=1):
        if block.is_real:
            _hold(factors, start, batch, sHeld)
        for k_block in cutlass.range(start, cutlass.min(start + batch, block.steps), 1 << doubled, unroll=1):
            is_wanted = k_block + (SLOTS << doubled) < block.steps
            held = [sHeld[k_block - start + number] for number in range(1 << doubled)]
            _add(task, k_block >> doubled & SLOTS - 1, held, sums, is_wanted)
    # Each group writes only columns that it alone has read, since a block of K starts at a multiple of STEP.
    for part in cutlass.range_constexpr(rows // STEP):
        task.accumulator(wait=False).store(own + part * STEP, sums[None, part].load(), wait=part == rows // STEP - 1)


def _hold(factors: Factors, start: Int32, count: int, sHeld: cute.Tensor) -> None:
    first, last = factors.first + start, factors.values.shape[0] - 1
    values = [factors.values[cutlass.min(first + number, last)] for number in range(count)]
    for number, value in enumerate(values):
        sHeld[number] = value


def _add(task: Task, slot: Int32, factors: list[Float32], sums: cute.Tensor, is_wanted: cutlass.Boolean) -> None:
    """Takes a block of K for each factor from the slot, and gives that back if the MMA warp will fill it again."""
    task.handoff(slot, None).receive()
    first, chunks = (
        slot * SLOT_COLUMNS + group_place(task)[0],
        [*itertools.product(range(len(factors)), range(sums.shape[1]))],
    )
    columns, loaded = [first + n * HALF_SLOT + part * STEP for n, part in chunks], list[cute.TensorSSA]()
    for number, (n, part) in enumerate(chunks):
        for column in columns[len(loaded) : number + LOADS_IN_FLIGHT]:
            loaded.append(task.accumulator(wait=False).load(column, ROW_STEP))
        if number == len(chunks) - 1:
            _give_back(task, slot, is_wanted)
        for row in range(ROW_STEP):
            sums[row, part] += loaded[number][row] * factors[n]


@cute.jit
def _give_back(task: Task, slot: Int32, is_wanted: cutlass.Boolean) -> None:
    if is_wanted:
        task.handoff(slot, None).send(shared_memory=False)
