"""Compares what a task touches in global memory with the regions that its tile declared."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from etc_cute.abi import REHEARSAL
from etc_cute.compiler.artifact import Artifact
from etc_cute.compiler.footprints import decode_footprint, names_in_parts
from etc_cute.graph.draw import legible
from etc_cute.graph.tensors import INDEX_DTYPES, Kind, Tensor
from etc_cute.runtime.reports import describe_task
from etc_cute.runtime.watch.grants import CallGrants, Grant
from etc_cute.runtime.watch.parts import Owners
from etc_cute.runtime.watch.places import Place
from etc_cute.sim.check.watch import Unusable
from etc_cute.sim.errors import Fault
from etc_cute.sim.lanes import Array, Memo
from etc_cute.sim.machine.memory import Pattern


class LaunchRegions:
    def __init__(self, artifact: Artifact, dims: Sequence[int], places: Sequence[Place]) -> None:
        assert artifact.footprints is not None
        self.artifact, self.dims = artifact, dict(zip(artifact.dims, dims, strict=True))
        self.places: dict[Tensor, list[Place]] = {}
        for place in places:
            self.places.setdefault(place.tensor, []).append(place)
        # Which copy of the counters a launch uses is the kernel's secret. A rank's own copy of a buffer is its first.
        self.data = {
            tensor: copies[0].memory
            for tensor, copies in self.places.items()
            if tensor.dtype in INDEX_DTYPES and tensor.kind is not Kind.COUNTERS
        }
        named: dict[str, Any] = {dim.name: dim for dim in artifact.dims}
        named |= {spec.tensor.name: spec.tensor for spec in artifact.tensors}
        encoded = artifact.footprints
        self.calls: Memo[int, CallGrants] = Memo(
            lambda call: CallGrants(call, decode_footprint(encoded[call], named), self.dims, self.places, self.data)
        )
        self.tasks: Memo[tuple[int, ...], TaskRegions] = Memo(lambda task: TaskRegions(self, task), 1 << 12)
        parted = names_in_parts(encoded)
        self.owners = {place: Owners(place) for place in places if place.tensor.name in parted}
        # What TMA loaded from outside a region: the first case for each call and tensor.
        self.overreach: dict[tuple[int, Tensor], str] = {}
        spans = sorted((place.start, place.end) for place in places if place.start < place.end)
        self._starts, self._reach = [start for start, _ in spans], [0, *accumulate((end for _, end in spans), max)]

    def has_tensor_in(self, start: int, end: int) -> bool:
        """The rest is the framework's: events, the table, stamps."""
        return self._reach[bisect_left(self._starts, end)] > start

    def places_at(self, address: int) -> list[Place]:
        return [place for copies in self.places.values() for place in copies if place.start <= address < place.end]


class TaskRegions:
    def __init__(self, launch: LaunchRegions, task: tuple[int, ...]) -> None:
        self._launch, (self._call, *self._coord) = launch, task
        self._declared = launch.calls[self._call]
        self._footprint, self._grants = self._declared.footprint, self._declared.of_task(self._coord)
        self._owned = [launch.owners[place] for place in self._grants[False].parts if place in launch.owners]

    def touch(self, base: int, pattern: Pattern, writes: bool) -> None:
        if self._owned or not self._grants[writes].surely_hold(base, pattern):
            if (stray := self._first_stray(base, pattern, writes)) is not None:
                raise Fault("region", self._describe(stray, "writes" if writes else "reads"))
            for owners in self._owned if writes else ():
                if owners.place.start <= base < owners.place.end:
                    owners.write(base, pattern, self._grants[True].parts.get(owners.place))

    def load_box(self, base: int, pattern: Pattern) -> Unusable | None:
        """A box may reach past a region, as long as nothing comes of those bytes."""
        if not self._owned and self._grants[False].surely_hold(base, pattern):
            return None
        if (stray := self._first_stray(base, pattern, False)) is None:
            return None
        key = self._call, self._place_at(stray).tensor
        if key not in self._launch.overreach and self._coord[:1] != [REHEARSAL]:
            self._launch.overreach[key] = self._describe(stray, "loads")
        return lambda addresses: self._are_strays(addresses, False)

    def _first_stray(self, base: int, pattern: Pattern, writes: bool) -> int | None:
        grants = self._grants[writes]
        if grants.surely_hold(base, pattern) and all(
            owners.admits(base, pattern, own, writes)
            for owners in self._owned
            if owners.place.start <= base < owners.place.end and (own := grants.parts.get(owners.place))
        ):
            return None
        if not self._launch.has_tensor_in(base, base + pattern.span):
            return None
        addresses = base + pattern.byte_index.ravel()
        strays = addresses[self._are_strays(addresses, writes)]
        if len(strays) and self._declared.data:
            # The loader may have asked before the task's events had fired.
            self._grants = self._declared.of_task(self._coord)
            strays = addresses[self._are_strays(addresses, writes)]
        return next((at for at in strays.tolist() if self._launch.has_tensor_in(at, at + 1)), None)

    def _are_strays(self, addresses: Array, writes: bool) -> Array:
        grants, strays = self._grants[writes], np.ones(len(addresses), bool)
        for grant in grants.all:
            place = grant.place
            if len(chosen := np.flatnonzero(strays & place.holds(addresses))):
                allowed = place.in_boxes(grant.boxes, addresses[chosen])
                if own := grants.parts[place]:
                    allowed &= ~self._launch.owners[place].are_foreign(addresses[chosen], own, writes)
                strays[chosen[allowed]] = False
        return strays

    def _place_at(self, address: int) -> Place:
        """Of the buffers that share the address, the call's own."""
        return min(self._launch.places_at(address), key=lambda place: place.tensor not in self._footprint.tensors)

    def _describe(self, address: int, verb: str) -> str:
        place, footprint, writes = self._place_at(address), self._footprint, verb == "writes"
        tensor, task = place.tensor, describe_task(self._launch.artifact, self._call, self._coord)
        declared = [grant for grant in self._grants[writes].all if grant.place is place]
        if tensor not in footprint.tensors:
            why = f"but '{tensor.name}' is not among the call's arguments, so it is in none of its regions"
        elif writes and tensor.read_only:
            why = f"but the {tensor.kind} '{tensor.name}' is read-only, so no region can write it"
        elif not declared:
            why = f"but {'writes' if writes else 'reads'}() gives no region of '{tensor.name}'"
        else:
            why = "outside " + " and ".join(self._describe_grant(grant, address) for grant in declared)
        return f"{task} {verb} {legible(f'{place.element(address)}, {why}')}"

    def _describe_grant(self, grant: Grant, address: int) -> str:
        where = str(grant.boxes)
        if grant.part and (other := self._launch.owners[grant.place].owner(address)):
            where = f"part {grant.part.number}; it was written as part {other.number}"
        return f"the region {grant.region}, which for this task is {where}"
