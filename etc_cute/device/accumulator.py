"""The two accumulators in TMEM: the tensor core fills one while compute drains the other."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import cutlass
from cutlass import Boolean, Float32, Int32, cute
from cutlass.cute.nvgpu import tcgen05
from cutlass.experimental import primitives

from etc_cute.device import pair
from etc_cute.device.barriers import Position
from etc_cute.device.boxes import swizzle_bytes
from etc_cute.device.layout import ACCUMULATOR_COLUMNS, ACCUMULATORS, TMEM_COLUMNS
from etc_cute.device.values import ElementType, Variable, elected, shared_address, shared_pointer
from etc_cute.device.warp import Warp

MMA_M = 128
MMA_N_STEP = 16
MMA_K_BYTES = 32
# An operand's rows are one 128-byte swizzle span each, in groups of eight.
ROW_BYTES = 128
ROW_GROUP_BYTES = 8 * ROW_BYTES
TMEM_LANE_SHIFT = 16
# Where the instruction descriptor keeps N / 8.
DESCRIPTOR_N_SHIFT = 17


@dataclass(frozen=True)
class Accumulator:
    """A task's share of TMEM: 128 lanes by the tile's ``tmem_columns`` of 32 bits."""

    _warp: Warp
    _address: Int32
    _columns: int = ACCUMULATOR_COLUMNS
    # Notes each tensor that is made of it, since a tiled copy does not wait for itself.
    _tensors: list[int] = field(default_factory=list)

    def view(self, dtype: ElementType, layout: cute.Layout, column: Int32 | int = 0) -> cute.Tensor:
        """The columns from ``column`` on as a tensor. A step of one lane is 2**16 words."""
        words = cute.make_ptr(Float32, self._address + column, cutlass.AddressSpace.tmem, assumed_align=16)
        tensor = cute.make_tensor(cute.recast_ptr(words, dtype=dtype), layout)
        first, width = column if isinstance(column, int) else 0, tcgen05.find_tmem_tensor_col_offset(tensor)
        if first + width > self._columns:
            raise ValueError(
                f"TMEM: {first} + {width} = {first + width} columns, but the tile's tmem_columns is {self._columns}"
            )
        self._tensors.append(width)
        return tensor

    def tensor(self, tiled_mma: cute.TiledMma, shape: tuple[int, int], column: Int32 | int = 0) -> cute.Tensor:
        """The C operand of ``cute.gemm`` for a result of ``shape``, as (MMA, MMA_M, MMA_N)."""
        self._check_group(tiled_mma)
        fragment = tiled_mma.make_fragment_C(tiled_mma.partition_shape_C(shape))
        return self.view(fragment.element_type, fragment.layout, column)

    def operand(self, tiled_mma: cute.TiledMma, shape: tuple[int, int], column: Int32 | int = 0) -> cute.Tensor:
        """The A operand, of ``shape`` (M, K), for an MMA that takes it from TMEM."""
        self._check_group(tiled_mma)
        fragment = tiled_mma.make_fragment_A(tiled_mma.partition_shape_A(shape))
        return self.view(fragment.element_type, fragment.layout, column)

    def _check_group(self, tiled_mma: cute.TiledMma) -> None:
        if (ctas := cute.size(tiled_mma.thr_id.shape)) != self._warp.cta_group:
            raise ValueError(
                f"the TiledMma has cta_group::{ctas}, but the tile's cta_group is {self._warp.cta_group}; "
                "2-CTA MMA needs the attribute ctas = 2"
            )

    def multiply(self, a: cute.Tensor, b: cute.Tensor, columns: Int32 | int, accumulate: Boolean | bool) -> None:
        """Adds, or sets, ``a @ b[:columns].T``. Unlike a `TiledMma`, it takes an N that is known only at run time.

        ``a`` is ``[128, 64]``, and both are K-major in 16 bits with the 128-byte swizzle. ``columns`` is a multiple
        of 16. With 2-CTA MMA, each CTA has its own A and half of B's rows, and gets all the columns.
        """
        if swizzle_bytes(a) != ROW_BYTES or swizzle_bytes(b) != ROW_BYTES:
            raise ValueError(f"multiply takes operands with the {ROW_BYTES}-byte swizzle; use cute.gemm for others")
        self.mma(shared_address(a), shared_address(b), columns, a.element_type, accumulate)

    @cute.jit
    def mma(self, a: Int32, b: Int32, columns: Int32 | int, dtype: ElementType, accumulate: Boolean | bool) -> None:
        """`multiply`, for operands that are given by their shared addresses."""
        _check_mma(columns, dtype)
        m = MMA_M * self._warp.cta_group
        fixed = primitives.Tcgen05InstrDesc.build(c_dtype=Float32, a_dtype=dtype, b_dtype=dtype, m_dim=m)
        instruction = Int32(fixed) | (Int32(columns) >> 3) << DESCRIPTOR_N_SHIFT
        first_a, first_b = describe_operand(a), describe_operand(b)
        if elected():
            for step in cutlass.range_constexpr(ROW_BYTES // MMA_K_BYTES):
                primitives.tcgen05_mma(
                    primitives.Tcgen05MMAKind.F16,
                    _group(self._warp),
                    primitives.make_tmem_ptr(self._address, Float32),
                    first_a.advance_start_address(step * MMA_K_BYTES),
                    first_b.advance_start_address(step * MMA_K_BYTES),
                    instruction,
                    Boolean(True) if cutlass.const_expr(step > 0) else Boolean(accumulate),
                )

    def load(self, column: Int32 | int, count: int) -> cute.TensorSSA:
        """``count`` columns, a power of two, of the lane whose number is ``task.thread`` modulo 128."""
        op = tcgen05.Ld32x32bOp(tcgen05.Repetition(count))
        copy, lane = self._by_lanes(op, column, count)
        values = cute.make_rmem_tensor(((count, 1), 1, 1), Float32)
        cute.copy(copy, copy.get_slice(self._warp.thread & MMA_M - 1).partition_S(lane), values)
        return cute.make_tensor(values.iterator, cute.make_layout(count)).load()

    def store(self, column: Int32 | int, values: cute.TensorSSA, wait: bool = True) -> None:
        """The reverse of `load`. Two values of 16 bits share a column, as an MMA's A operand has them.

        Of several stores in a row, only the last needs to ``wait``.
        """
        held = cute.make_rmem_tensor(cute.size(values.shape), values.dtype)
        held.store(values)
        count = cute.size(held) * values.dtype.width // 32
        copy, lane = self._by_lanes(tcgen05.St32x32bOp(tcgen05.Repetition(count)), column, count)
        words = cute.make_tensor(cute.recast_ptr(held.iterator, dtype=Float32), cute.make_layout(((count, 1), 1, 1)))
        # That its values came from a load of these columns does not order it after that load.
        primitives.tcgen05_wait(primitives.Tcgen05Wait.LOAD)
        cute.copy(copy, words, copy.get_slice(self._warp.thread & MMA_M - 1).partition_D(lane))
        if wait:
            primitives.tcgen05_wait(primitives.Tcgen05Wait.STORE)

    def _by_lanes(self, op: cute.CopyOp, column: Int32 | int, count: int) -> tuple[cute.TiledCopy, cute.Tensor]:
        block = self.view(Float32, cute.make_layout((MMA_M, count), stride=(1 << TMEM_LANE_SHIFT, 1)), column)
        return tcgen05.make_tmem_copy(cute.make_copy_atom(op, Float32), block), block


def _group(warp: Warp) -> primitives.CTAGroup:
    return primitives.CTAGroup.CTA_1 if warp.cta_group == 1 else primitives.CTAGroup.CTA_2


def commit_mmas(warp: Warp, barrier: cute.Pointer, in_both: bool = False) -> None:
    """In one lane: the barrier gets an arrival when the MMAs so far are done. After 2-CTA MMAs, both CTAs' do."""
    mask = cutlass.Int16(pair.BOTH) if in_both or warp.cta_group == 2 else None
    primitives.tcgen05_commit(barrier, multicast_mask=mask, group=_group(warp))


