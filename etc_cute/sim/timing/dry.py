"""Runs for time alone: which instructions compute nothing that can reach an address or a branch."""

from __future__ import annotations

from collections import defaultdict

from etc_cute.sim.decode import Instruction
from etc_cute.sim.timing.segments import may_be_global


def _only_gives_results(i: Instruction) -> bool:
    if i.dry is not None:
        return False
    if i.name in ("ld", "ldu"):
        return i.ordering == "weak" and not may_be_global(i)
    return (
        bool(i.writes)
        and (not i.addresses or i.name in ("ldmatrix", "tcgen05.ld"))
        and i.name not in ("bar", "barrier")
    )


def skip_values(code: list[Instruction]) -> None:
    """For a kernel whose MMAs, asynchronous copies and stores to global memory steer nothing.

    Those lose their data, and then whatever only fed them goes too. All keep their place in time.
    """
    writers = defaultdict(list)
    for i in code:
        for slot in i.writes:
            writers[slot].append(i)
    needed = {i for i in code if not _only_gives_results(i)}
    pending = list(needed)
    while pending:
        i = pending.pop()
        reads = i.reads if i.dry is None else i.dry_reads
        for slot in (*reads, *(i.guard or ())[:1]):
            fresh = [writer for writer in writers[slot] if writer not in needed]
            needed.update(fresh)
            pending += fresh
    for i in code:
        if i not in needed:
            i.op = i.gate = None
        elif i.dry is not None:
            i.op, i.gate = i.dry, None
