import pytest
import torch

import etc_cute as etc
from etc_cute.schedulers import Dynamic, Hybrid, Static, WeightPrefetch
from tests.compiler.test_events import run_segments, segment_graph
from tests.schedulers.cases import SCHEDULERS
from tests.tiles import AddOne, Nothing


@pytest.mark.parametrize("name", SCHEDULERS)
def test_any_sm_count_and_empty_grids_events_and_queues(device, name):
    kernel = device.compile(segment_graph(), SCHEDULERS[name])
    for sms in (1, 3, 147, 148):
        run = device.bind(kernel, sms=sms)
        for sizes in ([2, 0, 5, 1], [], [0, 0]) if sms < 147 else ([1, 0, 3],):
            run_segments(run, sizes, device.memory)


@pytest.mark.parametrize("name", SCHEDULERS)
def test_the_launch_after_a_deadline_works(device, name):
    g = etc.Graph()
    tiles, e = etc.ragged(counts=g.input("counts", (2,), torch.int32), max=4), g.event("e", (2,))
    x, y = g.input("x", (2, 4), torch.int32), g.output("y", (2, 4), torch.int32)
    g.call_device(Nothing(), (tiles,), out_edges={e: "sm->s"})
    g.call_device(AddOne(), (2,), (x, y), in_edges={e: "i->i"})
    run = device.compile(g, SCHEDULERS[name]).on(device.name, deadline=0.05, **device.options(sms=3))
    x = torch.zeros(2, 4, dtype=torch.int32, device=device.memory)

    def launch(*counts):
        y = run(x=x, counts=torch.tensor(counts, dtype=torch.int32, device=device.memory))
        run.synchronize()
        return y

    # Tasks past `max` do not run. A barrier counts those that do, and so misses nothing.
    if name != "unfused":
        with pytest.raises(etc.DeadlineError, match=r"event e\[1\] to reach 9|the scheduler's entries"):
            launch(1, 9)
    assert torch.equal(launch(2, 2), x + 1)


def test_the_queue_has_room_for_every_task_at_the_largest_shape(device):
    g = etc.Graph()
    n = g.dim("n", max=40)
    x, y, e = g.input("x", (n, 4), torch.int32), g.output("y", (n, 4), torch.int32), g.event("e", (n,))
    g.call_device(Nothing(), (n, 2), out_edges={e: "ij->i"})
    g.call_device(AddOne(), (n,), (x, y), in_edges={e: "i->i"})
    x = torch.zeros(40, 4, dtype=torch.int32, device=device.memory)
    run = device.run(g, Dynamic(), sms=8)
    assert torch.equal(run(x=x), x + 1)


def test_a_queue_too_large_is_refused_at_compile_time():
    g = etc.Graph()
    g.call_device(Nothing(), (2**29,))
    with pytest.raises(etc.CompileError, match=r"Dynamic needs \d+ words"):
        etc.compile(g, Dynamic())


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: Static("fastest"), "round_robin or cost"),
        (lambda: Static("cost", samples={"m": [1]}), "not values of a dim"),
        (lambda: Hybrid(["Stomp"]), "no call named 'Stomp'; it has Copy, AddOne"),
        (lambda: WeightPrefetch(Static), "instance of a Scheduler"),
        (lambda: Static, "must be a Scheduler or one of"),
    ],
)
def test_a_bad_scheduler_is_refused(make, complaint):
    with pytest.raises(etc.ArgumentError, match=complaint):
        etc.compile(segment_graph(), make())
