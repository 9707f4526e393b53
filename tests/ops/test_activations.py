"""The built-in activations in a kernel, against PyTorch's own functions."""

import math

import cutlass
import pytest
import torch
from cutlass import cute
from torch.nn.functional import gelu, relu, silu

import etc_cute as etc
from etc_cute.device import load_vector, store_vector
from etc_cute.ops.activations import as_function

CASES = {
    etc.Activation("silu", limit=3): lambda g, u: silu(g.clamp(max=3)) * u.clamp(-3, 3),
    etc.Activation("gelu"): lambda g, u: gelu(g.double()).float() * u,
    etc.Activation("gelu_pytorch_tanh"): lambda g, u: gelu(g.double(), approximate="tanh").float() * u,
    etc.Activation("relu"): lambda g, u: relu(g) * u,
    etc.Activation("relu2_no_mul"): lambda g, u: relu(u) ** 2,
    etc.Activation("swigluoai_uninterleave"): lambda g, u: silu(1.702 * g.clamp(max=7)) / 1.702 * (u.clamp(-7, 7) + 1),
    etc.Activation("swiglustep", limit=2): lambda g, u: silu(g).clamp(max=2) * u.clamp(-2, 2),
    etc.Activation("situ", limit=4, up_limit=25): lambda g, u: 100 * (g / 4).tanh() * g.sigmoid() * (u / 25).tanh(),
}
ACTIVATIONS, COUNT = tuple(CASES), 8 * etc.device.Task.threads


class Activate(etc.Tile):
    @cute.jit
    def compute(self, task, x, out):
        values = [load_vector(x, (row, 8 * task.thread), 8) for row in range(2)]
        for row in cutlass.range_constexpr(len(ACTIVATIONS)):
            store_vector(out, (row, 8 * task.thread), ACTIVATIONS[row](*values[1 - ACTIVATIONS[row].gated :]))


def test_each_activation_from_tiny_to_huge_values_and_on_nan(device):
    g = etc.Graph()
    args = g.input("x", (2, COUNT), torch.float32), g.output("out", (len(CASES), COUNT), torch.float32)
    g.call_device(Activate(), (1,), args)
    x = device.randn(2, COUNT) * 10 ** (device.randn(2, COUNT) * 1.5)
    x[0, 0], x[1, 1], x[:, 2] = math.nan, math.nan, 0
    for (activation, reference), actual in zip(CASES.items(), device.run(g)(x=x), strict=True):
        # `tanh.approx` is good to 11 bits. Where 1 + erf cancels, the error is absolute.
        scale = 1 + x[1].abs().nan_to_num()
        torch.testing.assert_close(
            actual / scale, reference(*x) / scale, rtol=2e-3, atol=1e-6, equal_nan=True, msg=activation.name
        )


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: "mish", "no activation 'mish'; there are silu"),
        (lambda: "situ", "needs a limit"),
        (lambda: "swigluoai", "use swigluoai_uninterleave"),
        (lambda: etc.Activation("gelu", alpha=2.0), "has no alpha"),
        (lambda: etc.Activation("silu", limit=0), "positive, finite number, got 0"),
        (lambda: torch.nn.SiLU(), "cannot call torch's"),
        (lambda: silu, "cannot call torch's"),
        (lambda: lambda a, b, c: a, "takes 3 arguments"),
    ],
)
def test_an_activation_that_cannot_work_is_refused(make, complaint):
    with pytest.raises(etc.ArgumentError, match=complaint):
        as_function(make())
