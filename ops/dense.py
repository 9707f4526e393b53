"""Dense ops, one line each. Each adds a call and returns its result: ``out``, or else a new buffer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from etc_cute.errors import GraphError
from etc_cute.graph import Graph, PackedWeight, QuantizedWeight, Size, Tensor, pack
from etc_cute.ops.checks import expect_matrices
from etc_cute.ops.gated import Activation, GatedGemm, swiglu
from etc_cute.ops.gemm import DenseMainloop, Gemm
from etc_cute.ops.norm import RmsNorm
from etc_cute.ops.quantize import quantize
from etc_cute.ops.scaled import scaled, scaled_call

Weight = Tensor | QuantizedWeight | PackedWeight


def _result(g: Graph, out: Tensor | None, name: str, shape: tuple[Size, ...], like: Tensor) -> Tensor:
    return g.buffer(g.unused_name(f"{name}.out"), shape, like.dtype) if out is None else out


def call_gemm(g: Graph, tile: DenseMainloop[Any], x: Tensor, weight: Weight, *rest: Any, name: str) -> None:
    """Calls ``tile`` on ``(x, weight, *rest)``. For a quantised weight, a call that quantises ``x`` comes first."""
    args: tuple[Any, ...] = x, weight, *rest
    if not isinstance(weight, Tensor):
        weight = pack(weight, tile.halves, g)
        if weight.ndim != 2 or x.shape[1] != weight.shape[1]:
            raise GraphError(f"{name}: {weight} must have shape [*, {x.shape[1]}], to multiply {x}")
        rows = quantize(g, x, weight.format, name)
        tile, args = scaled_call(scaled(tile, weight, rows.spans, x.dtype), rows, weight, *rest)
    g.call_device(tile, tile.grid(*args[:2]), args, name=name)


def _expect_operands(name: str, x: Tensor, weight: Weight) -> None:
    expect_matrices(name, x, *([] if isinstance(weight, QuantizedWeight | PackedWeight) else [weight]))


def linear(
    g: Graph,
    x: Tensor,
    weight: Weight,
    *,
    epilogue: Callable[..., Any] | None = None,
    extra: Sequence[Any] = (),
    out: Tensor | None = None,
    name: str = "linear",
) -> Tensor:
    """``x @ weight.T``, passed through ``epilogue(values, row, column, *extra)`` if there is one."""
    _expect_operands(name, x, weight)
    tile, name = Gemm(epilogue), g.unused_name(name)
    out = _result(g, out, name, (x.shape[0], weight.shape[0]), x)
    call_gemm(g, tile, x, weight, out, *extra, name=name)
    return out


def gated_linear(
    g: Graph,
    x: Tensor,
    gate_up: Weight,
    *,
    activation: Activation = swiglu,
    out: Tensor | None = None,
    name: str = "gated_linear",
) -> Tensor:
    """``activation(x @ gate.T, x @ up.T)``, by default SwiGLU, where ``gate_up`` has the gate's rows first."""
    _expect_operands(name, x, gate_up)
    tile, name = GatedGemm(activation=activation), g.unused_name(name)
    out = _result(g, out, name, (x.shape[0], gate_up.shape[0] // 2), x)
    call_gemm(g, tile, x, gate_up, out, name=name)
    return out


def rms_norm(
    g: Graph, x: Tensor, weight: Tensor, eps: float = 1e-6, *, out: Tensor | None = None, name: str = "rms_norm"
) -> Tensor:
    expect_matrices(name, x)
    tile, name = RmsNorm(eps), g.unused_name(name)
    out = _result(g, out, name, x.shape, x)
    g.call_device(tile, tile.grid(x), (x, weight, out), name=name)
    return out
