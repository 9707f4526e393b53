import pytest

from etc_cute import sim
from tests.sim.ptx import ints, run, spin, wait
from tests.sim.timing.timed import KIB, MIB, TYPICAL, cycles, each_round, loop, space

USE = "add.s32 %r2, %r2, %r1;"


def sweep(size, priority):
    prefetch = "cp.async.bulk.prefetch.L2.global.L2::cache_hint [%d1], 65536, %d2; add.s64 %d1, %d1, 65536;"
    return f"createpolicy.fractional.L2::{priority}.b64 %d2; mov.u64 %d1, %y; {loop(prefetch, size // 65536)}"


def test_a_repeated_load_hits_l1_unless_it_asks_for_l2():
    cached, global_ = (each_round(f"ld.global{how}.u32 %r1, [%x]; {USE}", {"x": ints(32)}) for how in ("", ".cg"))
    assert global_ - cached == pytest.approx(TYPICAL.l2_latency - TYPICAL.l1_latency, abs=5)


def test_an_acquire_empties_l1():
    body = f"fence.acquire.gpu; ld.global.u32 %r1, [%x]; {USE}"
    assert each_round(body, {"x": ints(32)}) > TYPICAL.l2_latency


def test_a_line_that_was_just_written_costs_more_from_the_far_partition():
    def time(offset):
        body = f"st.global.u32 [%x + {offset}], 1; ld.global.cg.u32 %r1, [%x + {offset}]; {USE}"
        return each_round(body, {"x": ints(2048)})

    assert time(4 * KIB) - time(0) == pytest.approx(TYPICAL.far_latency, abs=5)


def test_scattered_stores_pay_for_each_line():
    def time(stride):
        before = f"mad.wide.u32 %d1, %t, {stride}, %x;"
        return each_round("st.global.v4.u32 [%d1], {0, 0, 0, 0};" * 8, {"x": space(MIB)}, before) / 8

    assert time(16) == pytest.approx(512 / TYPICAL.sm_write_rate, rel=0.1)
    assert time(4 * KIB) == pytest.approx(32 * TYPICAL.store_line, rel=0.1)


def test_writes_beyond_what_l2_absorbs_go_at_the_rate_of_hbm():
    before = f"mad.wide.u32 %d1, %cta, {32 * KIB}, %x;"
    body = f"""cp.async.bulk.global.shared::cta.bulk_group [%d1], [%s], {32 * KIB};
    cp.async.bulk.commit_group; cp.async.bulk.wait_group.read 0; add.s64 %d1, %d1, {148 * 32 * KIB};"""
    options = {"grid": 148, "block": 1, "shared_bytes": 32 * KIB, "values": False, "rounds": 6}
    time = each_round(body, {"x": space(64 * MIB)}, before, **options)
    assert 148 * 32 * KIB / time == pytest.approx(TYPICAL.hbm_write_rate, rel=0.1)


def test_reads_pay_for_the_dirty_lines_that_a_flush_left():
    body = f"""mad.wide.u32 %d1, %cta, {128 * KIB}, %x; mbarrier.init.shared.b64 [%s], 1;
    mbarrier.arrive.expect_tx.shared.b64 _, [%s], {128 * KIB};
    cp.async.bulk.shared::cta.global.mbarrier::complete_tx::bytes [%s + 1024], [%d1], {128 * KIB}, [%s]; {wait("%s")}"""
    options = {"grid": 148, "block": 1, "shared_bytes": 130 * KIB, "values": False}
    dirty, clean = (cycles(body, {"x": space(19 * MIB)}, sim.TimingModel(dirty=on), **options) for on in (True, False))
    assert dirty - clean == pytest.approx(TYPICAL.dirty_bytes / TYPICAL.mixed_write_rate, rel=0.15)


@pytest.mark.parametrize(
    ("line", "others", "stays"),
    [
        ("evict_normal", "evict_normal", False),
        ("evict_normal", "evict_first", True),
        ("evict_first", "evict_first", False),
        ("evict_last", "evict_normal", True),
    ],
)
def test_eviction_hints_decide_what_a_long_stream_pushes_out(line, others, stays):
    model, x, fresh = sim.TimingModel(), ints(32), [ints(32), ints(32)]
    load = f"createpolicy.fractional.L2::{line}.b64 %d2; ld.global.L2::cache_hint.u32 %r1, [%x], %d2; {USE}"
    run(load, {"x": x}, timing=model)
    run(sweep(128 * MIB, others), {"y": space(128 * MIB)}, block=1, timing=model)
    model.cycles += 10**6
    _, miss, again = (cycles(load, {"x": each}, model) for each in (*fresh, x))
    assert miss - again == pytest.approx((TYPICAL.dram_latency - TYPICAL.l2_latency) * stays, abs=10)


def test_a_poll_that_sleeps_sees_a_flag_later():
    def time(nanoseconds):
        poll = spin(f"nanosleep.u32 {nanoseconds}; ld.acquire.gpu.global", "%x")
        body = (
            f"setp.eq.u32 %p1, %cta, 0; @%p1 bra SET; {poll} ret; SET: nanosleep.u32 20000; st.release.gpu.u32 [%x], 1;"
        )
        return cycles(body, {"x": ints(1)}, grid=2, block=1)

    assert time(2010) - time(10) == pytest.approx(1965, rel=0.05)


@pytest.mark.parametrize("last", range(4))
def test_a_loop_over_several_flags_sees_whichever_is_set_last_at_once(last):
    loads = "".join(f"ld.relaxed.gpu.global.u32 %r{n}, [%x+{4 * n}];" for n in range(4))
    poll = f"POLL: {loads} and.b32 %r0, %r0, %r1; and.b32 %r2, %r2, %r3; and.b32 %r0, %r0, %r2;"
    others = "".join(f"st.relaxed.gpu.u32 [%x+{4 * n}], 1;" for n in range(4) if n != last)
    # The writer goes on for long after, so that only its store can wake the loop in time.
    body = f"""setp.eq.u32 %p1, %cta, 0; @%p1 bra SET;
        {poll} setp.eq.u32 %p1, %r0, 0; @%p1 bra POLL; nanosleep.u32 100000; ret;
        SET: {others} nanosleep.u32 20000; st.relaxed.gpu.u32 [%x+{4 * last}], 1;
        nanosleep.u32 60000; st.relaxed.gpu.u32 [%x+64], 1;"""
    assert cycles(body, {"x": ints(32)}, grid=2, block=1) == pytest.approx(122 * 1965, rel=0.02)
