"""Works out a launch's dims from its inputs, and refuses shapes that do not fit the graph."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from etc_cute.compiler.artifact import Artifact
from etc_cute.errors import ArgumentError
from etc_cute.graph.expr import ONE, Dim, Size, as_expr, evaluate, terms
from etc_cute.graph.tensors import Kind, Tensor, format_shape

Shape = tuple[int, ...]


@dataclass(frozen=True)
class LaunchShape:
    dims: tuple[int, ...]
    outputs: tuple[Shape, ...]
    # What each of the artifact's `param_maps` sees of its tensor.
    map_shapes: tuple[Shape, ...]


def solve_shapes(artifact: Artifact, shapes: Sequence[Shape], given: Mapping[str, Any]) -> LaunchShape:
    """``shapes`` are those of the inputs, in order; ``given`` holds the dims that were passed by name."""
    inputs = list(zip(artifact.of_kind(Kind.INPUT), shapes, strict=True))
    for tensor, shape in inputs:
        if len(shape) != tensor.ndim:
            raise _mismatch(tensor, shape, {})
    values = {dim: _value_of(dim, inputs, given) for dim in artifact.dims}

    def sizes(symbolic: Sequence[Size]) -> Shape:
        return tuple(int(evaluate(size, values)) for size in symbolic)

    for tensor, shape in inputs:
        if sizes(tensor.shape) != shape:
            raise _mismatch(tensor, shape, values)
    _check_ranges(values)
    return LaunchShape(
        tuple(values.values()),
        tuple(sizes(tensor.shape) for tensor in artifact.of_kind(Kind.OUTPUT)),
        tuple(sizes(box.tensor_shape) for box in artifact.param_maps),
    )


def bound_dims(tensors: Sequence[tuple[Tensor, Shape]]) -> dict[str, int]:
    """The dims that the caches' sizes fix for every launch. ``tensors`` are the weights and caches."""
    values: dict[Dim, int] = {}
    for tensor, shape in tensors:
        if len(shape) != tensor.ndim:
            raise _mismatch(tensor, shape, {})
        if shape and isinstance(tensor.shape[0], Dim):
            values.setdefault(tensor.shape[0], shape[0])
        if tuple(evaluate(size, values) for size in tensor.shape) != shape:
            raise _mismatch(tensor, shape, values)
    _check_ranges(values)
    return {dim.name: value for dim, value in values.items()}


def _check_ranges(values: Mapping[Dim, int]) -> None:
    for dim, value in values.items():
        if not dim.min <= value <= dim.max:
            raise ArgumentError(f"{dim.name}={value}, but the kernel was compiled for {dim.min} to {dim.max}")


def _value_of(dim: Dim, inputs: Sequence[tuple[Tensor, Shape]], given: Mapping[str, Any]) -> int:
    if dim.name in given:
        try:
            return operator.index(given[dim.name])
        except TypeError:
            raise ArgumentError(f"the dim '{dim.name}' must be an integer, got {given[dim.name]!r}") from None
    for tensor, shape in inputs:
        for size, actual in zip(tensor.shape, shape, strict=True):
            parts = terms(as_expr(size))
            if set(parts) - {ONE} == {dim}:
                return (actual - parts.get(ONE, 0)) // parts[dim]
    raise ArgumentError(f"no input's shape gives the dim '{dim.name}', so pass it by name: {dim.name}=...")


def _mismatch(tensor: Tensor, shape: Shape, values: Mapping[Dim, int]) -> ArgumentError:
    known = "".join(f", {dim.name}={value}" for dim, value in values.items())
    return ArgumentError(f"'{tensor.name}' has shape {format_shape(shape)}, not {format_shape(tensor.shape)}{known}")
