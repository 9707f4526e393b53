"""The last step of a mixture of experts: each token's weighted sum."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import (
    B200_SMS,
    WARP_SIZE,
    Box,
    Mailbox,
    Stage,
    Stages,
    Task,
    Tile,
    divide,
    load_vector,
    select,
    store_vector,
)
from etc_cute.errors import GraphError
from etc_cute.graph import Size, Tensor, ceil_div, maximum, minimum
from etc_cute.ops.checks import FLOATS, INDEX_DTYPES, Coord, Grid, Region, block_of, expect, expect_fixed, expect_grid
from etc_cute.ops.experts import late_share
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR
from etc_cute.ops.routing import is_expert
from etc_cute.ops.topk import MAX_TOP_K

# A stage is one token's pairs, COLUMNS wide: a box for each warp.
BOX_COLUMNS = WARP_SIZE * VECTOR
COLUMNS = Task.threads * VECTOR
BOXES = COLUMNS // BOX_COLUMNS
# Pairs whose ids and weights a task holds at a time.
BATCH_PAIRS = 4 * Task.threads
# A thread polls for one word of each pair, so that little is left to do when the last has come.
WORD = 2
POLLED_COLUMNS = Task.threads * WORD


@dataclass(frozen=True)
class CombineOperands:
    results: cute.Tensor
    ids: cute.Tensor
    weights: cute.Tensor
    out: cute.Tensor
    # `Combine.tokens_per_task(out)`
    count: Int32
    # A row for each token, added last: a shared expert's result.
    addend: cute.Tensor | None = None


class Combine(Tile):
    """Adds each token's pairs in fp32, in the order of their ranks, so that results repeat bit for bit.

    The pairs come by TMA, which keeps far more bytes in flight than the threads' own loads could.
    """

    operands = CombineOperands
    shared_bytes = 2 * 4 * BATCH_PAIRS

    def __init__(self, experts: int, weighed: bool = False, *, first: int = 0) -> None:
        """``weighed``: the results have their `early_share` already. It starts at the token ``first``."""
        self.experts, self.weighed, self.first = experts, weighed, first

    def _groups(self, out: Tensor) -> Size:
        """Of tokens, so that the tasks are one wave."""
        return maximum(B200_SMS // ceil_div(out.shape[1], COLUMNS), 1)

    def _tokens(self, out: Tensor) -> Size:
        return maximum(out.shape[0] - self.first, 0)

    def tokens_per_task(self, out: Tensor) -> Size:
        return maximum(ceil_div(self._tokens(out), self._groups(out)), 1)

    def grid(self, out: Tensor) -> Grid:
        groups = minimum(ceil_div(self._tokens(out), self.tokens_per_task(out)), self._groups(out))
        return groups, ceil_div(out.shape[1], COLUMNS)

    def check(self, grid: Grid, args: CombineOperands) -> None:
        out, count = args.out, args.count
        _check_choices(args.ids, args.weights, out)
        expect(args.results, (out.shape[0] * args.ids.shape[1], out.shape[1]), OPERAND_DTYPES)
        if args.addend is not None:
            expect(args.addend, out.shape, OPERAND_DTYPES)
        if count != self.tokens_per_task(out):
            raise GraphError(f"the last argument must be {self.tokens_per_task(out)}, not {count}")
        expect_grid(grid, self.grid(out))

    def boxes(self, args: CombineOperands) -> dict[str, Box]:
        addend = {} if args.addend is None else {"addend": Box(args.addend, (1, BOX_COLUMNS), swizzle=0)}
        return {"pairs": Box(args.results, (args.ids.shape[1], BOX_COLUMNS), swizzle=0), **addend}

    def reads(self, coord: Coord, args: CombineOperands) -> list[Region]:
        # Nearly every task has a token of the last experts, so finer waits would only add polls.
        return [args.results, args.ids, args.weights, *_addends(args)]

    def writes(self, coord: Coord, args: CombineOperands) -> list[Region]:
        first = self._first_token(coord, args)
        return [args.out[first : first + args.count, block_of(coord[1], COLUMNS)]]

    def _first_token(self, coord: Coord, args: CombineOperands) -> Any:
        return self.first + coord[0] * args.count

    def stages(self, task: Task, args: CombineOperands) -> Stages:
        tokens = cutlass.min(args.out.shape[0] - self._first_token(task.coord, args), args.count)
        return Stages(tokens, BOXES * _bytes_for_each_warp(task))

    def load(self, task: Task, stage: Stage, args: CombineOperands) -> None:
        pairs, token = task.maps["pairs"], self._first_token(task.coord, args) + stage.index
        row, column = token * args.ids.shape[1], task.coord[1] * COLUMNS + task.lane * BOX_COLUMNS
        offset = task.lane * _bytes_for_each_warp(task)
        stage.load(pairs, (row, column), offset, lanes=BOXES, once=True)
        if args.addend is not None:
            stage.load(task.maps["addend"], (token, column), offset + pairs.bytes, lanes=BOXES, once=True)

    @cute.jit
    def compute(self, task: Task, args: CombineOperands) -> None:
        results, ids, weights, out, count = args.results, args.ids, args.weights, args.out, args.count
        top_k, first, column = (
            ids.shape[1],
            self._first_token(task.coord, args),
            task.coord[1] * COLUMNS + task.thread * VECTOR,
        )
        stop, own_rank = cutlass.min(first + count, out.shape[0]), cutlass.min(task.lane, top_k - 1)
        rows = top_k + len(_addends(args))
        sWeights, sCounts = task.shared(Float32, BATCH_PAIRS), task.shared(Int32, BATCH_PAIRS)
        for batch in cutlass.range(first, stop, BATCH_PAIRS // top_k, unroll=1):
            if batch > first:
                task.sync()
            self._read_choices(task, ids, weights, batch, stop, sWeights, sCounts)
            for token in cutlass.range(batch, cutlass.min(batch + BATCH_PAIRS // top_k, stop), unroll=1):
                stage = task.next_stage()
                sPairs = stage.tensor(results.element_type, (BOXES, rows, BOX_COLUMNS))
                own_pair = (token - batch) * top_k + own_rank
                counts, weight = cute.arch.vote_ballot_sync(sCounts[own_pair] != 0), sWeights[own_pair]
                total = cute.full(VECTOR, 0.0, Float32)
                for rank in cutlass.range_constexpr(top_k):
                    values = load_vector(sPairs, (task.warp, rank, task.lane * VECTOR), VECTOR)
                    total += _unpack(values, (counts >> rank) & 1 != 0) * cute.arch.shuffle_sync(weight, rank)
                for addend in _addends(args):
                    sAddend = stage.tensor(addend.element_type, (BOXES, rows, BOX_COLUMNS))
                    total += load_vector(sAddend, (task.warp, top_k, task.lane * VECTOR), VECTOR).to(Float32)
                if column < out.shape[1]:
                    store_vector(out, (token, column), total)

    def _read_choices(
        self,
        task: Task,
        ids: cute.Tensor,
        weights: cute.Tensor,
        first: Int32,
        stop: Int32,
        sWeights: cute.Tensor,
        sCounts: cute.Tensor,
    ) -> None:
        """All at once: one token at a time, each load would queue behind the stages in flight."""
        pairs, choices = [task.thread + step for step in range(0, BATCH_PAIRS, task.threads)], []
        for pair in pairs:
            token, rank = divide(pair, ids.shape[1])
            place = cutlass.min(first + token, stop - 1), rank
            choices.append(_read_choice(ids, weights, place, self.experts, self.weighed))
        for pair, (counts, weight) in zip(pairs, choices, strict=True):
            sCounts[pair], sWeights[pair] = Int32(counts), weight
        task.sync()


@dataclass(frozen=True)
class PostedOperands:
    posted: Mailbox
    ids: cute.Tensor
    weights: cute.Tensor
    out: cute.Tensor
    addend: cute.Tensor | None = None


class CombinePosted(Tile):
    """As `Combine`, and with the same bits, for the first tokens: a thread polls for the rows that `Down` posts."""

    operands = PostedOperands

    def __init__(self, experts: int, weighed: bool) -> None:
        self.experts, self.weighed = experts, weighed

    def grid(self, out: Tensor, most_tokens: int) -> Grid:
        return minimum(out.shape[0], most_tokens), ceil_div(out.shape[1], POLLED_COLUMNS)

    def check(self, grid: Grid, args: PostedOperands) -> None:
        _check_choices(args.ids, args.weights, args.out)
        if args.addend is not None:
            expect(args.addend, args.out.shape, FLOATS)

    def reads(self, coord: Coord, args: PostedOperands) -> list[Region]:
        return [args.posted, args.ids, args.weights, *_addends(args)]

    def writes(self, coord: Coord, args: PostedOperands) -> list[Region]:
        return [args.out[coord[0], block_of(coord[1], POLLED_COLUMNS)]]

    @cute.jit
    def compute(self, task: Task, args: PostedOperands) -> None:
        token, column = task.coord[0], task.coord[1] * POLLED_COLUMNS + task.thread * WORD
        ranks, total = range(args.ids.shape[1]), cute.full(WORD, 0.0, Float32)
        choices = [_read_choice(args.ids, args.weights, (token, rank), self.experts, self.weighed) for rank in ranks]
        counts = [each for each, _ in choices]
        addends = [load_vector(each, (token, _inside(column, each)), WORD) for each in _addends(args)]
        # Nobody posts a padding pair, so in its place this waits for one that counts.
        stand_in = functools.reduce(lambda other, rank: select(counts[rank], rank, other), ranks, -1)
        if stand_in >= 0:
            inside = _inside(column, args.out)
            places = [(token * len(ranks) + select(counts[rank], rank, stand_in), inside) for rank in ranks]
            rows = args.posted.receive(places, WORD)
            for rank in cutlass.range_constexpr(len(ranks)):
                total += _unpack(rows[rank], counts[rank]) * choices[rank][1]
        if column < args.out.shape[1]:
            store_vector(args.out, (token, column), sum((each.to(Float32) for each in addends), total))


def _inside(column: Int32, rows: cute.Tensor) -> Int32:
    return cutlass.min(column, rows.shape[1] - WORD)


def _addends(args: CombineOperands | PostedOperands) -> list[Any]:
    return [] if args.addend is None else [args.addend]


def _bytes_for_each_warp(task: Task) -> int:
    return sum(each.bytes for each in task.maps.values())


def _check_choices(ids: Tensor, weights: Tensor, out: Tensor) -> None:
    expect(out, (None, None), FLOATS)
    expect_fixed(out, 1, VECTOR)
    expect(ids, (out.shape[0], None), INDEX_DTYPES)
    expect(weights, ids.shape, FLOATS)
    if expect_fixed(ids, 1) > MAX_TOP_K:
        raise GraphError(f"{ids} has more than {MAX_TOP_K} experts for each token")


def _read_choice(
    ids: cute.Tensor, weights: cute.Tensor, place: tuple[Int32, Int32], experts: int, weighed: bool
) -> tuple[cutlass.Boolean, Float32]:
    """Whether the pair counts, and what is left of its weight."""
    counts, weight = is_expert(ids[place], experts), Float32(weights[place])
    return counts, select(counts, late_share(weight) if weighed else weight, 0.0, Float32)


def _unpack(values: cute.TensorSSA, counts: cutlass.Boolean) -> cute.TensorSSA:
    """As fp32, or zeros for a padding pair, whose row was never written."""
    held = cute.make_rmem_tensor(cute.size(values.shape), values.dtype)
    held.store(values)
    words = cute.make_tensor(cute.recast_ptr(held.iterator, dtype=Int32), cute.make_layout(cute.size(held) // WORD))
    for number in range(cute.size(words)):
        words[number] = select(counts, words[number], 0)
    return held.load().to(Float32)
