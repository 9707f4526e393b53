"""Small tiles that several tests share."""

from __future__ import annotations

import cutlass
from cutlass import Int32, cute

import etc_cute as etc


class Nothing(etc.Tile):
    @cute.jit
    def compute(self, task, *args):
        pass


class AddOne(etc.Tile):
    """Row i of `target` is row i of `source`, plus one."""

    @cute.jit
    def compute(self, task, source, target):
        (row,) = task.coord
        for column in cutlass.range(task.thread, source.shape[1], task.threads):
            target[row, column] = source[row, column] + 1


class AddTotal(etc.Tile):
    """Row i of `target` is row i of `source`, plus the sum of all its rows."""

    @cute.jit
    def compute(self, task, source, target):
        (row,) = task.coord
        if task.thread < source.shape[1]:
            total = source[row, task.thread]
            for other in range(source.shape[0]):
                total += source[other, task.thread]
            target[row, task.thread] = total


class Copy(etc.Tile):
    """One task copies a whole int32 tensor."""

    @cute.jit
    def compute(self, task, source, target):
        for index in cutlass.range(task.thread, cute.size(source), task.threads):
            target[index] = Int32(source[index])
