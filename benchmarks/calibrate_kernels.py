"""PTX for the microbenchmarks whose published results the timing model is held against."""

from __future__ import annotations

_HEADER = """
.version 8.8
.target sm_100a
.address_size 64
.extern .shared .align 1024 .b8 smem[];
"""

BARRIER_BYTES = 1024


def tma_stream(stages: int, box_rows: int, rounds: int) -> str:
    """One thread of each CTA keeps `stages` boxes of 128-byte rows in flight, over rows of its own."""
    size = box_rows * 128
    load = f"""
    mbarrier.arrive.expect_tx.shared.b64 _, [%bar], {size};
    cp.async.bulk.tensor.2d.shared::cta.global.tile.mbarrier::complete_tx::bytes [%dst], [%map, {{0, %row}}], [%bar];
    add.s32 %row, %row, {box_rows};"""

    def stage(number: int) -> str:
        return f"add.s32 %bar, %base, {8 * number}; add.s32 %dst, %base, {BARRIER_BYTES + number * size};"

    def wait(number: int, label: str) -> str:
        return f"""{stage(number)}
    {label}{number}: mbarrier.try_wait.parity.shared.b64 %p, [%bar], %phase;
    @!%p bra {label}{number};"""

    every = range(stages)
    return f"""{_HEADER}
.visible .entry stream(.param .u64 map_address) {{
    .reg .pred %p; .reg .b32 %base, %bar, %dst, %row, %phase, %round; .reg .b64 %map;
    ld.param.u64 %map, [map_address];
    mov.u32 %base, smem; mov.u32 %row, %ctaid.x; mov.u32 %phase, 0; mov.u32 %round, 1;
    mul.lo.s32 %row, %row, {stages * rounds * box_rows};
    {"".join(f"{stage(n)} mbarrier.init.shared.b64 [%bar], 1; {load}" for n in every)}
ROUND:
    //@mark round %round
    {"".join(wait(n, "REFILL") + load for n in every)}
    xor.b32 %phase, %phase, 1; add.s32 %round, %round, 1;
    setp.lt.s32 %p, %round, {rounds};
    @%p bra ROUND;
    {"".join(wait(n, "DRAIN") for n in every)}
    ret;
}}"""


def mma_chain(columns: int, count: int, rounds: int) -> str:
    """One thread issues `count` bf16 MMAs of M=128, K=16, commits and waits, `rounds` times."""
    fp32, bf16 = 1 << 4, 1 << 7 | 1 << 10
    instruction = fp32 | bf16 | columns >> 3 << 17 | 128 >> 4 << 24
    swizzled_rows = 2 << 61 | 1 << 46 | 1024 >> 4 << 32 | 2048 >> 4
    mma = f"tcgen05.mma.cta_group::1.kind::f16 [%tmem], %operand, %operand, {instruction}, %p;"
    return f"""{_HEADER}
.visible .entry chain() {{
    .reg .pred %p, %other; .reg .b32 %base, %tmem, %phase, %round, %lane; .reg .b64 %operand;
    mov.u32 %base, smem; mov.u32 %phase, 0; mov.u32 %round, 0; mov.b64 %operand, {swizzled_rows};
    tcgen05.alloc.cta_group::1.sync.aligned.shared::cta.b32 [%base + 8], 256;
    ld.shared.b32 %tmem, [%base + 8];
    mov.u32 %lane, %laneid; setp.ne.s32 %other, %lane, 0;
    @%other bra END;
    mbarrier.init.shared.b64 [%base], 1;
    setp.eq.s32 %p, %lane, 0;
ROUND:
    //@mark round %round
    {mma * count}
    tcgen05.commit.cta_group::1.mbarrier::arrive::one.shared::cluster.b64 [%base];
WAIT: mbarrier.try_wait.parity.shared.b64 %p, [%base], %phase;
    @!%p bra WAIT;
    xor.b32 %phase, %phase, 1; add.s32 %round, %round, 1;
    setp.lt.s32 %p, %round, {rounds};
    @%p bra ROUND;
END:
    tcgen05.dealloc.cta_group::1.sync.aligned.b32 %tmem, 256;
    ret;
}}"""
