"""A layer's call on one input, checked and packed once."""

from __future__ import annotations

from typing import Any

import torch

from etc_cute.models.arguments import is_launchable
from etc_cute.models.moe_graph import layer_graph
from etc_cute.models.moe_runner import Runner
from etc_cute.runtime.autograd import record_sources
from etc_cute.runtime.kernel import BoundKernel


class Prepared:
    """Follows the current stream, since its workspace is other layers' too; and its parameters, if they move."""

    def __init__(self, runner: Runner, parameters: tuple[torch.Tensor, ...], variant: tuple[Any, ...], x: Any) -> None:
        self._runner, self._parameters, self._variant, self._x = runner, parameters, variant, x
        self._weights = tuple(parameter.detach() for parameter in parameters)
        self._y = x.new_empty(x.shape) if isinstance(x, torch.Tensor) else None
        self._bind()
        self._prepare(self._binding.current())

    def __reduce__(self) -> tuple[Any, ...]:
        return Prepared, (self._runner, self._parameters, self._variant, self._x)

    def _bind(self) -> None:
        # A layer that has been cast or moved to another device leaves this call the weights that fit its input.
        if [*map(_kind, self._parameters)] == [*map(_kind, self._weights)]:
            self._weights = tuple(parameter.detach() for parameter in self._parameters)
        self._binding = self._runner.binding(layer_graph, self._weights, *self._variant)
        self._addresses = self._locate() if all(map(is_launchable, self._weights)) else None

    def _locate(self) -> list[int]:
        return [*map(torch.Tensor.data_ptr, self._parameters + self._weights)]

    def _prepare(self, bound: BoundKernel) -> None:
        self._launch, self._bound = bound.prepare(x=self._x, y=self._y), bound

    def __call__(self) -> torch.Tensor:
        if self._locate() != self._addresses:
            self._bind()
        if (bound := self._binding.current()) is not self._bound:
            self._prepare(bound)
        # The launch sees only the detached weights.
        record_sources([self._y], self._parameters)  # type: ignore[list-item]
        return self._launch()


def _kind(tensor: torch.Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device
