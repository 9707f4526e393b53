"""cp.async, and the groups of both kinds of asynchronous copy."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from etc_cute.sim.barriers import MBarrier
from etc_cute.sim.decode import Instruction, Op, Registers, instruction
from etc_cute.sim.errors import Fault
from etc_cute.sim.groups import Copy
from etc_cute.sim.instructions.common import SHARED, locator, require_inside
from etc_cute.sim.instructions.load_store import take_hints
from etc_cute.sim.instructions.mbarrier import take_barrier
from etc_cute.sim.lanes import FLAGS, INDICES, MASKS, PREDICATE, Array, active_values
from etc_cute.sim.memory import Pattern

if TYPE_CHECKING:
    from etc_cute.sim.warp import Warp


@instruction("cp.async")
def copy(i: Instruction) -> Op:
    sizes = (4, 8, 16) if i.need("ca", "cg") == "ca" else (16,)
    i.need(*SHARED)
    i.need("global")
    limited, size = i.has(3 + ("L2::cache_hint" in i.qualifiers)), i.immediate(2)
    take_hints(i)
    if size not in sizes:
        raise i.unsupported(f"this copy of {size} bytes")
    locate_target, locate_source = locator(i, 0, "shared", size), locator(i, 1, "global", size, checked=False)
    register = i.slots.register(i.text(3), i.statement.scope) if limited else None
    by_predicate = register is not None and i.slots.bits[register] == PREDICATE
    c = i.source(3, "pred" if by_predicate else "u32") if limited else i.slots.constant(size, 32)

    def sources(w: Warp, r: Registers) -> list[tuple[Array, int, Pattern]]:
        """For each length that some lanes read: which of the active lanes they are, and where they read."""
        active = w.active
        lengths = ~FLAGS[r[c]] * size if by_predicate else r[c]
        found = []
        for length in set(active_values(lengths, active)) - {0}:
            if length > size:
                raise Fault("protocol", f"a copy of {size} bytes cannot read {length}")
            w.active = active if type(lengths) is int else active & MASKS[(lengths == length).tobytes()]
            space, base, pattern = locate_source(w, r)
            pattern = pattern if length == size else Pattern(pattern.offsets, length, pattern.lanes)
            require_inside(w, space, base, pattern)
            w.machine.counters.reads.bases[pattern].append(base)
            found.append((FLAGS[w.active][INDICES[active]], base, pattern))
        w.active = active
        return found

    def end(w: Warp, parts: list[tuple[Array, int, Pattern]]) -> float | None:
        return w.clock.copy(i, [(base, pattern) for _, base, pattern in parts]) if w.timed else None

    def dry(w: Warp, r: Registers) -> None:
        w.copies.add(Copy(w, i, lambda: None, lambda _: None, end(w, sources(w, r))))

    i.dry, i.dry_reads = dry, [i.address(1)[0], c]

    def run(w: Warp, r: Registers) -> None:
        (shared, target, places), parts = locate_target(w, r), sources(w, r)

        def read() -> Array:
            data = np.zeros((len(places.offsets), size), np.uint8)
            for rows, base, pattern in parts:
                data[rows, : pattern.size] = w.machine.memory.read_bytes(base, pattern)
            return data

        started = Copy(w, i, read, lambda data: shared.bytes[target:].put(places.byte_index, data), end(w, parts))
        if w.checked:
            w.checks.copy(started, target, places, parts)
        w.copies.add(started)

    return run


@instruction("cp.async.commit_group", "cp.async.bulk.commit_group")
def commit(i: Instruction) -> Op:
    bulk = "bulk" in i.name
    return lambda w, r: (w.bulk_copies if bulk else w.copies).commit(w.active)


@instruction("cp.async.wait_group", "cp.async.wait_all", "cp.async.bulk.wait_group")
def wait(i: Instruction) -> None:
    bulk, commits = "bulk" in i.name, i.name.endswith("wait_all")
    keep, only_reads = 0 if commits else i.immediate(0), bulk and i.flag("read")

    def gate(w: Warp, r: Registers) -> bool:
        groups = w.bulk_copies if bulk else w.copies
        if commits:
            groups.commit(w.active)
        finished = groups.wait(w, keep, only_reads=only_reads)
        if finished is None:
            return w.sleep(groups)
        if w.checked:
            w.checks.finish(finished, only_reads)
        return True

    i.gate = gate


@instruction("cp.async.mbarrier.arrive")
def arrive_when_copied(i: Instruction) -> Op:
    counted, find = i.flag("noinc"), take_barrier(i, 0)

    def track(w: Warp, barrier: MBarrier, lanes: int) -> None:
        shares = w.copies.all_of(lanes)
        pending = {copy for copy, _ in shares if not copy.done}
        tell_checker = w.checks.track_copies(shares, barrier.checks) if w.checked else None
        if not counted:
            barrier.pending += lanes.bit_count()

        def arrive() -> None:
            if all(copy.done for copy in pending):
                if tell_checker is not None:
                    tell_checker()
                barrier.arrive(lanes.bit_count())

        for copy in pending:
            copy.on_done.append(arrive)
        arrive()

    def run(w: Warp, r: Registers) -> None:
        for barrier, lanes in find(w, r):
            track(w, barrier, lanes)
        w.copies.forget_old()
        w.effects += 1

    return run
