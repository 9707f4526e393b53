"""When things happen, from the simulator's record."""

from collections import Counter
from typing import NamedTuple

import cutlass
import pytest
import torch
from cutlass import Int32, cute

import etc_cute as etc
from etc_cute import ops
from etc_cute.schedulers import Balanced, Dynamic, Hybrid, Static, Unfused, WeightPrefetch
from tests.tiles import Nothing

PRODUCER, CONSUMER = 0, 1


class Entry(NamedTuple):
    order: int
    cta: int
    call: int
    coord: tuple
    values: tuple


def entries(run, name):
    """The marks of one name, each with the task that its warp had at the time."""
    task, found = {}, []
    for order, mark in enumerate(run.last_run.marks):
        if mark.name == "task":
            task[mark.cta, mark.warp] = mark.values
        elif mark.name == name and (name != "finished" or mark.warp == 0):
            call, *coord = task[mark.cta, mark.warp]
            found.append(Entry(order, mark.cta, call, tuple(coord), mark.values))
    return found


def of_call(found, call):
    return [entry for entry in found if entry.call == call]


class Busy(etc.Tile):
    """Task i takes time in proportion to `work + i * extra`."""

    def cost(self, coord, sink, work, extra):
        return 10**5 * (work + coord[0] * extra)

    @cute.jit
    def compute(self, task, sink, work, extra):
        total = Int32(1)
        for step in cutlass.range(work + task.coord[0] * extra, unroll=1):
            total = total * 3 + step
        if task.thread == 0:
            sink[task.coord[0]] = total


def run_pipeline(scheduler):
    g = etc.Graph()
    e = g.event("e", (3,))
    g.call_device(Busy(), (3,), (g.output("sink", (3,), torch.int32), 2000, 4000), out_edges={e: "i->i"}, name="slow")
    g.call_device(Nothing(), (3,), in_edges={e: "i->i"}, name="next")
    run = etc.compile(g, scheduler).on("sim", sms=6, record=True)
    run()
    return run


@pytest.mark.parametrize(
    ("scheduler", "overlaps"),
    [
        (Balanced(), True),
        (Static(), True),
        (Dynamic(), True),
        (Dynamic(early_push=False), True),
        (Hybrid("next"), True),
        (Unfused(), False),
    ],
    ids=["balanced", "static", "dynamic", "dynamic-late", "hybrid", "unfused"],
)
def test_a_consumer_starts_before_its_producer_operator_has_finished(scheduler, overlaps):
    run = run_pipeline(scheduler)
    starts, ends = of_call(entries(run, "ready"), CONSUMER), of_call(entries(run, "finished"), PRODUCER)
    assert (len(starts), len(ends)) == (3, 3)
    assert (starts[0].order < ends[-1].order) == overlaps
    own_end = {end.coord[0]: end.order for end in ends}
    assert all(start.order > own_end[start.coord[0]] for start in starts)


@pytest.mark.parametrize("early_push", [True, False])
def test_early_push_comes_before_the_producers_finish(early_push):
    run = run_pipeline(Dynamic(early_push))
    pushes = [push for push in entries(run, "push") if push.values[0] == CONSUMER]
    first_end = of_call(entries(run, "finished"), PRODUCER)[0]
    assert sum(push.values[1] for push in pushes) == 3
    assert {push.order < first_end.order for push in pushes} == {early_push}


