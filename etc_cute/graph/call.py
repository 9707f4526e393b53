"""One `call_device` of a graph."""

from __future__ import annotations

import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from etc_cute.errors import GraphError
from etc_cute.graph.edges import Edge
from etc_cute.graph.expr import Load, find
from etc_cute.graph.function import Box, DeviceFunction
from etc_cute.graph.grid import Grid
from etc_cute.graph.regions import tensor_of
from etc_cute.graph.snapshot import Snapshot
from etc_cute.graph.tensors import Event, Tensor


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
    # The regions of one task; None where the tile does not say.
    reads: tuple[Load, ...] | None
    writes: tuple[Load, ...] | None
    # Whether the user left `in_edges` to the compiler.
    derives_edges: bool
    # The tile as it was at `call_device`; None for the compiler's own calls.
    snapshot: Snapshot | None = None
    at_launch: bool = False

    @property
    def declares_regions(self) -> bool:
        return self.reads is not None and self.writes is not None

    @property
    def has_edges(self) -> bool:
        """Whether the user gave any. To be asked before edges are derived."""
        return not self.derives_edges or bool(self.out_edges)

    @property
    def code_key(self) -> tuple[object, ...]:
        """Equal for calls whose tiles, and the floats that are compiled into them, are alike."""
        floats = tuple(repr(arg) for arg in self.args if isinstance(arg, float))
        return (self.snapshot.key if self.snapshot else type(self.tile)), floats

    def as_called(self) -> Call:
        with blame(self):
            tile = self.snapshot.restore() if self.snapshot else self.tile
        return self if tile is self.tile else replace(self, tile=tile)

    @property
    def written(self) -> list[Tensor] | None:
        return None if self.writes is None else [tensor_of(region) for region in self.writes]

    @property
    def tensors(self) -> list[Tensor]:
        return [arg for arg in self.args if isinstance(arg, Tensor) and not isinstance(arg, Event)]

    @property
    def inner_events(self) -> list[Event]:
        """The events among the arguments: the tile itself carries out their edges."""
        return [arg for arg in self.args if isinstance(arg, Event)]

    @property
    def index_tensors(self) -> list[Tensor]:
        """The tensors whose values shape this call's grid or edges, or edges derived for it."""
        regions = (*(self.reads or ()), *(self.writes or ())) if self.derives_edges else ()
        indices = [*(edge.index for edge in self.in_edges + self.out_edges), *(region.index for region in regions)]
        found = [load.tensor for index in indices for load in find(Load, *index)]
        return list(dict.fromkeys(([self.grid.ragged.tensor] if self.grid.ragged else []) + found))

    def __repr__(self) -> str:
        return f"call '{self.name}' ({self.site})"


@contextmanager
def blame(subject: object) -> Iterator[None]:
    """Name the user's call in any complaint raised inside."""
    try:
        yield
    except GraphError as error:
        raise GraphError(f"{subject}: {error}") from None
    except ValueError as error:
        raise GraphError(f"{subject}: {error}") from error
    except Exception as error:
        # A slip in a tile's host method or in an edge's function.
        line = traceback.extract_tb(error.__traceback__)[-1]
        raise GraphError(
            f"{subject}: {type(error).__name__}: {error}\n  at {line.filename}:{line.lineno}: {line.line}"
        ) from error
