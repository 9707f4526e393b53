"""What a tile's author programs against."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from cutlass import Int32, cute

from etc_cute.abi import COMPUTE_THREADS, COMPUTE_WARPS, SCRATCH_MARK, WARP_SIZE
from etc_cute.device.accumulator import Accumulator, Accumulators
from etc_cute.device.boxes import Layout, layout_algebra
from etc_cute.device.handoffs import Handoff
from etc_cute.device.layout import ACCUMULATOR_COLUMNS, BARRIER_BYTES, BOX_ALIGNMENT, STAGE_ALIGNMENT, TO_MMA
from etc_cute.device.pipeline import StageReader
from etc_cute.device.ranks import Ranks
from etc_cute.device.stages import Stage, Stages
from etc_cute.device.stores import Stores
from etc_cute.device.tma import TensorMap
from etc_cute.device.values import VECTOR_BYTES, ElementType, Variable, mark, row_major, shared_tensor
from etc_cute.device.warp import Warp
from etc_cute.graph.function import Box, DeviceFunction, takes


@dataclass(frozen=True)
class Task:
    """One task of a call, as one thread sees it."""

    # The task's place in the grid. A ragged axis gives two: the segment and the offset in it.
    coord: tuple[Int32, ...]
    # On a ragged axis: the place along the whole axis, and the items in the task's segment.
    position: Int32
    segment_size: Int32
    maps: Mapping[str, TensorMap]
    _warp: Warp
    _ranks: Ranks
    # In `prepare_load` and `load`: how many warps share this task's loads, and which of them this is.
    parts: Int32 | int = 1
    part: Int32 | int = 0
    # How many threads run `compute`.
    threads: int = COMPUTE_THREADS
    _shared_bytes: int = 0
    _in_compute: bool = False
    _accumulators: Accumulators | None = None
    _reader: StageReader | None = None
    _stores: Stores | None = None
    # How many hand-offs the tile has, and this role's place in them all.
    _handoffs: int = 0
    _phases: Variable | None = None
    # The most that any tile of the kernel has.
    _channels: int = 0
    _claims: list[int] = field(default_factory=list)

    @property
    def thread(self) -> Int32:
        """From 0 to ``threads`` in ``compute``."""
        return self._warp.thread

    @property
    def warp(self) -> Int32:
        return self._warp.index

    @property
    def lane(self) -> Int32:
        return self._warp.lane

    @property
    def cta(self) -> Int32 | int:
        """In a tile with ``ctas = 2``: which of the pair this is."""
        return 0 if self._warp.cta is None else self._warp.cta

    @property
    def rank(self) -> Int32 | int:
        return self._ranks.own

    @property
    def ranks(self) -> int:
        return self._ranks.count

    def on_rank(self, rank: Int32 | int, tensor: cute.Tensor) -> cute.Tensor:
        """That rank's copy of a buffer that spans ranks."""
        return self._ranks.tensor_on(rank, tensor)

    def sum_over_ranks(self, tensor: cute.Tensor, coords: Sequence[Any]) -> list[cute.TensorSSA]:
        """Eight elements from each of ``coords`` on, summed in fp32 over every rank's copy of a 16-bit buffer.

        The switch sums them where there is multicast. All are asked for at once, since a round trip is long.
        """
        return self._ranks.sums(tensor, coords)

    def _require_compute(self, what: str) -> None:
        if not self._in_compute:
            raise ValueError(f"task.{what}() belongs to the compute role")

    def sync(self) -> None:
        """A barrier among the compute threads. Never use a barrier of the whole CTA in a tile."""
        self._require_compute("sync")
        self._warp.sync_task()

    def shared(self, dtype: ElementType, shape: int | tuple[int, ...] | Layout) -> cute.Tensor:
        """A new tensor in the tile's ``shared_bytes`` of scratch, for this task only: row-major, or in a layout.

        In a tile with hand-offs, ``mma`` gets the same tensors by making the same calls in the same order.
        """
        if not self._handoffs:
            self._require_compute("shared")
        if isinstance(shape, cute.ComposedLayout | cute.Layout):
            layout, alignment = shape, STAGE_ALIGNMENT if isinstance(shape, cute.ComposedLayout) else BOX_ALIGNMENT
        else:
            layout, alignment = row_major(shape), VECTOR_BYTES
        offset, size = -(-sum(self._claims) // alignment) * alignment, cute.size_in_bytes(dtype, layout)
        if offset + size > self._shared_bytes:
            raise ValueError(
                f"shared memory: {offset} + {size} = {offset + size} bytes, "
                f"but the tile's shared_bytes is {self._shared_bytes}"
            )
        mark(SCRATCH_MARK, self._warp.address("scratch") + offset, size)
        self._claims[:] = [offset + size]
        return shared_tensor(dtype, self._warp.address("scratch") + offset, layout, math.gcd(offset, STAGE_ALIGNMENT))

    def store(self, target: TensorMap, source: cute.Tensor, coords: cute.Tensor) -> None:
        """A TMA store of scratch that the threads have just written, to the block ``coords`` of ``target.tensor``.

        All threads call it together. When it returns, the sources of the stores before it may be overwritten, so
        two buffers are enough. The task's events fire only once all its stores have landed.
        """
        self._require_compute("store")
        assert self._stores is not None
        self._stores.store(target, source, coords)

    def wait_for_stores(self) -> None:
        """By all threads together. When it returns, the source of the last store may be overwritten too."""
        self._require_compute("wait_for_stores")
        assert self._stores is not None
        self._stores.wait_until_read()
        self.sync()

    def accumulator(self, wait: bool = True) -> Accumulator:
        """Waits for the task's last ``mma``. Without ``wait``, the tile's hand-offs must order what it reads."""
        self._require_compute("accumulator")
        if self._accumulators is None:
            raise ValueError("task.accumulator() needs a tile with an mma method")
        return self._accumulators.wait_full() if wait else self._accumulators.current()

    def handoff(self, channel: Int32 | int, group: int | None = 0) -> Handoff:
        """In ``compute``, a channel to the MMA warp. In ``mma``, that channel of a ``group`` of four compute warps.

        With ``group=None`` on both sides, all groups share the channel.
        """
        if self._phases is None or not 0 <= (channel if isinstance(channel, int) else 0) < self._handoffs:
            raise ValueError(f"hand-off {channel} needs compute or mma, in a tile with handoffs > {channel}")
        if group is None:
            return self._shared_handoff(channel, self._phases)
        if not 0 <= group < self.threads // COMPUTE_THREADS or (self._in_compute and group):
            raise ValueError(f"only mma names a group, and this tile has {self.threads // COMPUTE_THREADS}")
        own = self.warp // COMPUTE_WARPS if self._in_compute and self.threads > COMPUTE_THREADS else group
        return Handoff(self._warp, own * self._channels + channel, self._in_compute, self._phases)

    def _shared_handoff(self, channel: Int32 | int, phases: Variable) -> Handoff:
        """Its barriers follow the groups' own, since a warp that misses a barrier's phases loses count of them."""
        groups = self.threads // COMPUTE_THREADS
        first = groups * self._channels * (groups > 1)
        if self._warp.cta_group == 2 or self.threads != self._warp.compute_threads:
            raise ValueError(
                "a hand-off of all groups needs cta_group 1, and no tile with more compute_warps beside it"
            )
        if (first + self._channels) * BARRIER_BYTES > self._warp.layout[TO_MMA].bytes:
            raise ValueError(f"({groups} groups + 1) × {self._channels} hand-offs need over {WARP_SIZE} barriers")
        return Handoff(self._warp, first + channel, self._in_compute, phases, groups)

    def next_stage(self) -> Stage:
        """For a tile that loads but has no ``mma``: gives back the previous stage and waits for the next.

        All threads must call it together.
        """
        self._require_compute("next_stage")
        if self._reader is None:
            raise ValueError("task.next_stage() needs a tile that loads and has no mma method")
        return self._reader.next()


# What each method takes before the call's arguments.
_LEADING_PARAMETERS = {"compute": 1, "check": 1, "boxes": 0, "reads": 1, "writes": 1, "cost": 1}


class Tile(DeviceFunction):
    """A device function. Define a ``@cute.jit`` method for each role that it needs.

    Each gets the call's arguments last: tensors as ``cute.Tensor``, integers as ``Int32``; or all in
    one object, if the tile names its ``operands``. The framework owns all barriers, and waits for and notifies the
    call's events.
    """

    # Scratch for `task.shared`.
    shared_bytes = 0
    # Warps that run `compute`, in groups of four; and the registers that each of their threads needs, if more than
    # an equal share.
    compute_warps = COMPUTE_WARPS
    registers: int | None = None
    # How much of the stack ptxas may spill to, in a kernel with this tile. Beyond it, a spill is an error.
    stack_bytes = 0
    # With more than 256, a task has all of TMEM, so its MMAs wait for the epilogue before it.
    tmem_columns = ACCUMULATOR_COLUMNS
    # Channels for `task.handoff`.
    handoffs = 0
    # With `ctas = 2`: 2 for 2-CTA MMA, which is the default; 1 for MMAs of each CTA's own, and multicast loads.
    cta_group: int | None = None
    # On a ragged grid: whether an idle CTA may first run an empty task of segment -1, which brings the code from DRAM.
    # That waits for no event and notifies none, so it must not touch global memory.
    rehearses = False

    def declare_boxes(self, *args: Any) -> Mapping[str, Box]:
        with layout_algebra():
            return dict(super().declare_boxes(*args))

    def __extract_mlir_values__(self) -> list[Any]:
        """Tells the DSL that a tile holds no run-time value, so that its methods can be called in a branch."""
        return []

    def __new_from_mlir_values__(self, values: list[Any]) -> Tile:
        return self

    def compute(self, task: Task, *args: Any) -> None:
        """Runs on ``task.threads`` threads. A SIMT tile needs nothing else."""

    def stages(self, task: Task, *args: Any) -> Stages:
        """The task's pipeline. May run before its events have fired, so must not read their data."""
        raise ValueError("a tile that loads must define stages()")

    def splits_loads(self, task: Task, *args: Any) -> Any:
        """Whether four further warps share ``load`` for this task: one warp cannot issue many small boxes in time."""
        return False

    def load_weights(self, task: Task, stage: Stage, *args: Any) -> None:
        """Loader warp, for each stage: the loads that depend on no event, and so may be prefetched."""

    def prepare_load(self, task: Task, *args: Any) -> Any:
        """Loader warp, once the events have fired: a value for ``load``."""

    def load(self, task: Task, stage: Stage, prepared: Any, *args: Any) -> None:
        """Loader warp, for each stage: the loads that depend on the task's events.

        A tile with no ``prepare_load`` may leave ``prepared`` out.
        """

    def mma(self, task: Task, stage: Stage, accumulator: Accumulator, *args: Any) -> None:
        """MMA warp, for each stage once it is full. ``compute`` then reads ``task.accumulator()``."""

    def accepts(self, count: int) -> str | None:
        if not any(defines(self, role) for role in ("compute", "load", "load_weights")):
            return f"the tile {self.name} defines no compute method"
        if defines(self, "mma") and not loads(self):
            return f"the tile {self.name} defines mma, but neither load nor load_weights"
        if self.operands is not None and not takes(self, "operands", count):
            names = ", ".join(inspect.signature(self.operands).parameters)
            return f"{self.name} takes the arguments ({names}), but the call gives {count}"
        for method, leading in _LEADING_PARAMETERS.items():
            if not (takes(self, method, leading + count) or (self.operands and takes(self, method, leading + 1))):
                names = ", ".join(list(inspect.signature(getattr(self, method)).parameters)[leading:])
                return f"{self.name}.{method} takes the arguments ({names}), but the call gives {count}"
        return None


def cta_group(tile: DeviceFunction) -> int:
    return getattr(tile, "cta_group", None) or tile.ctas


def defines(tile: DeviceFunction, method: str) -> bool:
    return isinstance(tile, Tile) and getattr(type(tile), method) is not getattr(Tile, method)


def loads(tile: DeviceFunction) -> bool:
    return defines(tile, "load") or defines(tile, "load_weights")


def splits_loads(tile: DeviceFunction) -> bool:
    return defines(tile, "splits_loads") and defines(tile, "load")
