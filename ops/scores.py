"""What a router computes with: one token's numbers, spread over a warp."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import WARP_SIZE, divide, select
from etc_cute.errors import ArgumentError, check_count
from etc_cute.ops import topk
from etc_cute.ops.checks import group_size

_LEAST_KEY = -(2**31)


@dataclass(frozen=True)
class Chosen:
    """``count`` different places among ``size``, best first, one to a lane. Only `Scores.top` makes these."""

    place: Int32
    count: int
    size: int


def _arithmetic(function: Callable[[Any, Any], Any], reflected: bool = False) -> Callable[[Scores, Any], Scores]:
    def method(self: Scores, other: Scores | Float32 | float) -> Scores:
        if isinstance(other, Scores) and other.size != self.size:
            raise ArgumentError(f"cannot combine {self.size} scores with {other.size}")
        others = other.values if isinstance(other, Scores) else [Float32(other)] * len(self.values)
        operands = (others, self.values) if reflected else (self.values, others)
        return Scores(tuple(map(function, *operands)), self.lane, self.size)

    return method


@dataclass(frozen=True)
class Scores:
    """``size`` fp32 numbers, of which lane l has l, l + 32, ... What a lane has past the last means nothing."""

    values: tuple[Float32, ...]
    lane: Int32
    size: int

    __add__ = __radd__ = _arithmetic(operator.add)
    __mul__ = __rmul__ = _arithmetic(operator.mul)
    __sub__, __rsub__ = _arithmetic(operator.sub), _arithmetic(operator.sub, True)
    __truediv__, __rtruediv__ = _arithmetic(operator.truediv), _arithmetic(operator.truediv, True)

    @staticmethod
    def read(vector: cute.Tensor, lane: Int32) -> Scores:
        size = vector.shape[0]
        places = (cutlass.min(first + lane, size - 1) for first in range(0, size, WARP_SIZE))
        return Scores(tuple(Float32(vector[place]) for place in places), lane, size)

    def map(self, function: Callable[[Float32], Float32]) -> Scores:
        return Scores(tuple(Float32(function(value)) for value in self.values), self.lane, self.size)

    def exp(self) -> Scores:
        return self.map(lambda value: cute.math.exp(value, fastmath=True))

    def sigmoid(self) -> Scores:
        return ((self * -1.0).exp() + 1.0).map(cute.arch.rcp_approx)

    def softmax(self) -> Scores:
        powers = (self - self.max()).exp()
        return powers * (1.0 / powers.sum())

    def sum(self) -> Float32:
        return cute.arch.warp_reduction_sum(functools.reduce(operator.add, self._between(0, self.size, 0.0)))

    def max(self) -> Float32:
        keys = map(_key, self._between(0, self.size, -math.inf))
        return _value(cute.arch.warp_redux_sync(functools.reduce(cutlass.max, keys), "max"))

    def top(self, count: int) -> Chosen:
        """The lower place wins a tie, and even NaNs give valid places."""
        check_count("the number of scores to choose", count, min(self.size, topk.MAX_TOP_K))
        return Chosen(topk.choose(list(self.values), self.lane, self.size, count).expert, count, self.size)

    def __getitem__(self, chosen: Chosen) -> Scores:
        if not isinstance(chosen, Chosen) or chosen.size != self.size:
            raise ArgumentError(f"{self.size} scores can be indexed only by the `top` of as many")
        slot, lane = divide(chosen.place, WARP_SIZE)
        found, *others = (cute.arch.shuffle_sync(value, lane) for value in self.values)
        for number, value in enumerate(others, 1):
            found = select(slot == number, value, found, Float32)
        return Scores((found,), self.lane, chosen.count)

    def in_best_groups(self, groups: int, kept: int, ranked_by: int = 1) -> Scores:
        """With -inf outside the ``kept`` best of ``groups`` equal runs, by the sum of their ``ranked_by`` best."""
        size = group_size(self.size, groups, kept, ranked_by)
        if kept == groups:
            return self
        keys = [_key(self._sum_of_best(first, first + size, ranked_by)) for first in range(0, self.size, size)]
        # Lane g counts the groups that beat group g.
        own = functools.reduce(lambda other, group: select(self.lane == group, keys[group], other), range(groups), 0)
        beaten_by = sum(Int32((key > own) | ((key == own) & (self.lane > group))) for group, key in enumerate(keys))
        best = cute.arch.vote_ballot_sync(beaten_by < kept)
        values = []
        for slot, value in enumerate(self.values):
            group = cutlass.min(divide(slot * WARP_SIZE + self.lane, size)[0], groups - 1)
            values.append(select((best >> group) & 1 != 0, value, -math.inf, Float32))
        return Scores(tuple(values), self.lane, self.size)

    def _between(self, first: int, stop: int, otherwise: float) -> list[Float32]:
        """This lane's values in the slots that hold ``first:stop``, and ``otherwise`` in place of any other."""
        values = []
        for slot in range(first // WARP_SIZE, -(-stop // WARP_SIZE)):
            low, high = first - slot * WARP_SIZE, stop - slot * WARP_SIZE
            inside = (low <= 0 and high >= WARP_SIZE) or (self.lane >= low) & (self.lane < high)
            values.append(select(inside, self.values[slot], otherwise, Float32))
        return values

    def _sum_of_best(self, first: int, stop: int, count: int) -> Float32:
        own, *others = map(_key, self._between(first, stop, -math.inf))
        own_second = Int32(_LEAST_KEY)
        for key in others:
            own, own_second = cutlass.max(own, key), cutlass.max(own_second, cutlass.min(own, key))
        best = cute.arch.warp_redux_sync(own, "max")
        if count == 1:
            return _value(best)
        second = cute.arch.warp_redux_sync(select(own == best, own_second, own), "max")
        is_tied = cute.arch.popc(cute.arch.vote_ballot_sync(own == best)) > 1
        return _value(best) + _value(select(is_tied, best, second))


def _key(value: Float32) -> Int32:
    return topk.flip_negative(value.bitcast(Int32))


def _value(key: Int32) -> Float32:
    return topk.flip_negative(key).bitcast(Float32)
