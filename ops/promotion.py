"""Sums a GEMM's blocks of K in registers, each times a factor that the tensor core cannot apply.

The MMA warp fills two slots of the accumulator in turn, while the compute warps take the other.
"""

from __future__ import annotations

from collections.abc import Callable

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import Task
from etc_cute.ops.mainloop import Block, swizzled

SLOTS, SLOT_COLUMNS = 2, 96
LOADED_COLUMNS = 32
# For the sums, a load, and what the task loop keeps.
REGISTERS = 232


@cute.jit
def fill_slot(task: Task, k_block: Int32, k_blocks: int, multiply: Callable[..., None]) -> None:
    """In the MMA warp. ``multiply`` takes the first column as ``into``."""
    slot = k_block & SLOTS - 1
    if k_block >= SLOTS:
        task.handoff(slot).receive()
    multiply(into=slot * SLOT_COLUMNS)
    task.handoff(slot).send()
    # The next task takes the same channels.
    if k_block == k_blocks - 1:
        for last in cutlass.range_constexpr(min(SLOTS, k_blocks)):
            task.handoff(last).receive()


@cute.jit
def sum_slots(task: Task, block: Block, factors: cute.Tensor, first: Int32 | int, sHeld: cute.Tensor) -> None:
    """Leaves the sum in the first slot. ``factors`` are this thread's, of which the task's start at ``first``.

    They wait in this thread's column of ``sHeld``: one at a time, each load would queue behind the stages in flight.
    """
    accumulator, batch = task.accumulator(wait=False), min(sHeld.shape[0], block.k_blocks)
    sums = cute.make_rmem_tensor((LOADED_COLUMNS, SLOT_COLUMNS // LOADED_COLUMNS), Float32)
    sums.fill(0.0)
    for start in cutlass.range(0, block.k_blocks, batch, unroll=1):
        _hold(task, factors, first + start, batch, sHeld)
        for k_block in cutlass.range(start, cutlass.min(start + batch, block.k_blocks), unroll=1):
            slot, factor = k_block & SLOTS - 1, sHeld[k_block - start, swizzled(task.thread)]
            task.handoff(slot).receive()
            for part in cutlass.range_constexpr(sums.shape[1]):
                if part * LOADED_COLUMNS < block.rows:
                    values = accumulator.load(slot * SLOT_COLUMNS + part * LOADED_COLUMNS, LOADED_COLUMNS)
                    _add(sums[None, part], values, factor)
            task.handoff(slot).send(shared_memory=False)
    for part in cutlass.range_constexpr(sums.shape[1]):
        if part * LOADED_COLUMNS < block.rows:
            accumulator.store(part * LOADED_COLUMNS, sums[None, part].load())


def _hold(task: Task, factors: cute.Tensor, first: Int32, count: int, sHeld: cute.Tensor) -> None:
    values = [factors[cutlass.min(first + number, factors.shape[0] - 1)] for number in range(count)]
    for number, value in enumerate(values):
        sHeld[number, swizzled(task.thread)] = value


def _add(sums: cute.Tensor, values: cute.TensorSSA, factor: Float32) -> None:
    sums.store(sums.load() + values * factor)
