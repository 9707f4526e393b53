"""A stage of a task's pipeline, as a tile sees it: shared memory that TMA fills."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import cutlass
from cutlass import Int32, Int64, cute
from cutlass.experimental import primitives

from etc_cute import moved
from etc_cute.abi import ROW_MAJOR_MARK
from etc_cute.device import pair
from etc_cute.device.accumulator import fence_after_sync
from etc_cute.device.boxes import Layout
from etc_cute.device.layout import BOX_ALIGNMENT, STAGE_ALIGNMENT, STAGE_SLOTS
from etc_cute.device.tma import GATHER_ROWS, TensorMap, evict_first_policy, load_box
from etc_cute.device.values import ElementType, Variable, branch, elected, mark, select, shared_tensor
from etc_cute.device.warp import Warp

__getattr__ = moved.names_from(__name__, "device.pipeline")


def _room_for(dtype: ElementType, layout: Layout) -> int:
    return -(-cute.size_in_bytes(dtype, layout) // STAGE_ALIGNMENT) * STAGE_ALIGNMENT


@dataclass(frozen=True)
class Stages:
    """A task's pipeline: ``count`` stages of ``bytes`` each, a multiple of 1024.

    Give ``max_bytes`` when ``bytes`` is known only at run time.
    """

    count: Int32 | int
    bytes: Int32 | int
    max_bytes: int | None = None

    @staticmethod
    def of(count: Int32 | int, dtype: ElementType, *layouts: Layout) -> Stages:
        """Stages that hold one tensor of each layout, as ``stage.split`` gives them."""
        for layout in layouts:
            if cute.rank(layout) == 4 and (copies := cute.size(layout, mode=[3])) > 1:
                raise ValueError(
                    f"the layout {layout} has {copies} stages; make it with one, and the framework adds more"
                )
        return Stages(count, sum(_room_for(dtype, layout) for layout in layouts))

    def check(self, pool_bytes: int) -> None:
        most = self.bytes if self.max_bytes is None else self.max_bytes
        if not isinstance(most, int):
            raise ValueError("a stage whose size is known only at run time needs max_bytes")
        if most <= 0 or most % STAGE_ALIGNMENT:
            raise ValueError(f"a stage of {most} bytes is not a positive multiple of {STAGE_ALIGNMENT}")
        if 2 * most > pool_bytes:
            raise ValueError(
                f"shared memory: 2 stages × {most} = {2 * most} bytes, but only {pool_bytes} are left for stages"
            )


@dataclass(frozen=True)
class Stage:
    """One stage of a task. ``index`` counts from 0 in each task; offsets are in bytes."""

    index: Int32
    address: Int32
    _warp: Warp
    _sequence: Int32
    _expected: Variable | None = None
    _weights_only: bool = False
    # Such a stage has no shared memory: its loads go as far as L2.
    _in_l2: bool = False
    # Whether both CTAs of a pair load it, each with MMAs of its own.
    _multicasts: bool = False

    @property
    def _slot(self) -> Int32:
        return self._sequence & (STAGE_SLOTS - 1)

    @property
    def _phase(self) -> Int32:
        return (self._sequence >> (STAGE_SLOTS.bit_length() - 1)) & 1

    def piece(self, index: Int32 | int, offset: Int32 | int) -> Stage:
        """The stage from ``offset`` on, under another index: for a stage that holds several steps of a loop."""
        return replace(self, index=Int32(index), address=self.address + offset)

    def for_loading(self, expected: Variable, weights_only: bool = False) -> Stage:
        """A stage that adds the bytes of its loads to ``expected``."""
        return replace(self, _expected=expected, _weights_only=weights_only)

    @cute.jit
    def commit(self, expected: Variable, arrivals: int = 1) -> None:
        """The stage is full when every loader has done this, and all that they loaded has landed."""
        full, address = self._barrier("stage full"), self._full_address()
        if elected():
            if cutlass.const_expr(self._warp.cta_group == 2):
                pair.expect_at(address, expected.get())
            elif cutlass.const_expr(arrivals > 1):
                cute.arch.mbarrier_expect_tx(full, expected.get())
                cute.arch.mbarrier_arrive(full, arrive_count=arrivals)
            else:
                cute.arch.mbarrier_arrive_and_expect_tx(full, expected.get())

    def _barrier(self, name: str) -> cute.Pointer:
        return self._warp.barriers(name).pointer(self._slot)

    def _wait(self, name: str) -> None:
        self._warp.wait(name, self._slot, self._phase)

    def wait_for_earlier_mmas(self) -> None:
        """In ``mma``, past a task's first stage: until the MMAs of the stages before are done.

        PTX orders an MMA after a ``tcgen05.cp``, but not a copy after the MMA that reads what it overwrites.
        """
        replace(self, _sequence=self._sequence - 1)._wait("stage empty")
        fence_after_sync()

    def view(self, dtype: ElementType, layout: Layout, offset: Int32 | int = 0) -> cute.Tensor:
        """The stage's bytes from ``offset`` on as a tensor. A swizzled layout starts at a multiple of 1024."""
        alignment = STAGE_ALIGNMENT if isinstance(layout, cute.ComposedLayout) else BOX_ALIGNMENT
        if isinstance(offset, int) and offset % alignment:
            raise ValueError(f"a view of a stage with this layout starts at a multiple of {alignment}, not {offset}")
        return shared_tensor(dtype, self.address + offset, layout, alignment)

    def split(self, dtype: ElementType, *layouts: Layout) -> list[cute.Tensor]:
        """One view for each layout, one after the other."""
        offsets = itertools.accumulate((_room_for(dtype, layout) for layout in layouts), initial=0)
        return [self.view(dtype, layout, offset) for layout, offset in zip(layouts, offsets, strict=False)]

    def tensor(self, dtype: ElementType, shape: tuple[int, ...], offset: Int32 | int = 0) -> cute.Tensor:
        """A row-major view of a box that was loaded with no swizzle."""
        mark(ROW_MAJOR_MARK, self.address + offset, cute.size(shape) * dtype.width // 8)
        return shared_tensor(dtype, self.address + offset, shape, BOX_ALIGNMENT)

    def copy(
        self,
        source: TensorMap,
        coords: cute.Tensor,
        target: cute.Tensor,
        *,
        once: bool = False,
        multicast: bool = False,
    ) -> None:
        """Loads the block ``coords``, cut from ``source.tensor``, into a view of this stage with the same shape.

        ``once``: do not keep it in L2. ``multicast``: both CTAs of the task want this block, so each loads half of
        it for both.
        """
        boxes = source.boxes_of(coords, target)
        if multicast:
            boxes = self._own_half(source, boxes)
        for coord, address in boxes:
            self._load(source, source.innermost_first(coord), address, once=once, multicast=multicast)

    def _own_half(self, source: TensorMap, boxes: list[tuple[list[Int32], Int32]]) -> list[tuple[list[Int32], Int32]]:
        if not self._multicasts:
            raise ValueError(
                "multicast=True needs a tile with ctas = 2 and cta_group = 1; with 2-CTA MMA, leave it out"
            )
        if len(boxes) % 2:
            raise ValueError(f"two CTAs cannot share {len(boxes)} box(es); make {source.name!r} with multicast=True")
        choose, half = partial(select, self._warp.leads), len(boxes) // 2
        return [([*map(choose, a[0], b[0])], choose(a[1], b[1])) for a, b in zip(boxes, boxes[half:], strict=False)]

    def load(
        self,
        source: TensorMap,
        coord: Sequence[Int32 | int],
        offset: Int32 | int = 0,
        *,
        lanes: Int32 | int | None = None,
        once: bool = False,
    ) -> None:
        """Loads a box; with ``lanes``, that many lanes each load one. ``once``: do not keep it in L2."""
        self._load(source, source.innermost_first(coord), self.address + offset, lanes, once=once)

    def gather(
        self,
        source: TensorMap,
        rows: Sequence[Int32],
        column: Int32 | int,
        offset: Int32 | int,
        *,
        lanes: Int32 | int,
    ) -> None:
        """The first ``lanes`` lanes each load four rows of a matrix whose box is one row."""
        if len(rows) != GATHER_ROWS or len(source.box) != 2 or source.box[0] != 1:
            raise ValueError(f"gather takes {GATHER_ROWS} rows and a box of shape (1, n); {source.name!r} is not one")
        self._load(source, [Int32(column), *rows], self.address + offset, lanes, gather=True)

    def _load(
        self,
        source: TensorMap,
        coord: list[Int32],
        address: Int32,
        lanes: Int32 | int | None = None,
        *,
        once: bool = False,
        gather: bool = False,
        multicast: bool = False,
    ) -> None:
        if self._expected is None and not self._in_l2:
            raise ValueError("only load() and load_weights() can load into a stage")
        if self._weights_only and not source.weight:
            raise ValueError(
                f"load_weights runs before the task's events, so the box {source.name!r} must be weight=True"
            )
        if self._expected is not None:
            # The other CTA sends as many bytes as this one does.
            size = source.bytes * (GATHER_ROWS if gather else 2 if multicast else 1)
            # A barrier counts the bytes that came, and not the gaps between them.
            size >>= source.unpacks
            self._expected.add(size if lanes is None else size * lanes)
        issues = elected() if lanes is None else self._warp.lane < lanes
        policy = evict_first_policy() if once else None
        # Outside the branch, so that a stage's loads share the arithmetic: one warp issues them all.
        full = None if self._in_l2 else self._full_address()
        branch(issues, partial(self._issue, source, coord, address, full, policy, gather, pair.BOTH * multicast))

    def _full_address(self) -> Int32:
        """With 2-CTA MMA, both CTAs' bytes count on the leader's barrier, where the MMA warp waits."""
        own = self._warp.barriers("stage full").address(self._slot)
        return pair.address_in(pair.LEADER, own) if self._warp.cta_group == 2 else own

    def _issue(
        self,
        source: TensorMap,
        coord: list[Int32],
        address: Int32,
        full: Int32 | None,
        policy: Int64 | None,
        gather: bool,
        multicast: int,
    ) -> None:
        if full is None:
            mode = primitives.TMALoadMode.TILE_GATHER4 if gather else None
            primitives.cp_async_bulk_tensor_prefetch(source.pointer, coord, [], mode=mode)
        else:
            group = self._warp.cta_group
            load_box(address, source.address, coord, full, policy, gather=gather, cta_group=group, multicast=multicast)
