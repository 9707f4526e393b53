"""The paper's row sum. Each block of 32 rows is summed as soon as its own four partial sums exist.

python examples/row_sum.py [sim | cuda]
"""

import sys

import torch
from cutlass import Float32, cute

import etc_cute as etc


class PartialSum(etc.Tile):
    @cute.jit
    def compute(self, task, a, b):
        i, j = task.coord
        if task.thread < 32:
            row, total = 32 * i + task.thread, Float32(0)
            for k in range(32):
                total += a[row, 32 * j + k]
            b[row, j] = total


class FinalSum(etc.Tile):
    @cute.jit
    def compute(self, task, b, c):
        (i,) = task.coord
        if task.thread < 32:
            row = 32 * i + task.thread
            c[row] = b[row, 0] + b[row, 1] + b[row, 2] + b[row, 3]


def build():
    g = etc.Graph()
    n = g.dim("n", max=1024)
    a = g.input("a", (n * 32, 128), torch.float32)
    b = g.buffer("b", (n * 32, 4), torch.float32)
    c = g.output("c", (n * 32,), torch.float32)
    e = g.event("e", (n,))
    g.call_device(PartialSum(), grid=(n, 4), args=(a, b), out_edges={e: "ij->i"})
    g.call_device(FinalSum(), grid=(n,), args=(b, c), in_edges={e: "i->i"})
    return g


def main(device="sim"):
    row_sum = etc.compile(build()).on(device)
    for rows in (32, 320):  # one kernel serves every size
        x = torch.randn(rows, 128, device="cpu" if device == "sim" else device)
        torch.testing.assert_close(row_sum(a=x), x.sum(1), rtol=1e-5, atol=1e-4)
        print(f"{rows} rows: matches PyTorch")


if __name__ == "__main__":
    main(*sys.argv[1:])
