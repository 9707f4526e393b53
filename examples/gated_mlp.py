"""RMSNorm, a gated MLP and a residual in one kernel. No event is written: all are derived from regions."""

import sys

import torch
from cutlass import Float32
from torch.nn import functional

import etc_cute as etc
from etc_cute import ops
from etc_cute.device import load_vector

HIDDEN, INTERMEDIATE = 256, 192
SHAPES = {"gain": (HIDDEN,), "gate_up": (2 * INTERMEDIATE, HIDDEN), "down": (HIDDEN, INTERMEDIATE)}


def add_residual(values, row, column, residual):
    return values + load_vector(residual, (row, column), 8).to(Float32)


def build():
    g = etc.Graph()
    x = g.input("x", (g.dim("tokens", max=4096), HIDDEN), torch.float16)
    gain, gate_up, down = (g.weight(name, shape, torch.float16) for name, shape in SHAPES.items())
    normed = ops.rms_norm(g, x, gain, eps=1e-6)
    hidden = ops.gated_linear(g, normed, gate_up)
    ops.linear(g, hidden, down, epilogue=add_residual, extra=[x], out=g.output("y", x.shape, x.dtype))
    return g


def reference(x, gain, gate_up, down):
    gate, up = (functional.rms_norm(x, [HIDDEN], gain, 1e-6) @ gate_up.T).chunk(2, dim=1)
    return x + (functional.silu(gate) * up) @ down.T


def main(device="sim"):
    g = build()
    print(g)  # g.to_mermaid() and g.to_dot() draw it
    with torch.device("cpu" if device == "sim" else device):
        weights = {name: (torch.randn(shape) * 0.1).half() for name, shape in SHAPES.items()}
        x = torch.randn(150, HIDDEN).half()
    y = etc.compile(g, scheduler="dynamic").on(device, weights)(x=x)
    expected = reference(x.float(), *(weight.float() for weight in weights.values()))
    torch.testing.assert_close(y.float(), expected, rtol=2e-3, atol=2e-3)
    print("matches PyTorch")


if __name__ == "__main__":
    main(*sys.argv[1:])
