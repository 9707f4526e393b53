import itertools

import pytest
import torch

import etc_cute as etc
from etc_cute.compiler.lower import lower
from etc_cute.compiler.memory import plan_memory
from tests.tiles import AddOne, AddTotal, Nothing


def chain(joins, width=8):
    """x -> b0 -> b1 ... -> y. A join is "row" (each task waits for its own row) or "all"."""
    g = etc.Graph()
    n = g.dim("n", max=16)
    buffers = [g.buffer(f"b{number}", (n, width), torch.int32) for number in range(len(joins))]
    tensors = [g.input("x", (n, width), torch.int32), *buffers, g.output("y", (n, width), torch.int32)]
    waits, tile = {}, AddOne()
    for number, (source, target) in enumerate(itertools.pairwise(tensors)):
        event = g.event(f"e{number}", (n,))
        g.call_device(tile, (n,), (source, target), in_edges=waits, out_edges={event: "i->i"})
        if number < len(joins):
            waits, tile = ({event: "i->j"}, AddTotal()) if joins[number] == "all" else ({event: "i->i"}, AddOne())
    return g


def sharing(g):
    placements = {t.name: p for t, p in plan_memory(lower(g)).placements.items() if t.kind == "buffer"}
    return {
        (a, b)
        for (a, p), (b, q) in itertools.combinations(placements.items(), 2)
        if p.offset < q.offset + q.bytes and q.offset < p.offset + p.bytes
    }


@pytest.mark.parametrize(
    ("joins", "shared"),
    [
        (["row", "row", "row", "row"], set()),
        (["all", "all", "all", "all"], {("b0", "b2"), ("b1", "b3")}),
        (["row", "all", "row"], {("b0", "b2")}),
        (["all", "row", "row"], set()),
        (["row", "row", "all", "row"], {("b0", "b3")}),
    ],
)
def test_buffers_share_bytes_only_where_events_order_their_uses(joins, shared):
    assert sharing(chain(joins)) == shared


@pytest.mark.parametrize(("least", "shared"), [(1, {("early", "late")}), (0, set())])
def test_a_call_that_may_be_empty_orders_nothing(least, shared):
    g = etc.Graph()
    first, second = g.event("first"), g.event("second")
    g.call_device(Nothing(), (4,), (g.buffer("early", (64,), torch.int32),), out_edges={first: "i->"})
    g.call_device(Nothing(), (g.dim("n", min=least, max=3),), in_edges={first: "i->"}, out_edges={second: "i->"})
    g.call_device(Nothing(), (4,), (g.buffer("late", (64,), torch.int32),), in_edges={second: "i->"})
    assert sharing(g) == shared


def test_a_kernel_that_reuses_buffers_is_right(device):
    joins = ["all", "row", "all", "all", "row", "all"]
    assert sharing(chain(joins))
    run = device.run(chain(joins))
    for rows in (7, 2):
        x = torch.randint(0, 3, (rows, 8), dtype=torch.int32, device=device.memory)
        expected = x + 1
        for join in joins:
            expected = expected + (expected.sum(0) if join == "all" else 1)
        assert torch.equal(run(x=x), expected.int())


@pytest.mark.parametrize(("rule", "shared"), [("ij->i", {("early", "late")}), ("ij->ij", set())])
def test_a_ragged_call_passes_an_order_on_unless_data_can_put_its_index_out_of_range(rule, shared):
    g = etc.Graph()
    early, late = (g.buffer(name, (8,), torch.int32) for name in ("early", "late"))
    tasks = (etc.ragged(counts=g.input("counts", (2,), torch.int32), max=16),)
    first, second = g.event("first"), g.event("second", (2,) * len(rule.partition(">")[2]))
    g.call_device(Nothing(), (4,), (early,), out_edges={first: "i->"})
    g.call_device(Nothing(), tasks, (), in_edges={first: "ij->"}, out_edges={second: rule})
    g.call_device(Nothing(), tasks, (late,), in_edges={second: rule})
    assert sharing(g) == shared
