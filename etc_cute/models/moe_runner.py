"""Finds the MoE kernel and binding for the weights that a call comes with."""

from __future__ import annotations

import functools
import itertools
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch

from etc_cute import schedulers
from etc_cute.errors import ArgumentError
from etc_cute.graph import Graph
from etc_cute.models.arguments import default_device
from etc_cute.models.compiled import compile_model
from etc_cute.models.moe_checks import read_shape
from etc_cute.models.sharing import Binding, SharedKernel, layout
from etc_cute.runtime.copies import readable
from etc_cute.runtime.devices import find_device
from etc_cute.runtime.kernel import Kernel
from etc_cute.runtime.tensors import check_storage

if TYPE_CHECKING:
    from etc_cute.device import Scheduler

WEIGHTS = ("gate_up", "down", "router")

_by_name: weakref.WeakValueDictionary[str, Runner] = weakref.WeakValueDictionary()
_serials = itertools.count()


@dataclass(frozen=True)
class Settings:
    """All that a call needs beside its tensors."""

    # Only runners of one group are shared, so that a layer's memory does not live on with unrelated layers.
    group: str
    max_tokens: int
    scheduler: Scheduler | str
    # None for the GPU that holds the weights.
    device: str | None
    trace: bool | int
    options: Mapping[str, Any]


class Runner:
    """Shared by all layers with the same settings, and gone with the last. An op finds it by ``name``."""

    def __init__(self, settings: Settings, name: str, labels: tuple[str, ...] = WEIGHTS) -> None:
        schedulers.check(settings.scheduler)
        self.settings, self.name = settings, name
        # What the caller calls the weights, for errors.
        self._labels = labels
        self._kernels: dict[Any, SharedKernel] = {}
        self._bindings: dict[Any, Binding] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return runner_for, (self.settings,)

    def __deepcopy__(self, _: Any) -> Runner:
        return runner_for(self.settings)

    def binding(
        self, make_graph: Callable[..., Graph], weights: tuple[torch.Tensor, ...], top_k: int, *variant: Any
    ) -> Binding:
        """Of ``make_graph(shape, *variant)``. ``weights`` are in the order of ``WEIGHTS``."""
        if (binding := self.known_binding(make_graph, weights, top_k, *variant)) is not None:
            return binding
        shared = self._kernel(make_graph, dict(zip(self._labels, weights, strict=False)), top_k, variant)
        weights = tuple(map(readable, weights))
        key = (make_graph, top_k, variant, *map(layout, weights))
        if key not in self._bindings:
            # Offloading brings the same storage back at ever new addresses.
            for other, binding in list(self._bindings.items()):
                if binding.has_moved():
                    self._bindings.pop(other, None)
            forget = functools.partial(_forget, weakref.ref(self), key)
            self._bindings.setdefault(key, Binding(shared, dict(zip(WEIGHTS, weights, strict=False)), forget))
        return self._bindings[key]

    def known_binding(
        self, make_graph: Callable[..., Graph], weights: tuple[torch.Tensor, ...], top_k: int, *variant: Any
    ) -> Binding | None:
        return self._bindings.get((make_graph, top_k, variant, *map(layout, weights)))

    def bindings_of(self, gate_up: torch.Tensor) -> list[Binding]:
        check_storage("gate_up", gate_up)
        address = readable(gate_up).data_ptr()
        return [each for each in list(self._bindings.values()) if each.weights["gate_up"].data_ptr() == address]

    def _kernel(
        self, make_graph: Callable[..., Graph], weights: Mapping[str, torch.Tensor], top_k: int, variant: Any
    ) -> SharedKernel:
        settings = self.settings
        shape = read_shape(weights, top_k, settings.max_tokens)
        where = settings.device or default_device(weights[self._labels[0]])
        device = find_device(where, **settings.options)
        for name, weight in weights.items():
            if weight.device != device.tensors_on:
                raise ArgumentError(
                    f"the weight {name} is on {weight.device}, but the kernel needs it on {device.tensors_on}"
                )
        key = (make_graph, shape, variant, device.tensors_on)
        if key not in self._kernels:
            artifact = compile_model(settings.scheduler, device.arch, settings.trace, make_graph, shape, *variant)
            self._kernels.setdefault(key, SharedKernel(Kernel(artifact), where, settings.options))
        return self._kernels[key]


def runner_for(settings: Settings) -> Runner:
    # The same in every process where it can be, since it becomes part of graphs that torch.compile keeps on disk.
    values = {**vars(settings), **settings.options}
    name = " ".join(f"{key}={_identify(value)}" for key, value in sorted(values.items()) if key != "options")
    if settings.trace:
        # The stamps are in the workspace, where another layer's launch would overwrite them.
        name += f" #{next(_serials)}"
    return _by_name.setdefault(name, Runner(settings, name))


def runner_named(name: str) -> Runner:
    if (runner := _by_name.get(name)) is None:
        raise ArgumentError(f"this op belongs to an MoELayer that does not exist in this process ({name})")
    return runner


def _identify(value: Any) -> str:
    if isinstance(value, tuple | list):
        return f"({','.join(map(_identify, value))})"
    return repr(value) if isinstance(value, str | int | float | None) else f"{type(value).__name__}@{id(value)}"


def _forget(owner: weakref.ref[Runner], key: Any, _: Any) -> None:
    if (runner := owner()) is not None:
        runner._bindings.pop(key, None)
