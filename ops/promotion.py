"""Sums a GEMM's blocks of K in registers, each times a factor that the tensor core cannot apply.

The MMA warp fills two slots of TMEM in turn, while the compute warps take the other. Their two groups share a slot as
they share the epilogue: each takes every other ROW_STEP columns.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import Task, select
from etc_cute.ops.mainloop import ROW_STEP, Block, group_place, swizzled

SLOTS, SLOT_COLUMNS, GROUPS = 2, 160, 2
STEP = GROUPS * ROW_STEP
# Of ROW_STEP columns each. The other group hides the rest of TMEM's latency.
LOADS_IN_FLIGHT = 2


def _blocks_to_a_slot(block: Block) -> tuple[Int32, Int32]:
    """As a power of two, and the columns from one to the next. A hand-off takes longer than a narrow block of K."""
    is_narrow = block.rows <= STEP
    return Int32(is_narrow) + Int32(block.rows <= 2 * STEP), select(is_narrow, STEP, 2 * STEP)


@cute.jit
def fill_slot(task: Task, k_block: Int32, block: Block, multiply: Callable[..., None]) -> None:
    """In the MMA warp. ``multiply`` takes the first column as ``into``."""
    shift, stride = _blocks_to_a_slot(block)
    turn, last = k_block >> shift, (1 << shift) - 1
    slot, place = turn & SLOTS - 1, k_block & last
    if (place == 0) & (turn >= SLOTS):
        task.handoff(slot, None).receive()
    multiply(into=slot * SLOT_COLUMNS + place * stride)
    if (place == last) | (k_block == block.steps - 1):
        task.handoff(slot, None).send()


@dataclass(frozen=True)
class _Turn:
    """A full slot, as a compute thread sees it."""

    slot: Int32
    # The factors from its first block of K on, and how many blocks the task has left from there.
    sFactors: cute.Tensor
    left: Int32


@cute.jit
def sum_slots(task: Task, block: Block, factors: cute.Tensor, first: Int32 | int, sC: cute.Tensor) -> None:
    """Leaves the sum in the first slot. ``factors`` are this thread's, of which the task's start at ``first``.

    They wait in this thread's part of ``sC``: one at a time, each load would queue behind the stages in flight.
    """
    (own, feature), batch, shift = group_place(task), min(ROW_STEP, block.k_blocks), _blocks_to_a_slot(block)[0]
    sHeld = cute.domain_offset(own, sC[None, swizzled(feature)])
    sums = cute.make_rmem_tensor((ROW_STEP, SLOT_COLUMNS // STEP), Float32)
    sums.fill(0.0)
    for start in cutlass.range(0, block.steps, batch, unroll=1):
        if block.is_real:
            _hold(factors, first + start, batch, sHeld)
        k_block = start
        while k_block < cutlass.min(start + batch, block.steps):
            turn = _Turn(
                k_block >> shift & SLOTS - 1, cute.domain_offset(k_block - start, sHeld), block.steps - k_block
            )
            task.handoff(turn.slot, None).receive()
            if shift == 2:
                _add(task, turn, sums, 4, 1)
            elif shift == 1:
                _add(task, turn, sums, 2, 2)
            else:
                _add(task, turn, sums, 1, sums.shape[1])
            k_block += 1 << shift
    # Each group writes only columns that it alone has read, since a block of K starts at a multiple of STEP.
    for part in cutlass.range_constexpr(sums.shape[1]):
        if part * STEP < block.least_rows:
            task.accumulator(wait=False).store(own + part * STEP, sums[None, part].load())


def _hold(factors: cute.Tensor, first: Int32, count: int, sHeld: cute.Tensor) -> None:
    values = [factors[cutlass.min(first + number, factors.shape[0] - 1)] for number in range(count)]
    for number, value in enumerate(values):
        sHeld[number] = value


def _add(task: Task, turn: _Turn, sums: cute.Tensor, blocks: int, parts: int) -> None:
    """The slot has so many ``blocks`` of K. Where the task has fewer left, its last counts again, for nothing."""
    places = [0, *(cutlass.min(place, turn.left - 1) for place in range(1, blocks))]
    factors = [select(n == 0 or n < turn.left, turn.sFactors[at], 0.0, Float32) for n, at in enumerate(places)]
    first, chunks = turn.slot * SLOT_COLUMNS + group_place(task)[0], [*itertools.product(range(blocks), range(parts))]
    columns, loaded = [first + (places[n] * parts + part) * STEP for n, part in chunks], list[cute.TensorSSA]()
    for number, (n, part) in enumerate(chunks):
        for column in columns[len(loaded) : number + LOADS_IN_FLIGHT]:
            loaded.append(task.accumulator(wait=False).load(column, ROW_STEP))
        if number == len(chunks) - 1:
            _give_back(task, turn, blocks)
        for row in range(ROW_STEP):
            sums[row, part] += loaded[number][row] * factors[n]


@cute.jit
def _give_back(task: Task, turn: _Turn, blocks: int) -> None:
    if turn.left > SLOTS * blocks:
        task.handoff(turn.slot, None).send(shared_memory=False)
