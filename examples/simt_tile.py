"""A SIMT tile of your own: one method of plain CuTe DSL. This one takes the softmax of each row."""

import sys

import cutlass
import torch
from cutlass import Float32, cute

import etc_cute as etc


class Softmax(etc.Tile):
    @cute.jit
    def compute(self, task, x, y):
        row = 4 * task.coord[0] + task.warp  # four warps, a row each
        if row < x.shape[0]:
            top, total = Float32(-3e38), Float32(0)
            for column in cutlass.range(task.lane, x.shape[1], 32):
                top = cute.arch.fmax(top, x[row, column])
            top = cute.arch.warp_reduction_max(top)
            for column in cutlass.range(task.lane, x.shape[1], 32):
                total += cute.math.exp(x[row, column] - top)
            total = cute.arch.warp_reduction_sum(total)
            for column in cutlass.range(task.lane, x.shape[1], 32):
                y[row, column] = cute.math.exp(x[row, column] - top) / total


def main(device="sim"):
    g = etc.Graph()
    rows = g.dim("rows", max=4096)
    x, y = g.input("x", (rows, 100), torch.float32), g.output("y", (rows, 100), torch.float32)
    g.call_device(Softmax(), grid=(etc.ceil_div(rows, 4),), args=(x, y))

    x = torch.randn(10, 100, device="cpu" if device == "sim" else device)
    torch.testing.assert_close(etc.compile(g).on(device)(x=x), x.softmax(1))
    print("matches PyTorch")


if __name__ == "__main__":
    main(*sys.argv[1:])
