"""What activations need of fp32 vectors, under the names that torch gives it."""

from __future__ import annotations

import math

from cutlass import Float32, cute


def sigmoid(x: cute.TensorSSA) -> cute.TensorSSA:
    denominator = 1.0 + cute.math.exp2(x * -math.log2(math.e), fastmath=True)
    result = cute.make_rmem_tensor(cute.size(x.shape), Float32)
    for number in range(cute.size(x.shape)):
        result[number] = cute.arch.rcp_approx(denominator[number])
    return result.load()


def tanh(x: cute.TensorSSA) -> cute.TensorSSA:
    return cute.math.tanh(x, fastmath=True)


def erf(x: cute.TensorSSA) -> cute.TensorSSA:
    return cute.math.erf(x)


def clamp(x: cute.TensorSSA, min: float | None = None, max: float | None = None) -> cute.TensorSSA:
    """A NaN stays one."""
    if min is not None:
        x = cute.where(x < min, cute.full_like(x, min), x)
    if max is not None:
        x = cute.where(x > max, cute.full_like(x, max), x)
    return x
