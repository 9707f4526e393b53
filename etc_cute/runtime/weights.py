"""A bound kernel's weights and caches, which stay the caller's and may move."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Mapping
from typing import Any

import torch

from etc_cute import abi
from etc_cute.compiler.artifact import Artifact
from etc_cute.errors import ArgumentError
from etc_cute.graph.function import UNPACKING_ALIGNMENT
from etc_cute.graph.recipes import RECIPES
from etc_cute.graph.tensors import Kind, Tensor, dtype_name, format_shape
from etc_cute.runtime.copies import readable
from etc_cute.runtime.shapes import bound_dims
from etc_cute.runtime.tensors import check_storage, is_launchable, overlap


class Weights:
    def __init__(self, artifact: Artifact, given: Mapping[str, torch.Tensor], device: torch.device) -> None:
        self._declared, self._device = artifact.of_kind(Kind.WEIGHT, Kind.CACHE), device
        if not isinstance(given, Mapping):
            raise ArgumentError(f"weights must be a dict of tensors by name, not a {type(given).__name__}")
        check_names(given, {tensor.name for tensor in self._declared}, "weight")
        self._declared, given = _follow_recipes(artifact, given, device)
        self._unpacked = {box.tensor.name for box in artifact.table_maps if box.unpacks}
        self.given = given
        self.tensors = [checked(tensor, given, device) for tensor in self._declared]
        self.caches = {tensor.name: given[tensor.name] for tensor in self._declared if tensor.kind is Kind.CACHE}
        self._shapes = [tuple(value.shape) for value in self.tensors]
        self.dims = bound_dims(list(zip(self._declared, self._shapes, strict=True)))
        self.locate()

    def locate(self) -> None:
        """Sets ``held`` to the memory that the kernel is to use."""
        for tensor, shape in zip(self._declared, self._shapes, strict=True):
            check_shape(tensor, checked(tensor, self.given, self._device), shape)
        held = {name: readable(value).detach() for name, value in self.given.items()}
        for name in self.caches:
            for other, value in held.items():
                if other != name and overlap(held[name], value):
                    raise ArgumentError(f"the cache '{name}' overlaps '{other}'")
        for name in self._unpacked & held.keys():
            if held[name].data_ptr() % UNPACKING_ALIGNMENT:
                raise ArgumentError(f"the weight '{name}' is not aligned to {UNPACKING_ALIGNMENT} bytes; pass a clone")
        self.held = held
        self._copied = [value for value in self.tensors if not is_launchable(value)]
        self._addresses = [*map(torch.Tensor.data_ptr, self.tensors)]
        self._spans, self._cache_spans = _Spans(held), _Spans({name: held[name] for name in self.caches})

    def have_moved(self) -> bool:
        """If not, this brings any copies up to date."""
        if [*map(torch.Tensor.data_ptr, self.tensors)] != self._addresses:
            return True
        for value in self._copied:
            readable(value)
        return False

    def check_apart(self, tensor: Tensor, value: torch.Tensor) -> None:
        """Only what is never written may share memory."""
        if other := (self._cache_spans if tensor.read_only else self._spans).touching(value):
            raise ArgumentError(f"the {tensor.kind} '{tensor.name}' overlaps '{other}'")


def _follow_recipes(
    artifact: Artifact, given: Mapping[str, torch.Tensor], device: torch.device
) -> tuple[list[Tensor], dict[str, torch.Tensor]]:
    """The tensors that the kernel uses, and their values. A source that it does not use is not kept."""
    declared, values = {each.name: each for each in artifact.of_kind(Kind.WEIGHT, Kind.CACHE)}, dict(given)
    recipes = {name: each.recipe for name, each in declared.items() if each.recipe}
    for name, recipe in recipes.items():
        if name not in given:
            source = checked(declared[recipe.source], given, device)
            check_shape(declared[recipe.source], source, declared[recipe.source].max_shape)
            values[name] = RECIPES[recipe.function](source.detach(), *recipe.settings)
    for name in {recipe.source for recipe in recipes.values()} - {each.name for _, each in artifact.relocations}:
        del declared[name]
        values.pop(name, None)
    return [*declared.values()], values


class _Spans:
    """A model has hundreds of weights, and each call asks about each of its tensors."""

    def __init__(self, tensors: Mapping[str, torch.Tensor]) -> None:
        spans = sorted((each.data_ptr(), each.nbytes, name) for name, each in tensors.items() if each.nbytes)
        self._starts = [start for start, _, _ in spans]
        # For each number of spans from the first, the one that reaches furthest.
        self._furthest = [(0, "")]
        for start, size, name in spans:
            self._furthest.append(max(self._furthest[-1], (start + size, name)))

    def touching(self, value: torch.Tensor) -> str | None:
        start, size = value.data_ptr(), value.nbytes
        end, name = self._furthest[bisect_left(self._starts, start + size)]
        return name if size and end > start else None


def check_names(given: Mapping[str, Any], known: set[str], what: str) -> None:
    for name in given:
        if name not in known:
            raise ArgumentError(f"the kernel has no {what} '{name}'; it has {', '.join(sorted(known)) or 'none'}")


def check_shape(tensor: Tensor, value: torch.Tensor, sizes: tuple[int, ...]) -> None:
    if value.shape != sizes:
        raise ArgumentError(f"'{tensor.name}' has shape {format_shape(tuple(value.shape))}, not {format_shape(sizes)}")


def checked(tensor: Tensor, given: Mapping[str, Any], device: torch.device) -> torch.Tensor:
    """What the caller gave for ``tensor``. Only a weight may need a copy."""
    value = given.get(tensor.name)
    if not isinstance(value, torch.Tensor):
        problem = "is missing" if value is None else f"must be a torch.Tensor, not {type(value).__name__}"
    elif value.dtype != tensor.dtype:
        problem = f"has dtype {dtype_name(value.dtype)}, not {dtype_name(tensor.dtype)}"
    elif value.device != device:
        problem = f"is on {value.device}, but the kernel needs it on {device}"
    else:
        check_storage(f"'{tensor.name}'", value)
        if is_launchable(value) or tensor.kind is Kind.WEIGHT:
            return value
        if not value.is_contiguous():
            problem = f"is not contiguous (its strides are {value.stride()}); pass {tensor.name}.contiguous()"
        elif value.is_neg():
            problem = f"is negated only by a flag; pass {tensor.name}.resolve_neg()"
        else:
            problem = f"is not aligned to {abi.TENSOR_ALIGNMENT} bytes; pass {tensor.name}.clone()"
    raise ArgumentError(f"the {tensor.kind} '{tensor.name}' {problem}")
