"""One `call_device` of a graph."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from etc_cute.errors import GraphError
from etc_cute.graph.edges import Edge
from etc_cute.graph.function import Box, DeviceFunction
from etc_cute.graph.grid import Grid
from etc_cute.graph.tensors import Tensor


@dataclass(frozen=True, eq=False, repr=False)
class Call:
    name: str
    # "file:line" of the user's call.
    site: str
    tile: DeviceFunction
    grid: Grid
    args: tuple[Any, ...]
    boxes: Mapping[str, Box]
    in_edges: tuple[Edge, ...]
    out_edges: tuple[Edge, ...]
    # The tensors that the tile says it writes; None if it does not say.
    written: tuple[Tensor, ...] | None

    @property
    def tensors(self) -> list[Tensor]:
        return [arg for arg in self.args if isinstance(arg, Tensor)]

    @property
    def index_tensors(self) -> list[Tensor]:
        """The tensors whose values shape this call's grid or edges."""
        found = [load.tensor for edge in self.in_edges + self.out_edges for load in edge.loads]
        return list(dict.fromkeys(([self.grid.ragged.tensor] if self.grid.ragged else []) + found))

    def __repr__(self) -> str:
        return f"call '{self.name}' ({self.site})"


@contextmanager
def blame(subject: object) -> Iterator[None]:
    """Name the user's call in any complaint raised inside."""
    try:
        yield
    except ValueError as error:
        raise GraphError(f"{subject}: {error}") from (None if isinstance(error, GraphError) else error)
