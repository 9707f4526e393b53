"""A scheduler of your own: free CTAs draw tickets for the tasks in program order.

It balances load like a dynamic queue, with one atomic a task and no pushes. It cannot deadlock: whatever a
task waits for has a lower ticket, which some CTA has already drawn.
"""

import sys

import cutlass
import torch
from cutlass import Int32, cute

import etc_cute as etc
from etc_cute import ops, schedulers
from etc_cute.device import Plan, Scheduler


class Tickets(Scheduler):
    lookahead = 2  # hold few tasks, so that a free CTA finds work left

    def plan(self, outline):
        """On the host. The state is zero at the start of each launch."""
        return Plan(state={"next_ticket": 1})

    @cute.jit
    def draw(self, worker):
        worker.wait_for_room()
        ticket = Int32(0)
        if worker.lane == 0:
            ticket = cute.arch.atomic_add(worker.state("next_ticket"), Int32(1), sem="relaxed", scope="gpu")
        return cute.arch.shuffle_sync(ticket, 0)

    @cute.jit
    def run(self, worker):
        """On the device: one warp of each CTA."""
        ticket, first = self.draw(worker), Int32(0)
        for call in cutlass.range(worker.calls):
            tasks = worker.enter(call)
            while ticket < first + tasks:
                worker.submit(ticket - first)
                ticket = self.draw(worker)
            first += tasks


def main(device="sim"):
    g = etc.Graph()
    x = g.input("x", (g.dim("rows", max=1024), 128), torch.float16)
    w = g.weight("w", (128, 128), torch.float16)
    ops.linear(g, ops.linear(g, x, w), w, out=g.output("y", x.shape, torch.float32))
    kernel = etc.compile(g, scheduler=schedulers.WeightPrefetch(Tickets()))

    with torch.device("cpu" if device == "sim" else device):
        x, w = torch.randn(300, 128).half(), (torch.randn(128, 128) * 0.1).half()
    expected = (x.float() @ w.float().T).half().float() @ w.float().T
    torch.testing.assert_close(kernel.on(device, {"w": w})(x=x), expected, rtol=2e-3, atol=2e-3)
    print("matches PyTorch")


if __name__ == "__main__":
    main(*sys.argv[1:])
