"""Edges of each kind, run. The checker fails any of these if an event orders too little."""

import cutlass
import pytest
import torch
from cutlass import Int32, cute

import etc_cute as etc
from examples import row_sum
from tests.tiles import AddOne, Copy


def test_the_row_sum_serves_every_size_from_one_compilation(device):
    run = device.run(row_sum.build())
    for blocks in (3, 0, 1, 9, 3):
        x = device.randn(32 * blocks, 128)
        torch.testing.assert_close(run(a=x), x.sum(1), rtol=1e-5, atol=1e-4)


class Bucket(etc.Tile):
    """Sums the rows whose id names this task, as the paper's experts take their tokens."""

    @cute.jit
    def compute(self, task, values, ids, sums):
        (bucket,) = task.coord
        if task.thread == 0:
            total = Int32(0)
            for token in range(ids.shape[0]):
                for rank in range(ids.shape[1]):
                    if ids[token, rank] == bucket:
                        total += values[token, 0]
            sums[bucket] = total


def bucket_graph(buckets=5):
    g = etc.Graph()
    n = g.dim("n", max=40)
    x, given = g.input("x", (n, 1), torch.int32), g.input("ids", (n, 2), torch.int64)
    values, topk = g.buffer("values", (n, 1), torch.int32), g.buffer("topk", (n, 2), torch.int32)
    sums = g.output("sums", (buckets,), torch.int32)
    e = g.event("e", (buckets,))
    g.call_device(Copy(), (), (given, topk))
    g.call_device(AddOne(), (n,), (x, values), out_edges={e: lambda i: topk[i, :]})
    g.call_device(Bucket(), (buckets,), (values, given, sums), in_edges={e: "i->i"})
    return g


def test_a_run_time_tensor_picks_the_events_that_a_task_notifies(device):
    run = device.run(bucket_graph())
    for tokens, low, high in ((17, 0, 5), (0, 0, 5), (9, 3, 4), (12, -1, 7)):
        x = torch.randint(0, 100, (tokens, 1), dtype=torch.int32, device=device.memory)
        ids = torch.randint(low, high, (tokens, 2), device=device.memory)
        expected = torch.stack([((ids == bucket) * (x + 1)).sum() for bucket in range(5)])
        assert torch.equal(run(x=x, ids=ids), expected.int())


class Stamp(etc.Tile):
    @cute.jit
    def compute(self, task, seeds, stamps):
        segment, offset = task.coord
        if task.thread == 0:
            stamps[task.position] = seeds[segment, 0] * 1000 + offset * 10 + task.segment_size


class SumSegment(etc.Tile):
    @cute.jit
    def compute(self, task, stamps, indptr, sums):
        (segment,) = task.coord
        if task.thread == 0:
            total = Int32(0)
            for position in cutlass.range(indptr[segment], indptr[segment + 1]):
                total += stamps[position]
            sums[segment] = total


def segment_graph():
    g = etc.Graph()
    n = g.dim("n", max=70)
    x, given = g.input("x", (n, 1), torch.int32), g.input("indptr", (n + 1,), torch.int32)
    seeds, exp_indptr = g.buffer("seeds", (n, 1), torch.int32), g.buffer("exp_indptr", (n + 1,), torch.int32)
    stamps, sums = g.buffer("stamps", (300,), torch.int32), g.output("sums", (n,), torch.int32)
    seeded, stamped = g.event("seeded", (n,)), g.event("stamped", (n,))
    g.call_device(Copy(), (), (given, exp_indptr))
    g.call_device(AddOne(), (n,), (x, seeds), out_edges={seeded: "i->i"})
    tiles = etc.ragged(exp_indptr, max=300)
    g.call_device(Stamp(), (tiles,), (seeds, stamps), in_edges={seeded: "sm->s"}, out_edges={stamped: "sm->s"})
    g.call_device(SumSegment(), (n,), (stamps, given, sums), in_edges={stamped: "i->i"})
    return g


def run_segments(run, sizes, where):
    x = torch.arange(len(sizes), dtype=torch.int32, device=where)[:, None]
    indptr = torch.tensor([0, *sizes], device=where).cumsum(0).int()
    expected = [sum((s + 1) * 1000 + m * 10 + size for m in range(size)) for s, size in enumerate(sizes)]
    assert run(x=x, indptr=indptr).tolist() == expected


def test_a_run_time_prefix_sum_picks_the_tasks_that_an_event_releases(device):
    run = device.run(segment_graph())
    for sizes in ([2, 0, 5, 1], [0, 0, 0], [], [0, 9], torch.randint(0, 3, (70,)).tolist()):
        run_segments(run, sizes, device.memory)


class SumEvery(etc.Tile):
    @cute.jit
    def compute(self, task, values, sums):
        (first,) = task.coord
        if task.thread == 0:
            total = Int32(0)
            for row in cutlass.range(first, values.shape[0], sums.shape[0]):
                total += values[row, 0]
            sums[first] = total


def test_an_irregular_edge_is_counted_and_calls_may_come_in_any_order(device):
    g = etc.Graph()
    n = g.dim("n", max=20)
    x, values = g.input("x", (n, 1), torch.int32), g.buffer("values", (n, 1), torch.int32)
    e = g.event("e", (3,))
    g.call_device(SumEvery(), (3,), (values, g.output("sums", (3,), torch.int32)), in_edges={e: "i->i"})
    g.call_device(AddOne(), (n,), (x, values), out_edges={e: lambda i: i % 3})
    run = device.run(g)
    for rows in (11, 1, 0):
        x = torch.randint(0, 9, (rows, 1), dtype=torch.int32, device=device.memory)
        assert run(x=x).tolist() == [int((x[first::3] + 1).sum()) for first in range(3)]


@pytest.mark.parametrize("depth", [3, 12])
def test_code_is_emitted_once_however_many_calls_use_it(device, depth):
    g = etc.Graph()
    n = g.dim("n", max=8)
    source, waits = g.input("x", (n, 4), torch.int32), {}
    for layer in range(depth):
        target = (g.output if layer == depth - 1 else g.buffer)(f"t{layer}", (n, 4), torch.int32)
        event = g.event(f"e{layer}", (n,))
        g.call_device(AddOne(), (n,), (source, target), in_edges=waits, out_edges={event: "i->i"})
        source, waits = target, {event: "i->i"}
    kernel = device.compile(g)
    assert kernel.ptx.count("//@mark finished") == 1
    # The first call waits for nothing and the last feeds nothing; all between share their wiring too.
    assert kernel.ptx.count("red.relaxed") == 3
    x = torch.randint(0, 9, (5, 4), dtype=torch.int32, device=device.memory)
    assert torch.equal(device.bind(kernel)(x=x), x + depth)
