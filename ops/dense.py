"""Dense ops, one line each. Each adds a call and returns its result: ``out``, or else a new buffer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from etc_cute.graph import Graph, Size, Tensor
from etc_cute.ops.checks import expect_matrices
from etc_cute.ops.gated import GatedGemm
from etc_cute.ops.gemm import Gemm
from etc_cute.ops.norm import RmsNorm


def _result(g: Graph, out: Tensor | None, name: str, shape: tuple[Size, ...], like: Tensor) -> Tensor:
    return g.buffer(g.unused_name(f"{name}.out"), shape, like.dtype) if out is None else out


def linear(
    g: Graph,
    x: Tensor,
    weight: Tensor,
    *,
    epilogue: Callable[..., Any] | None = None,
    extra: Sequence[Any] = (),
    out: Tensor | None = None,
    name: str = "linear",
) -> Tensor:
    """``x @ weight.T``, passed through ``epilogue(values, row, column, *extra)`` if there is one."""
    expect_matrices(name, x, weight)
    tile, name = Gemm(epilogue), g.unused_name(name)
    out = _result(g, out, name, (x.shape[0], weight.shape[0]), x)
    g.call_device(tile, tile.grid(x, weight), (x, weight, out, *extra), name=name)
    return out


def gated_linear(
    g: Graph, x: Tensor, gate_up: Tensor, *, out: Tensor | None = None, name: str = "gated_linear"
) -> Tensor:
    """``silu(x @ gate.T) * (x @ up.T)``, where ``gate_up`` has the gate's rows first."""
    expect_matrices(name, x, gate_up)
    tile, name = GatedGemm(), g.unused_name(name)
    out = _result(g, out, name, (x.shape[0], gate_up.shape[0] // 2), x)
    g.call_device(tile, tile.grid(x, gate_up), (x, gate_up, out), name=name)
    return out


def rms_norm(
    g: Graph, x: Tensor, weight: Tensor, eps: float = 1e-6, *, out: Tensor | None = None, name: str = "rms_norm"
) -> Tensor:
    expect_matrices(name, x)
    tile, name = RmsNorm(eps), g.unused_name(name)
    out = _result(g, out, name, x.shape, x)
    g.call_device(tile, tile.grid(x), (x, weight, out), name=name)
    return out
