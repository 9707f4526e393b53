"""Softmax and top-k of one token's router logits, by one warp."""

from __future__ import annotations

import math
from dataclasses import dataclass

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import WARP_SIZE, select
from etc_cute.ops.limits import MAX_TOP_K as MAX_TOP_K

_TAKEN = -(2**31)
_MAGNITUDE = 2**31 - 1


@dataclass(frozen=True)
class Choice:
    """Lane r < k holds the r-th best expert and its logit."""

    expert: Int32
    logit: Float32
    best_logit: Float32


def read_logits(partial: cute.Tensor, token: Int32, lane: Int32, experts: int, terms: int = 1) -> list[Float32]:
    """Lane l gets the experts l, l + 32, ...; past the last, -inf. Sums the splits in a fixed order.

    With several ``terms``, a logit is the sum of as many columns, ``experts`` apart.
    """
    logits = []
    for first in range(0, experts, WARP_SIZE):
        expert = cutlass.min(first + lane, experts - 1)
        columns = [expert, *(expert + term * experts for term in range(1, terms))]
        parts = (partial[split, token, column] for column in columns for split in range(partial.shape[0]))
        # Starting from +0 also turns -0 into +0, so that the two tie.
        total = sum(parts, Float32(0))
        logits.append(select(first + lane < experts, total, -math.inf, Float32))
    return logits


def flip_negative(bits: Int32) -> Int32:
    """Makes the order of a float's bits that of its value. It is its own inverse."""
    return bits ^ ((bits >> 31) & _MAGNITUDE)


@cute.jit
def choose(logits: list[Float32], lane: Int32, experts: int, top_k: int) -> Choice:
    """Compares as integers, so that even NaNs give k different valid experts. The lower id wins a tie."""
    keys = cute.make_rmem_tensor(len(logits), Int32)
    for number in cutlass.range_constexpr(len(logits)):
        key = cutlass.max(flip_negative(logits[number].bitcast(Int32)), _TAKEN + 1)
        keys[number] = select(number * WARP_SIZE + lane < experts, key, _TAKEN)
    own_expert, own_key = Int32(0), Int32(0)
    # Not unrolled: this runs once on the critical path, where fetching code costs more than a branch.
    for rank in cutlass.range(top_k, unroll=1):
        best, best_key = _take_best(keys, lane, experts)
        own_expert, own_key = select(lane == rank, best, own_expert), select(lane == rank, best_key, own_key)
    logit = flip_negative(own_key).bitcast(Float32)
    return Choice(own_expert, logit, cute.arch.shuffle_sync(logit, 0))


def _take_best(keys: cute.Tensor, lane: Int32, experts: int) -> tuple[Int32, Int32]:
    ids = [first + lane for first in range(0, experts, WARP_SIZE)]
    own_key, own_expert = keys[0], ids[0]
    for number in range(1, len(ids)):
        own_expert = select(keys[number] > own_key, ids[number], own_expert)
        own_key = cutlass.max(keys[number], own_key)
    best_key = cute.arch.warp_redux_sync(own_key, "max")
    best = cute.arch.warp_redux_sync(select(own_key == best_key, own_expert, experts), "min")
    for number, expert in enumerate(ids):
        keys[number] = select(expert == best, _TAKEN, keys[number])
    return best, best_key


def weigh(choice: Choice, logits: list[Float32], lane: Int32, top_k: int, renormalize: bool) -> Float32:
    """The softmax weight of each lane's choice: among the chosen if ``renormalize``, else among all."""

    def exp(logit: Float32) -> Float32:
        return cute.math.exp(logit - choice.best_logit, fastmath=True)

    own = select(lane < top_k, exp(choice.logit), 0.0, Float32)
    share = own if renormalize else sum(map(exp, logits), Float32(0))
    return own / cute.arch.warp_reduction_sum(share)
