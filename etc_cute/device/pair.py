"""A pair of CTAs that runs each task together. The even one leads: it schedules, issues the MMAs and notifies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from cutlass import Int32, Int64, cute
from cutlass.experimental import primitives

from etc_cute.device.dsl_versions import pure_ptx
from etc_cute.device.tma import load_box

LEADER, FOLLOWER = 0, 1
BOTH = 0b11


def address_in(cta: int, address: Int32) -> Int32:
    return pure_ptx(f"mapa.shared::cluster.u32 {{$w0}}, {{$r0}}, {cta};", Int32, [address])


def sync_pair(release: bool = True) -> None:
    """Of all warps of both CTAs. One that has exited counts as arrived."""
    (primitives.barrier_cluster_arrive if release else primitives.barrier_cluster_arrive_relaxed)()
    primitives.barrier_cluster_wait()


def arrive_in(cta: int, barrier: Int32, ordering: str) -> None:
    cute.arch.inline_ptx(
        f"mbarrier.arrive.{ordering}.cluster.shared::cluster.b64 _, [{{$r0}}];",
        read_only_args=[address_in(cta, barrier)],
    )


def arrive_at_leader(barrier: Int32, ordering: str) -> None:
    arrive_in(LEADER, barrier, ordering)


def expect_at(barrier: Int32, size: Int32) -> None:
    """An arrival that announces bytes, at a cluster address. TMA signals those, so it has nothing to release."""
    cute.arch.inline_ptx(
        "mbarrier.arrive.expect_tx.relaxed.cluster.shared::cluster.b64 _, [{$r0}], {$r1};",
        read_only_args=[barrier, size],
    )


def send_to_follower(address: Int32, word: Int64) -> None:
    cute.arch.inline_ptx(
        "st.relaxed.cluster.shared::cluster.b64 [{$r0}], {$r1};", read_only_args=[address_in(FOLLOWER, address), word]
    )


def read_mail(address: Int32) -> Int64:
    return cute.arch.inline_ptx(
        "ld.relaxed.cluster.shared::cta.b64 {$w0}, [{$r0}];", write_only_types=[Int64], read_only_args=[address]
    )


def load_for_pair(target: Int32, source: Int64, coord: Sequence[Int32], full: Int32, policy: Any, mode: Any) -> None:
    """Into this CTA's shared memory, with the bytes counted on the leader's copy of the barrier ``full``."""
    load_box(target, source, coord, address_in(LEADER, full), policy, gather=mode is not None, cta_group=2)
