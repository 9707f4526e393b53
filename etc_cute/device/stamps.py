"""Timestamps that a kernel writes about itself, if it was compiled with `trace`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import cutlass
from cutlass import Int32, Int64, cute

from etc_cute import abi
from etc_cute.device.values import Variable, elected, global_pointer, store_vector

WORDS_PER_STORE = 4


@dataclass(frozen=True)
class Stamps:
    """One warp's list. The host clears it before each launch."""

    address: Int64
    capacity: int
    count: Variable

    @cute.jit
    def write(self, name: str, task: Sequence[Int32]) -> None:
        if self.count.get() < self.capacity:
            now = cute.arch.globaltimer()
            # Only the low half of the time: a launch is far shorter than its four seconds.
            values = [Int32(1 + abi.STAMP_NAMES.index(name)), Int32(now), *task]
            words = cute.make_rmem_tensor((WORDS_PER_STORE, abi.STAMP_WORDS // WORDS_PER_STORE), Int32)
            for number in cutlass.range_constexpr(abi.STAMP_WORDS):
                words[number] = values[number]
            pointer = global_pointer(Int32, self.address + Int64(self.count.get()) * abi.STAMP_WORDS * 4, 16)
            if elected():
                for part in cutlass.range_constexpr(abi.STAMP_WORDS // WORDS_PER_STORE):
                    target = cute.make_tensor(pointer, cute.make_layout(abi.STAMP_WORDS))
                    store_vector(target, part * WORDS_PER_STORE, words[None, part].load())
            self.count.add(1)
