"""Both of the paper's data-dependent forms, on a toy mixture of experts in which expert e scales by e + 1.

`topk` picks the event that each grouping task notifies, and `exp_indptr` the tasks that each event releases.
"""

import sys

import torch
from cutlass import Int32, cute

import etc_cute as etc

EXPERTS, WIDTH = 4, 128


class Plan(etc.Tile):
    """Counts each expert's tokens, and gives each token its place in expert order."""

    @cute.jit
    def compute(self, task, topk, exp_indptr, places):
        if task.thread == 0:
            place = Int32(0)
            for expert in range(EXPERTS):
                exp_indptr[expert] = place
                for token in range(topk.shape[0]):
                    if topk[token] == expert:
                        places[token] = place
                        place += 1
            exp_indptr[EXPERTS] = place


class Group(etc.Tile):
    @cute.jit
    def compute(self, task, x, places, grouped):
        (token,) = task.coord
        grouped[places[token], task.thread] = x[token, task.thread]


class Expert(etc.Tile):
    @cute.jit
    def compute(self, task, grouped, y):
        expert, _ = task.coord  # a ragged axis gives (segment, offset), and task.position along all of it
        y[task.position, task.thread] = grouped[task.position, task.thread] * (expert + 1)


def build():
    g = etc.Graph()
    n = g.dim("n", max=256)
    x, topk = g.input("x", (n, WIDTH), torch.float32), g.input("topk", (n,), torch.int32)
    exp_indptr, places = g.buffer("exp_indptr", (EXPERTS + 1,), torch.int32), g.buffer("places", (n,), torch.int32)
    grouped, y = g.buffer("grouped", x.shape, x.dtype), g.output("y", x.shape, x.dtype)
    planned, filled = g.event("planned"), g.event("filled", (EXPERTS,))

    g.call_device(Plan(), (), (topk, exp_indptr, places), out_edges={planned: "->"})
    g.call_device(Group(), (n,), (x, places, grouped), in_edges={planned: "t->"}, out_edges={filled: lambda t: topk[t]})
    g.call_device(Expert(), (etc.ragged(exp_indptr, max=n),), (grouped, y), in_edges={filled: "em->e"})
    return g


def main(device="sim"):
    with torch.device("cpu" if device == "sim" else device):
        x, topk = torch.randn(20, WIDTH), torch.randint(EXPERTS, (20,), dtype=torch.int32)
    y = etc.compile(build(), scheduler="dynamic").on(device)(x=x, topk=topk)
    torch.testing.assert_close(y, (x * (topk[:, None] + 1))[topk.argsort(stable=True)])
    print("matches PyTorch")


if __name__ == "__main__":
    main(*sys.argv[1:])