def wait_for_tmem_copies() -> None:
    primitives.tcgen05_wait(primitives.Tcgen05Wait.LOAD)
    primitives.tcgen05_wait(primitives.Tcgen05Wait.STORE)


def _check_mma(columns: Int32 | int, dtype: ElementType) -> None:
    if dtype not in (cutlass.BFloat16, cutlass.Float16):
        raise ValueError(f"mma takes BFloat16 or Float16 operands, not {dtype}")
    if isinstance(columns, int) and (columns % MMA_N_STEP or not 0 < columns <= ACCUMULATOR_COLUMNS):
        raise ValueError(
            f"TMEM: an mma of {columns} columns; it must be a multiple of {MMA_N_STEP} and at most "
            f"{TMEM_COLUMNS} columns ÷ {ACCUMULATORS} accumulators = {ACCUMULATOR_COLUMNS}"
        )


def describe_operand(address: Int32) -> primitives.Tcgen05SmemDesc:
    # With a swizzle and K innermost, the hardware ignores the leading offset and takes it to be one unit.
    return primitives.Tcgen05SmemDesc.build(
        address, 16, ROW_GROUP_BYTES, layout=primitives.Tcgen05SmemSwizzle.SWIZZLE_128B
    )


def fence_before_sync() -> None:
    primitives.tcgen05_fence(primitives.Tcgen05Fence.BEFORE_THREAD_SYNC)


