"""Tensor maps, as device code sees them."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cutlass
from cutlass import Int32, Int64, cute
from cutlass.experimental import primitives

from etc_cute.abi import TENSOR_MAP_BYTES
from etc_cute.device.boxes import cut_into_boxes, swizzle_bytes
from etc_cute.device.dsl_versions import pure_ptx
from etc_cute.device.values import shared_address

GATHER_ROWS = 4


@dataclass(frozen=True)
class TensorMap:
    """One of the tile's boxes. Coordinates are in the tensor's own axis order; outside it, loads give 0."""

    name: str
    address: Int64
    box: tuple[int, ...]
    bytes: int
    weight: bool
    swizzle: int
    _shape: Callable[[], Sequence[Int32 | int]]
    unpacks: bool = False

    @property
    def tensor(self) -> cute.Tensor:
        """The coordinates of the mapped tensor. Cut and partition it as you would the tensor itself."""
        # CuTe would take an axis of one element for one that never moves.
        return cute.make_identity_tensor(
            tuple(Int32(1) if isinstance(size, int) and size == 1 else size for size in self._shape())
        )

    def boxes_of(self, coords: cute.Tensor, shared: cute.Tensor) -> list[tuple[list[Int32], Int32]]:
        """The coordinates and the shared address of each box of a copy."""
        if not isinstance(shared, cute.Tensor) or shared.memspace != cutlass.AddressSpace.smem:
            raise ValueError("a copy's other side must be in shared memory, from stage.view or task.shared")
        size, own = shared.element_type.width // 8, self.bytes // math.prod(self.box)
        if size != own:
            raise ValueError(f"the box {self.name!r} has elements of {own} bytes, but the shared tensor of {size}")
        if (swizzle := swizzle_bytes(shared)) != self.swizzle:
            raise ValueError(f"the box {self.name!r} has swizzle={self.swizzle}, but the shared tensor {swizzle}")
        pieces, address = cut_into_boxes(self.box, coords, shared), shared_address(shared)
        origin = coords[0] if isinstance(coords[0], tuple) else (coords[0],)
        if len(origin) != len(self.box):
            raise ValueError(f"these coordinates are not those of the box {self.name!r}")
        return [([*map(operator.add, origin, steps)], address + offset * size) for steps, offset in pieces]

    @property
    def pointer(self) -> cute.Pointer:
        return cute.make_ptr(cutlass.Uint8, self.address, cutlass.AddressSpace.generic, assumed_align=64)

    def innermost_first(self, coord: Sequence[Int32 | int]) -> list[Int32]:
        if len(coord) != len(self.box):
            raise ValueError(f"the box {self.name!r} has {len(self.box)} axes, but got {len(coord)} coordinates")
        return [Int32(value) for value in reversed(coord)]

    def prefetch(self, coord: Sequence[Int32 | int]) -> None:
        """Each calling thread starts one box on its way into L2."""
        primitives.cp_async_bulk_tensor_prefetch(self.pointer, self.innermost_first(coord), [])

    def acquire(self) -> None:
        """Needed once in each CTA before it uses a map that the host copied into global memory."""
        cute.arch.inline_ptx(
            f"fence.proxy.tensormap::generic.acquire.sys [{{$r0}}], {TENSOR_MAP_BYTES};",
            read_only_args=[self.address],
        )

    def prefetch_descriptor(self) -> None:
        cute.arch.inline_ptx("prefetch.tensormap [{$r0}];", read_only_args=[self.address])


def evict_first_policy() -> Int64:
    """An L2 policy for data that is read once, so that it pushes out nothing that is read again."""
    return pure_ptx("createpolicy.fractional.L2::evict_first.b64 {$w0}, 1.0;", Int64)


def load_box(
    target: Int32,
    source: Int64,
    coord: Sequence[Int32],
    barrier: Int32,
    policy: Int64 | None,
    *,
    gather: bool,
    cta_group: int = 1,
    multicast: int = 0,
) -> None:
    """In PTX, since the DSL's own wrappers refuse a gather in 4.8. ``multicast`` is a mask of CTAs."""
    operands = [target, source, barrier, *coord, *([] if policy is None else [policy])]
    names = [f"{{$r{number}}}" for number in range(len(operands))]
    shape = "2d.tile::gather4" if gather else f"{len(coord)}d"
    space = "cluster" if multicast or cta_group == 2 else "cta"
    qualifiers = ".multicast::cluster" * bool(multicast) + ".cta_group::2" * (cta_group == 2)
    last = f", {multicast}" * bool(multicast)
    if policy is not None:
        qualifiers, last = f"{qualifiers}.L2::cache_hint", f"{last}, {names[-1]}"
    cute.arch.inline_ptx(
        f"cp.async.bulk.tensor.{shape}.shared::{space}.global.mbarrier::complete_tx::bytes{qualifiers} "
        f"[{names[0]}], [{names[1]}, {{{', '.join(names[3 : 3 + len(coord)])}}}], [{names[2]}]{last};",
        read_only_args=operands,
    )


def store_box(source: Int32, target: Int64, coord: Sequence[Int32]) -> None:
    names = ", ".join(f"{{$r{number}}}" for number in range(2, 2 + len(coord)))
    cute.arch.inline_ptx(
        f"cp.async.bulk.tensor.{len(coord)}d.global.shared::cta.bulk_group [{{$r1}}, {{{names}}}], [{{$r0}}];",
        read_only_args=[source, target, *coord],
    )
