"""Finds the built-in activation that a PyTorch function computes, by trying each on the same numbers."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import nn

from etc_cute.ops.activations import DEFAULTS, REQUIRED, Activation

SAMPLES = 2**14
# Powers of ten. The largest is past any clamp that 16-bit activations could reach.
LEAST, MOST = -2.0, 5.0
# Tells the two GELUs apart, and lets fp32's rounding pass.
RELATIVE, ABSOLUTE = 1e-4, 1e-5


def numbers_of(module: nn.Module) -> tuple[float, ...]:
    """Its own and its children's attributes that could be an activation's settings."""
    values = (value for each in module.modules() for value in vars(each).values())
    return tuple(value for value in values if type(value) in (int, float) and 0 < value < float("inf"))


def recognise(
    function: Callable[[torch.Tensor], torch.Tensor], width: int, gated: bool, numbers: Sequence[float]
) -> Activation | None:
    """``function`` maps a projection's rows to ``width`` activations. Any settings must be among ``numbers``."""
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        projected = _samples(-(-SAMPLES // width), width * (1 + gated))
        try:
            actual = function(projected.clone())
        except (RuntimeError, TypeError, ValueError):
            # Such as one with weights of its own on a GPU.
            return None
        if not isinstance(actual, torch.Tensor) or actual.shape != (len(projected), width):
            return None
        return next((each for each in _candidates(gated, numbers) if _agrees(each, projected, actual)), None)


def _samples(rows: int, columns: int) -> torch.Tensor:
    """Of both signs and every size, with half of them where activations bend."""
    generator = torch.Generator("cpu").manual_seed(0)
    size, near, kind = torch.rand(3, rows, columns, generator=generator, dtype=torch.float32, device="cpu")
    far = 10 ** (LEAST + (MOST - LEAST) * size)
    return torch.where(kind < 0.5, 16 * near - 8, far.copysign(near - 0.5))


def _candidates(gated: bool, numbers: Sequence[float]) -> Iterator[Activation]:
    for name, defaults in DEFAULTS.items():
        choices = [[*([] if default is REQUIRED else [default]), *sorted({*numbers})] for default in defaults.values()]
        for values in itertools.product(*choices):
            if (candidate := Activation(name, **dict(zip(defaults, values, strict=True)))).gated == gated:
                yield candidate


def _agrees(candidate: Activation, projected: torch.Tensor, actual: torch.Tensor) -> bool:
    if candidate.interleaved:
        operands: Sequence[torch.Tensor] = projected[:, ::2], projected[:, 1::2]
    else:
        operands = projected.chunk(1 + candidate.gated, -1)
    expected = candidate(*operands)
    return bool(((actual - expected).abs() <= RELATIVE * expected.abs() + ABSOLUTE * (1 + operands[-1].abs())).all())