def fence_after_sync() -> None:
    primitives.tcgen05_fence(primitives.Tcgen05Fence.AFTER_THREAD_SYNC)


@dataclass(frozen=True)
class Accumulators:
    """One role's view of the pair."""

    warp: Warp
    base: Int32
    position: Position
    # Whether this thread has waited for the current task's accumulator.
    seen: Variable
    # Of the current task. One that takes all of TMEM counts as two in a row.
    columns: int = ACCUMULATOR_COLUMNS
    tensors: list[int] = field(default_factory=list)

    @staticmethod
    def allocate(warp: Warp) -> None:
        warp.barriers("accumulator full").init(warp.lane, 1)
        warp.barriers("accumulator empty").init(warp.lane, warp.cta_group)
        # The allocation is .aligned, and the lanes have just been apart.
        cute.arch.sync_warp()
        primitives.tcgen05_alloc(shared_pointer(Int32, warp.address("tmem address")), TMEM_COLUMNS, group=_group(warp))
        primitives.tcgen05_relinquish_alloc_permit(group=_group(warp))

    @staticmethod
    def make(warp: Warp) -> Accumulators:
        base = cute.make_tensor(shared_pointer(Int32, warp.address("tmem address")), cute.make_layout(1))[0]
        return Accumulators(warp, base, Position.make(ACCUMULATORS), Variable.make())

    def free(self) -> None:
        primitives.tcgen05_dealloc(primitives.make_tmem_ptr(self.base, Float32), TMEM_COLUMNS, group=_group(self.warp))

    def for_tile(self, columns: int) -> Accumulators:
        return replace(self, columns=columns, tensors=[])

    def _slots(self) -> list[tuple[Int32, Int32]]:
        """Each that the task holds, with the parity of its lap."""
        slot, phase = self.position.slot, self.position.phase
        return [(slot, phase)] if self.columns <= ACCUMULATOR_COLUMNS else [(slot, phase), (slot ^ 1, phase ^ slot)]

    def advance(self) -> None:
        for _ in self._slots():
            self.position.advance()

    def current(self) -> Accumulator:
        first = self.position.slot * ACCUMULATOR_COLUMNS if self.columns <= ACCUMULATOR_COLUMNS else 0
        return Accumulator(self.warp, self.base + first, self.columns, self.tensors)

    def _wait(self, barrier: str, laps_back: int) -> Accumulator:
        for slot, phase in self._slots():
            self.warp.wait(barrier, slot, phase ^ laps_back)
        fence_after_sync()
        return self.current()

    def wait_empty(self) -> Accumulator:
        return self._wait("accumulator empty", 1)

    @cute.jit
    def commit(self) -> None:
        if elected():
            self._commit()
        self.advance()

    def _commit(self) -> None:
        for slot, _ in self._slots():
            commit_mmas(self.warp, self.warp.barriers("accumulator full").pointer(slot))

    def wait_full(self) -> Accumulator:
        self.seen.set(1)
        return self._wait("accumulator full", 0)

    def begin_reading(self) -> None:
        self.seen.set(0)

    @cute.jit
    def finish_reading(self) -> None:
        """In every compute thread, before the barrier that precedes ``release``."""
        # Where the tile always looks, the compiler drops this.
        if self.seen.get() == 0:
            self.wait_full()
        if cutlass.const_expr(len(self.tensors) > 0):
            wait_for_tmem_copies()
        fence_before_sync()

    def release(self) -> None:
        if self.warp.cta_group == 2:
            # These pass on the other warps' reads of TMEM. A release would also wait for the epilogue's stores.
            fence_after_sync()
            fence_before_sync()
        for slot, _ in self._slots():
            if self.warp.cta_group == 2:
                pair.arrive_at_leader(self.warp.barriers("accumulator empty").address(slot), "relaxed")
            else:
                self.warp.arrive("accumulator empty", slot)