@pytest.mark.parametrize("inner", [Static(), Dynamic(), Unfused()], ids=["static", "dynamic", "unfused"])
def test_weights_move_before_the_wait_ends(inner):
    g = etc.Graph()
    x, w, e = g.input("x", (16, 2048), torch.float16), g.weight("w", (128, 2048), torch.float16), g.event("e")
    g.call_device(Busy(), (1,), (g.buffer("sink", (1,), torch.int32), 20_000, 0), out_edges={e: "i->"})
    g.call_device(ops.Gemm(), (1, 1), (x, w, g.output("y", (16, 128), torch.float32)), in_edges={e: "ij->"})
    x, w = torch.randn(16, 2048).half(), torch.randn(128, 2048).half()

    def launch(scheduler):
        run = etc.compile(g, scheduler).on("sim", {"w": w}, sms=2, record=True)
        torch.testing.assert_close(run(x=x), x.float() @ w.float().T, rtol=1e-4, atol=1e-2)
        assert run.last_run.counters.bytes_read_from(w) == w.nbytes
        (ready,) = of_call(entries(run, "ready"), CONSUMER)
        early = [load for load in entries(run, "prefetched") if load.order < ready.order]
        return len(early), run.last_run.counters.bytes_prefetched_from(w)

    # Six stages of 36 KiB, each with two blocks of weights, fit in the pool.
    assert launch(WeightPrefetch(inner, l2_stages=5)) == (6, 5 * 2 * 128 * 64 * 2)
    if isinstance(inner, Static):
        assert launch(inner) == (0, 0)


def test_the_cost_policy_evens_out_the_load_and_reuses_the_next_larger_sample():
    g = etc.Graph()
    n = g.dim("n", max=16)
    g.call_device(Busy(), (n,), (g.output("sink", (n,), torch.int32), 0, 1))

    def owners(run, size):
        run(n=size)
        finished = entries(run, "finished")
        assert sorted(entry.coord[0] for entry in finished) == list(range(size))
        return {entry.coord[0]: entry.cta for entry in finished}

    def heaviest(owned):
        return max(Counter(cta for task, cta in owned.items() for _ in range(task)).values())

    by_turn = etc.compile(g, Static()).on("sim", sms=4, record=True)
    kernel = etc.compile(g, Static("cost", samples={"n": [8]}, sms=4))
    by_cost = kernel.on("sim", sms=4, record=True)
    assert (heaviest(owners(by_turn, 8)), heaviest(owners(by_cost, 8))) == (3 + 7, 7)
    assert owners(by_cost, 5).items() <= owners(by_cost, 8).items()
    assert owners(by_cost, 9).items() <= owners(by_cost, 16).items()
    assert set(owners(kernel.on("sim", sms=3, record=True), 16).values()) == {0, 1, 2}


def test_balanced_gives_fewer_tasks_to_a_cta_that_is_held_up():
    g = etc.Graph()
    g.call_device(Busy(), (1,), (g.output("sink", (1,), torch.int32), 20_000, 0))
    g.call_device(Nothing(), (etc.ragged(counts=g.input("counts", (2,), torch.int32), max=30),))

    def tasks_by_cta(scheduler):
        run = etc.compile(g, scheduler).on("sim", sms=3, record=True)
        run(counts=torch.tensor([10, 20], dtype=torch.int32))
        finished = of_call(entries(run, "finished"), 1)
        assert len({entry.coord for entry in finished}) == len(finished) == 30
        return Counter(entry.cta for entry in finished)

    assert tasks_by_cta(Static())[0] == 10
    assert tasks_by_cta(Balanced())[0] < Balanced.lookahead


@pytest.mark.parametrize("chained", [True, False])
def test_balanced_starts_each_round_of_a_chain_on_the_same_cta_and_spreads_other_calls(chained):
    g, waits = etc.Graph(), {}
    for number in range(13):
        done = {g.event(f"done{number}"): "i->"} if chained and number < 12 else {}
        # The number of arguments gives four kinds of code.
        g.call_device(Nothing(), (1,), (0,) * (number % 4), in_edges=waits, out_edges=done, name=f"call{number}")
        waits = done
    run = etc.compile(g, Balanced()).on("sim", sms=7, record=True, check=True)
    run()
    ctas = [entry.cta for entry in sorted(entries(run, "finished"), key=lambda entry: entry.call)]
    assert ctas == [number % (4 if chained else 7) for number in range(13)]
