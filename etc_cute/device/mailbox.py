"""Data that is its own flag: the receiver polls the words themselves, so there is no counter, fence or second read.

A mailbox starts each launch as zeros, and a word holds the complement of its value. Only a NaN could then look
empty, and it is sent as another NaN. Each word stands alone, so relaxed accesses are enough.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cutlass
from cutlass import Int32, Int64, Uint32, cute

from etc_cute.abi import WARP_SIZE, Stall
from etc_cute.device.values import ElementType, register_list, select
from etc_cute.device.warp import Warp

WORDS = (1, 2, 4)


@dataclass(frozen=True)
class Mailbox:
    """What a tile gets for a `g.mailbox`. A vector has 4, 8 or 16 bytes, and is aligned to its size."""

    _tensor: cute.Tensor
    _warp: Warp
    _state: Int64

    @property
    def shape(self) -> tuple[Any, ...]:
        return self._tensor.shape

    @property
    def element_type(self) -> ElementType:
        return self._tensor.element_type

    def post(self, coord: cute.Coord, values: cute.TensorSSA | cutlass.Numeric) -> None:
        """By any thread: a number, or a vector from ``coord`` on. Nothing else that it wrote goes with it."""
        is_vector = isinstance(values, cute.TensorSSA)
        held = cute.make_rmem_tensor(cute.size(values.shape) if is_vector else 1, self.element_type)
        count = self._words(cute.size(held))
        held.store(values.to(self.element_type)) if is_vector else held.fill(self.element_type(values))
        words = [Int32(cutlass.max(Uint32(~_as_vector(held, Int32)[n]), Uint32(1))) for n in range(count)]
        cute.arch.inline_ptx(
            f"st.relaxed.gpu.global{_vector(count)}.b32 [{{$r0}}], {register_list('r', 1, count)};",
            read_only_args=[self._address(coord), *words],
        )

    def receive(self, coords: Sequence[cute.Coord], count: int) -> list[cute.TensorSSA]:
        """By whole warps: waits for ``count`` elements from each of this thread's ``coords`` on.

        Past the deadline, it reports the launch as failed and gives NaNs. Leaving the kernel would strand the other
        compute warps at their barrier.
        """
        size, addresses = self._words(count), [self._address(coord) for coord in coords]
        held = cute.make_rmem_tensor((size, len(addresses)), Int32)
        self._warp.watchdog.spin_or_report(
            functools.partial(_poll, addresses, held), functools.partial(self._report, addresses, held)
        )
        for number in range(cute.size(held)):
            held[number] = ~held[number]
        return [_as_vector(held[None, number], self.element_type).load() for number in range(len(addresses))]

    def _words(self, count: int) -> int:
        if (words := count * self.element_type.width / 32) not in WORDS:
            raise ValueError(f"a mailbox takes 4, 8 or 16 bytes at a time, not {count} of {self.element_type}")
        return int(words)

    def _address(self, coord: cute.Coord) -> Int64:
        return Int64((self._tensor.iterator + cute.crd2idx(coord, self._tensor.layout)).toint())

    def _report(self, addresses: list[Int64], held: cute.Tensor) -> None:
        where = Int32(-1)
        for number, address in enumerate(addresses):
            where = select(_least(held[None, number]) == 0, Int32(address - self._state), where)
        lane = cute.arch.warp_redux_sync(select(where >= 0, self._warp.lane, WARP_SIZE - 1), "min")
        self._warp.watchdog.report(Stall.MAILBOX, cute.arch.shuffle_sync(where, lane), 0, 0)


def _as_vector(registers: cute.Tensor, dtype: ElementType) -> cute.Tensor:
    """`cute.recast_tensor` would turn a single word into its first element, repeated."""
    count = cute.size(registers) * registers.element_type.width // dtype.width
    return cute.make_tensor(cute.recast_ptr(registers.iterator, dtype=dtype), cute.make_layout(count))


def _vector(count: int) -> str:
    return f".v{count}" if count > 1 else ""


def _least(words: cute.Tensor) -> Uint32:
    return functools.reduce(cutlass.min, (Uint32(words[number]) for number in range(cute.size(words))))


def _poll(addresses: list[Int64], held: cute.Tensor) -> cutlass.Boolean:
    size = held.shape[0]
    for number, address in enumerate(addresses):
        words = cute.arch.inline_ptx(
            f"ld.relaxed.gpu.global{_vector(size)}.b32 {register_list('w', 0, size)}, [{{$r0}}];",
            write_only_types=[Int32] * size,
            read_only_args=[address],
        )
        for position, word in enumerate(words if size > 1 else [words]):
            held[position, number] = word
    return cute.arch.vote_all_sync(_least(held) != 0)
