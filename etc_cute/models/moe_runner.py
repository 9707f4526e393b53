"""Finds the MoE kernel and binding for the weights that a call comes with."""

from __future__ import annotations

import functools
import itertools
import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Any

import torch

from etc_cute import schedulers
from etc_cute.errors import ArgumentError
from etc_cute.graph import Graph, PackedWeight
from etc_cute.models.arguments import check_tensor, default_device
from etc_cute.models.compiled import compile_model, is_users_code
from etc_cute.models.moe_checks import read_shape
from etc_cute.models.moe_form import PLAIN, WEIGHTS, Form
from etc_cute.models.moe_graph import Declared, MoEShape
from etc_cute.models.sharing import Binding, SharedKernel, layout
from etc_cute.runtime.copies import readable
from etc_cute.runtime.devices import find_device
from etc_cute.runtime.kernel import Kernel
from etc_cute.runtime.tensors import check_storage

if TYPE_CHECKING:
    from etc_cute.device import Scheduler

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
    form: Form = PLAIN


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
        self,
        make_graph: Callable[..., Graph],
        weights: Sequence[torch.Tensor],
        top_k: int,
        *variant: Any,
        dtype: torch.dtype | None = None,
    ) -> Binding:
        """Of ``make_graph(shape, *variant)``. ``weights`` are as the form names them; ``dtype`` is `read_shape`'s."""
        if (binding := self._bindings.get((make_graph, top_k, variant, dtype, *map(layout, weights)))) is not None:
            return binding
        names = self.settings.form.names
        shared = self._kernel(make_graph, dict(zip(names, weights, strict=False)), top_k, variant, dtype)
        weights = tuple(map(readable, weights))
        key = (make_graph, top_k, variant, dtype, *map(layout, weights))
        if key not in self._bindings:
            # Offloading brings the same storage back at ever new addresses.
            for other, binding in list(self._bindings.items()):
                if binding.has_moved():
                    self._bindings.pop(other, None)
            forget = functools.partial(_forget, weakref.ref(self), key)
            self._bindings.setdefault(key, Binding(shared, dict(zip(names, weights, strict=False)), forget))
        return self._bindings[key]

    def bindings_of(self, gate_up: torch.Tensor) -> list[Binding]:
        check_storage("gate_up", gate_up)
        address = readable(gate_up).data_ptr()
        return [each for each in list(self._bindings.values()) if each.weights["gate_up"].data_ptr() == address]

    def _kernel(
        self,
        make_graph: Callable[..., Graph],
        tensors: Mapping[str, torch.Tensor],
        top_k: int,
        variant: Any,
        dtype: torch.dtype | None,
    ) -> SharedKernel:
        settings = self.settings
        shape = self._read_shape(tensors, top_k, dtype)
        where = settings.device or default_device(tensors["gate_up"])
        device = find_device(where, **settings.options)
        for name, weight in tensors.items():
            if weight.device != device.tensors_on:
                places = f"{weight.device}, but the kernel needs it on {device.tensors_on}"
                raise ArgumentError(f"the weight {self._label(name)} is on {places}")
        key = (make_graph, shape, variant, device.tensors_on)
        if key not in self._kernels:
            artifact = compile_model(settings.scheduler, device.arch, settings.trace, make_graph, shape, *variant)
            options = dict(settings.options)
            if skipped := options.get("skip_values_of"):
                # The kernel behind `layer.experts` has only some of the layer's weights.
                options["skip_values_of"] = [*set(skipped) - (set(settings.form.names) - tensors.keys())]
            self._kernels.setdefault(key, SharedKernel(Kernel(artifact), where, options))
        return self._kernels[key]

    def _read_shape(self, tensors: Mapping[str, torch.Tensor], top_k: int, dtype: torch.dtype | None) -> MoEShape:
        form = self.settings.form
        weights = form.assemble(tensors)
        labelled = {self._label(name): weight for name, weight in weights.items()}
        shape = read_shape(labelled, top_k, self.settings.max_tokens, form, dtype)
        if "router" in tensors:
            # The layer has split any fp32 router that it was given.
            check_tensor("router", tensors["router"], (shape.dtype,))
        else:
            form = Form(tuple(tensors), form.format, form.activation)
        return replace(shape, form=form, weights=tuple(itertools.starmap(_declared, weights.items())))

    def _label(self, name: str) -> str:
        return name.replace("gate_up", self._labels[0]).replace("down", self._labels[1])


def _declared(name: str, weight: torch.Tensor | PackedWeight) -> Declared:
    if isinstance(weight, PackedWeight):
        return Declared(name, weight.shape, weight.packing, weight.halves)
    return Declared(name, tuple(weight.shape), weight.dtype)


def runner_for(settings: Settings) -> Runner:
    # The same in every process where it can be, since it becomes part of graphs that torch.compile keeps on disk.
    values = {**vars(settings), **settings.options}
    if values.get("form") == PLAIN:
        del values["form"]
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
    if isinstance(value, Form) or (is_dataclass(value) and callable(value) and not is_users_code(value)):
        return type(value).__name__ + _identify([getattr(value, each.name) for each in fields(value) if each.repr])
    return repr(value) if isinstance(value, str | int | float | None) else f"{type(value).__name__}@{id(value)}"


def _forget(owner: weakref.ref[Runner], key: Any, _: Any) -> None:
    if (runner := owner()) is not None:
        runner._bindings.pop(key, None)
