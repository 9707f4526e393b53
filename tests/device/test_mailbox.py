"""Mailboxes, and calls that start at launch."""

import pytest
import torch
from cutlass import cute

import etc_cute as etc
from etc_cute import ops, sim
from etc_cute.device import load_vector, store_vector

THREADS = 128


class Post(etc.Tile):
    def __init__(self, count=4, skipped=-1):
        self.count, self.skipped = count, skipped

    def reads(self, coord, x, box):
        return [x[coord[0]]]

    def writes(self, coord, x, box):
        return [box[coord[0]]]

    @cute.jit
    def compute(self, task, x, box):
        place = task.coord[0], task.thread * self.count
        if task.coord[0] * THREADS + task.thread != self.skipped:
            box.post(place, load_vector(x, place, self.count))


class Reverse(etc.Tile):
    """Each task waits for a row that some other SM posts."""

    def __init__(self, count=4):
        self.count = count

    def reads(self, coord, box, y):
        return [box[y.shape[0] - 1 - coord[0]]]

    def writes(self, coord, box, y):
        return [y[coord[0]]]

    @cute.jit
    def compute(self, task, box, y):
        column = task.thread * self.count
        (values,) = box.receive([(y.shape[0] - 1 - task.coord[0], column)], self.count)
        store_vector(y, (task.coord[0], column), values)


def declare(dtype=torch.float32, count=4):
    g = etc.Graph()
    shape = g.dim("rows", max=16), THREADS * count
    return g, g.input("x", shape, dtype), g.mailbox("box", shape, dtype), g.output("y", shape, dtype)


def reversal(dtype=torch.float32, count=4, at_launch=(False, False), skipped=-1):
    g, x, box, y = declare(dtype, count)
    g.call_device(Post(count, skipped), x.shape[:1], (x, box), name="post", at_launch=at_launch[0])
    g.call_device(Reverse(count), x.shape[:1], (box, y), name="reverse", at_launch=at_launch[1])
    return g


@pytest.mark.parametrize(
    ("scheduler", "at_launch"),
    [
        *((name, (False, False)) for name in ("balanced", "dynamic", "unfused")),
        ("dynamic", (True, False)),
        ("static", (True, True)),
    ],
)
def test_each_launch_receives_its_own_values_on_any_number_of_sms(device, scheduler, at_launch):
    g = reversal(at_launch=at_launch)
    assert "event" not in str(g)
    kernel = device.compile(g, scheduler)
    for sms in (1, 5):
        run = device.bind(kernel, sms=sms)
        for rows in (11, 0, 3, 16):
            x = device.randn(rows, 4 * THREADS)
            assert torch.equal(run(x=x), x.flip(0))


@pytest.mark.parametrize(("dtype", "count"), [(torch.float32, 1), (torch.bfloat16, 8), (torch.float16, 4)])
def test_every_number_arrives_with_its_bits_and_a_nan_as_a_nan(device, dtype, count):
    words = torch.randint(-(2**31), 2**31, (2, THREADS * count * dtype.itemsize // 4), dtype=torch.int32)
    # Zeros of both signs, and the words next to the one that would look empty.
    words[0, :6] = torch.tensor([0, -(2**31), -1, -2, 0xFFFF, -(2**16)])
    x = words.view(dtype).to(device.memory)
    y = device.run(reversal(dtype, count))(x=x).flip(0)
    assert torch.equal(y.isnan(), x.isnan())
    assert torch.equal(y.nan_to_num().view(torch.int32), x.nan_to_num().view(torch.int32))


def test_a_word_that_nobody_posts_is_named(device):
    kernel = device.compile(reversal(skipped=THREADS + 40))
    run, x = kernel.on(device.name, sms=2, deadline=1e-4), device.randn(2, 4 * THREADS)
    with pytest.raises(etc.DeadlineError, match=r"call 'reverse'.* waited for mailbox box\[1, 160\]"):
        run(x=x)
        run.synchronize()
    assert torch.equal(run(x=x[:1]), x[:1])


def test_a_saved_kernel_keeps_its_mailbox(device, tmp_path):
    device.compile(reversal(at_launch=(True, True)), "static").save(tmp_path / "kernel")
    x = device.randn(3, 4 * THREADS)
    assert torch.equal(device.bind(etc.load(tmp_path / "kernel"))(x=x), x.flip(0))


def test_a_mailbox_is_quicker_than_an_event_and_a_launch_than_a_scheduler():
    class Copy(Post):
        @cute.jit
        def compute(self, task, x, y):
            place = task.coord[0], task.thread * 4
            store_vector(y, place, load_vector(x, place, 4))

    def time(g):
        run = etc.compile(g, "balanced").on("sim", sms=8, timing=sim.TimingModel())
        run(x=torch.randn(4, 4 * THREADS))
        return run.last_run.modelled_us

    g, x, _, y = declare()
    between = g.buffer("between", x.shape, x.dtype)
    for args in ((x, between), (between, y)):
        g.call_device(Copy(), x.shape[:1], args)
    assert time(g) > time(reversal()) > time(reversal(at_launch=(True, True)))


@pytest.mark.parametrize(
    ("shape", "dtype", "complaint"),
    [
        ((8,), torch.int32, "the dtype must be one of float32"),
        ((4, 3), torch.bfloat16, "fill whole 32-bit words"),
        ((2**21,), torch.float32, "the limit is 4194304"),
    ],
)
def test_a_mailbox_that_cannot_work_is_refused(shape, dtype, complaint):
    with pytest.raises(etc.GraphError, match=complaint):
        etc.Graph().mailbox("box", shape, dtype)


class Undeclared(etc.Tile):
    def compute(self, task, *args):
        pass


@pytest.mark.parametrize(
    ("calls", "complaint"),
    [
        ("reverse post", "to which no earlier call posts"),
        ("post post reverse", "a word takes one value in a launch"),
        ("post reverse post", "must come before call 'Reverse'"),
        ("undeclared reverse", "must define reads and writes"),
        ("post reverse!", "cannot start at launch: it receives from call 'Post'"),
        ("post! reverse! undeclared_y", "cannot start at launch: it notifies the event"),
        ("post! undeclared_y reverse!", "cannot start at launch: it waits for the event"),
    ],
)
def test_calls_that_could_hang_or_mix_values_are_refused(calls, complaint):
    g, x, box, y = declare()
    kinds = {
        "post": (Post(), (x, box)),
        "reverse": (Reverse(), (box, y)),
        "undeclared": (Undeclared(), (box,)),
        "undeclared_y": (Undeclared(), (y,)),
    }
    for call in calls.split():
        tile, args = kinds[call.rstrip("!")]
        g.call_device(tile, x.shape[:1], args, at_launch=call.endswith("!"))
    with pytest.raises(etc.GraphError, match=complaint):
        etc.compile(g)


def test_a_tile_that_loads_stages_cannot_start_at_launch():
    g, tile = etc.Graph(), ops.Gemm()
    x, w = g.input("x", (16, 64), torch.bfloat16), g.weight("w", (128, 64), torch.bfloat16)
    g.call_device(tile, tile.grid(x, w), (x, w, g.output("y", (16, 128), x.dtype)), at_launch=True)
    with pytest.raises(etc.GraphError, match="cannot start at launch: its tile loads stages"):
        etc.compile(g)
