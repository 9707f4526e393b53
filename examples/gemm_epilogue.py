"""A fused GEMM is an epilogue function: here relu(x @ w.T + bias), on the tensor cores."""

import sys

import torch
from cutlass import cute

import etc_cute as etc
from etc_cute import ops
from etc_cute.device import load_vector


def bias_relu(values, row, column, bias):
    values += load_vector(bias, column, 8)  # 8 fp32 results, from [row, column] on
    return cute.where(values > 0, values, 0.0)


def main(device="sim"):
    g = etc.Graph()
    x = g.input("x", (g.dim("rows", max=4096), 256), torch.bfloat16)
    w, bias = g.weight("w", (384, 256), torch.bfloat16), g.weight("bias", (384,), torch.float32)
    ops.linear(g, x, w, epilogue=bias_relu, extra=[bias], out=g.output("y", (x.shape[0], 384), torch.float32))

    with torch.device("cpu" if device == "sim" else device):
        x, w, bias = torch.randn(50, 256).bfloat16(), torch.randn(384, 256).bfloat16(), torch.randn(384)
    y = etc.compile(g).on(device, {"w": w, "bias": bias})(x=x)
    torch.testing.assert_close(y, (x.float() @ w.float().T + bias).relu(), rtol=1e-4, atol=1e-3)
    print("matches PyTorch")


if __name__ == "__main__":
    main(*sys.argv[1:])
