"""Kernels whose descriptors, layouts and synchronisation another compiler chose, against PyTorch."""

import pytest
import torch
import triton
import triton.language as tl
from triton.experimental import gluon
from triton.experimental.gluon import language as gl
from triton.experimental.gluon.language.nvidia import blackwell
from triton.experimental.gluon.language.nvidia.blackwell import mbarrier, tma

from etc_cute import sim
from tests.sim.triton_kernels import Descriptor, launch


@pytest.fixture(params=[{}, {"check": True}, {"check": True, "seed": 1}], ids=str)
def mode(request):
    torch.manual_seed(0)
    return request.param


def output(*shape, dtype=torch.float32):
    return sim.Buffer(torch.empty(shape, dtype=dtype), "out", unwritten=True, output=True)


def assert_product(actual, a, b):
    torch.testing.assert_close(actual, (a.double() @ b.double()).to(actual.dtype), rtol=1e-2, atol=1e-4)


@triton.jit
def pointer_matmul(a, b, c, m, n, k, BM: tl.constexpr, BN: tl.constexpr, BK: tl.constexpr):
    rows = tl.program_id(0) * BM + tl.arange(0, BM)[:, None]
    columns = tl.program_id(1) * BN + tl.arange(0, BN)[None, :]
    total = tl.zeros((BM, BN), tl.float32)
    for start in range(0, k, BK):
        depth = start + tl.arange(0, BK)
        x = tl.load(a + rows * k + depth[None, :], mask=(rows < m) & (depth[None, :] < k), other=0.0)
        y = tl.load(b + depth[:, None] * n + columns, mask=(columns < n) & (depth[:, None] < k), other=0.0)
        total = tl.dot(x, y, total)
    tl.store(c + rows * n + columns, total.to(c.dtype.element_ty), mask=(rows < m) & (columns < n))


@pytest.mark.parametrize(
    ("dtype", "tile", "uses"),
    [
        (torch.bfloat16, (128, 64, 64), ["tcgen05.mma", "cp.async.cg", "32x32b"]),
        (torch.float16, (64, 128, 32), ["tcgen05.mma", "tcgen05.ld.sync.aligned.16x"]),
        (torch.bfloat16, (128, 16, 16), ["tcgen05.mma"]),
        (torch.float32, (128, 32, 32), ["kind::tf32"]),
        (torch.bfloat16, (32, 32, 32), ["mma.sync", "ldmatrix", "cp.async.cg"]),
        (torch.float32, (32, 32, 16), ["mma.sync", "tf32"]),
    ],
    ids=str,
)
def test_matmul_through_pointers(mode, dtype, tile, uses):
    m, n, k = 150, 80, 208
    # Values that tf32 holds exactly.
    a, b, c = (
        torch.randn(m, k).bfloat16().to(dtype),
        torch.randn(k, n).bfloat16().to(dtype),
        output(m, n, dtype=dtype),
    )
    grid = triton.cdiv(m, tile[0]), triton.cdiv(n, tile[1])
    launch(
        pointer_matmul, grid, [a, b, c, m, n, k], dict(zip(("BM", "BN", "BK"), tile, strict=True)), uses=uses, **mode
    )
    assert_product(c.tensor, a, b)


@triton.jit
def tma_matmul(a, b, c, k, BM: tl.constexpr, BN: tl.constexpr, BK: tl.constexpr, SPECIALISE: tl.constexpr):
    row, column = tl.program_id(0) * BM, tl.program_id(1) * BN
    total = tl.zeros((BM, BN), tl.float32)
    for start in tl.range(0, k, BK, warp_specialize=SPECIALISE):
        total = tl.dot(a.load([row, start]), b.load([column, start]).T, total)
    c.store([row, column], total.to(c.dtype))


@pytest.mark.parametrize(
    ("tile", "specialise"),
    [((128, 64, 64), False), ((128, 64, 64), True), ((128, 256, 32), False), ((64, 32, 16), False)],
    ids=str,
)
def test_matmul_through_tensor_maps(mode, tile, specialise):
    (bm, bn, bk), (m, n, k) = tile, (200, 88, 328)
    a, b, c = torch.randn(m, k).bfloat16(), torch.randn(n, k).bfloat16(), output(m, n, dtype=torch.bfloat16)
    grid = triton.cdiv(m, bm), triton.cdiv(n, bn)
    run = launch(
        tma_matmul,
        grid,
        [Descriptor(a, (bm, bk)), Descriptor(b, (bn, bk)), Descriptor(c.tensor, (bm, bn)), k],
        {"BM": bm, "BN": bn, "BK": bk, "SPECIALISE": specialise},
        uses=["tcgen05.mma", "cp.async.bulk.tensor.2d.shared", "bulk_group", *["setmaxnreg"] * specialise],
        memory=[c],
        **mode,
    )
    assert_product(c.tensor, a, b.T)
    assert run.counters.bytes_read_from(a) == a.nbytes * grid[1]
    assert run.counters.bytes_written == c.tensor.nbytes
    assert run.counters.mma_flops == 2 * grid[0] * bm * grid[1] * bn * triton.cdiv(k, bk) * bk


@triton.jit
def gathered_matmul(a, b, c, sources, targets, k, BM: tl.constexpr, BK: tl.constexpr):
    rows = tl.program_id(0) * BM + tl.arange(0, BM)
    picked = tl.load(sources + rows)
    total = tl.zeros((BM, 64), tl.float32)
    for start in range(0, k, BK):
        total = tl.dot(a.gather(picked, start), b.load([0, start]).T, total)
    c.scatter(total.to(c.dtype), tl.load(targets + rows), 0)


def test_matmul_with_gathered_and_scattered_rows(mode):
    a, b, c = torch.randn(50, 192).bfloat16(), torch.randn(64, 192).bfloat16(), output(256, 64, dtype=torch.bfloat16)
    sources, targets = torch.randint(-3, 54, (256,), dtype=torch.int32), torch.randperm(256).int()
    args = [Descriptor(a, (1, 64)), Descriptor(b, (64, 64)), Descriptor(c.tensor, (1, 64)), sources, targets, 192]
    launch(gathered_matmul, 2, args, {"BM": 128, "BK": 64}, uses=["gather4", "scatter4"], memory=[c], **mode)
    inside = (sources >= 0) & (sources < 50)
    assert_product(c.tensor[targets], a[sources.clamp(0, 49)] * inside[:, None], b.T)


@triton.jit
def attention(q, k, v, out, length, ROWS: tl.constexpr, DIM: tl.constexpr):
    rows, dims = tl.program_id(0) * ROWS + tl.arange(0, ROWS), tl.arange(0, DIM)
    queries = tl.load(q + rows[:, None] * DIM + dims)
    top, weight = tl.full((ROWS,), float("-inf"), tl.float32), tl.zeros((ROWS,), tl.float32)
    total = tl.zeros((ROWS, DIM), tl.float32)
    for start in range(0, length, 64):
        scores = tl.dot(queries, k.load([start, 0]).T) * 0.125
        new_top = tl.maximum(top, tl.max(scores, 1))
        shares, decay = tl.exp(scores - new_top[:, None]), tl.exp(top - new_top)
        total = tl.dot(shares.to(tl.float16), v.load([start, 0]), total * decay[:, None])
        top, weight = new_top, weight * decay + tl.sum(shares, 1)
    tl.store(out + rows[:, None] * DIM + dims, total / weight[:, None])


def test_attention_with_an_operand_in_tmem(mode):
    q, k, v, out = (
        torch.randn(128, 64).half(),
        torch.randn(192, 64).half(),
        torch.randn(192, 64).half(),
        output(128, 64),
    )
    args = [q, Descriptor(k, (64, 64)), Descriptor(v, (64, 64)), out, 192]
    launch(attention, 1, args, {"ROWS": 128, "DIM": 64}, uses=["tcgen05.st", "ex2.approx"], **mode)
    expected = torch.softmax(q.float() @ k.float().T / 8, 1) @ v.float()
    torch.testing.assert_close(out.tensor, expected, rtol=0, atol=1e-3)


@triton.jit
def column_sums(x, partials, tickets, lock, by_ticket, by_lock, by_atomic, WIDTH: tl.constexpr):
    part, columns = tl.program_id(0), tl.arange(0, WIDTH)
    mine = tl.sum(tl.load(x + (part * 16 + tl.arange(0, 16))[:, None] * WIDTH + columns), 0)
    tl.atomic_add(by_atomic + columns, mine, sem="relaxed")
    tl.store(partials + part * WIDTH + columns, mine)
    tl.debug_barrier()
    if tl.atomic_add(tickets, 1) == 7:
        tl.store(by_ticket + columns, tl.sum(tl.load(partials + tl.arange(0, 8)[:, None] * WIDTH + columns), 0))
    while tl.atomic_cas(lock, 0, 1) == 1:
        pass
    tl.store(by_lock + columns, tl.load(by_lock + columns) + mine)
    tl.debug_barrier()
    tl.atomic_xchg(lock, 0)


def test_sums_across_ctas_by_atomics_a_ticket_and_a_lock(mode):
    x, partials = torch.randn(128, 512), sim.Buffer(torch.empty(8, 512), "partials", unwritten=True)
    tickets, lock = torch.zeros(1, dtype=torch.int32), torch.zeros(1, dtype=torch.int32)
    by_ticket, by_lock, by_atomic = output(512), torch.zeros(512), torch.zeros(512)
    args = [x, partials, tickets, lock, by_ticket, by_lock, by_atomic]
    launch(column_sums, 8, args, {"WIDTH": 512}, uses=["atom.global", "acq_rel", ".cas"], **mode)
    for actual in (by_ticket.tensor, by_lock, by_atomic):
        torch.testing.assert_close(actual, x.sum(0), rtol=1e-4, atol=1e-4)


@triton.jit
def row_statistics(x, normed, running, ordered, best, width, BLOCK: tl.constexpr):
    at, inside = tl.program_id(0) * width + tl.arange(0, BLOCK), tl.arange(0, BLOCK) < width
    row = tl.load(x + at, mask=inside, other=0.0)
    tl.store(normed + at, tl.erf(row * tl.rsqrt(tl.sum(row * row) / width)) + tl.sin(row), mask=inside)
    tl.store(running + at, tl.cumsum(tl.log(tl.abs(row).to(tl.float64) + 1), 0), mask=inside)
    tl.store(ordered + at, tl.sort(tl.where(inside, row, float("inf"))), mask=inside)
    tl.store(best + tl.program_id(0), tl.argmax(row, 0).to(tl.int64))


def test_reductions_scans_and_library_mathematics(mode):
    x = torch.randn(2, 200)
    outputs = [output(2, 200), output(2, 200, dtype=torch.float64), output(2, 200), output(2, dtype=torch.int64)]
    launch(row_statistics, 2, [x, *outputs, 200], {"BLOCK": 256}, uses=["shfl.sync", "fma.rn.f64"], **mode)
    normed = torch.erf(x * x.square().mean(1, keepdim=True).rsqrt()) + x.sin()
    expected = [normed, (x.abs().double() + 1).log().cumsum(1), x.sort(1).values, x.argmax(1)]
    torch.testing.assert_close([buffer.tensor for buffer in outputs], expected)


@gluon.jit
def load_stages(weights, rows, weight_stages, row_stages, full, empty, accumulator, done, steps):
    for step in range(steps):
        stage = step % 2
        mbarrier.wait(empty.index(stage), step // 2 % 2 ^ 1)
        mbarrier.expect(full.index(stage), weights.block_type.nbytes + rows.block_type.nbytes)
        tma.async_load(weights, [gl.program_id(0), 0, step * 64], full.index(stage), weight_stages.index(stage))
        tma.async_load(rows, [0, step * 64], full.index(stage), row_stages.index(stage))


@gluon.jit
def multiply_stages(weights, rows, weight_stages, row_stages, full, empty, accumulator, done, steps):
    for step in range(steps):
        stage = step % 2
        mbarrier.wait(full.index(stage), step // 2 % 2)
        a, b = weight_stages.index(stage).reshape((128, 64)), row_stages.index(stage).permute((1, 0))
        blackwell.tcgen05_mma(a, b, accumulator, use_acc=step > 0)
        blackwell.tcgen05_commit(empty.index(stage))
    blackwell.tcgen05_commit(done)


@gluon.jit
def store_accumulator(out, accumulator, done, SHAPE: gl.constexpr):
    mbarrier.wait(done, 0)
    layout: gl.constexpr = accumulator.get_reg_layout(instr_variant=SHAPE)
    width: gl.constexpr = accumulator.shape[1]
    rows = gl.program_id(0) * 128 + gl.arange(0, 128, gl.SliceLayout(1, layout))
    gl.store(
        out + rows[:, None] * width + gl.arange(0, width, gl.SliceLayout(0, layout))[None, :], accumulator.load(layout)
    )


@gluon.jit
def expert_matmul(weights, rows, out, steps, N: gl.constexpr, SHAPE: gl.constexpr):
    weight_stages = gl.allocate_shared_memory(weights.dtype, [2, 1, 128, 64], weights.layout)
    row_stages = gl.allocate_shared_memory(rows.dtype, [2, N, 64], rows.layout)
    full = gl.allocate_shared_memory(gl.int64, [2, 1], mbarrier.MBarrierLayout())
    empty = gl.allocate_shared_memory(gl.int64, [2, 1], mbarrier.MBarrierLayout())
    done = gl.allocate_shared_memory(gl.int64, [1], mbarrier.MBarrierLayout())
    for stage in gl.static_range(2):
        mbarrier.init(full.index(stage), count=1)
        mbarrier.init(empty.index(stage), count=1)
    mbarrier.init(done, count=1)
    accumulator = blackwell.allocate_tensor_memory(gl.float32, [128, N], blackwell.TensorMemoryLayout((128, N), 1))
    pipeline = (weights, rows, weight_stages, row_stages, full, empty, accumulator, done, steps)
    gl.warp_specialize(
        [(store_accumulator, (out, accumulator, done, SHAPE)), (load_stages, pipeline), (multiply_stages, pipeline)],
        [1, 1],
        [24, 24],
    )


@pytest.mark.parametrize(("n", "shape"), [(16, "32x32b"), (32, "16x64b"), (32, "16x128b"), (64, "16x256b")])
def test_warp_specialised_matmul_with_weights_on_m_and_each_tmem_layout(mode, n, shape):
    weights, rows, out = torch.randn(3, 128, 320).bfloat16(), torch.randn(n - 5, 320).bfloat16(), output(3, 128, n)
    maps = [
        Descriptor(tensor, block, gl.NVMMASharedLayout.get_default_for(block, gl.bfloat16))
        for tensor, block in ((weights, [1, 128, 64]), (rows, [n, 64]))
    ]
    uses = ["cp.async.bulk.tensor.3d", f"tcgen05.ld.sync.aligned.{shape}", "setmaxnreg"]
    launch(expert_matmul, 3, [*maps, out, 5], {"N": n, "SHAPE": shape}, uses=uses, **mode)
    assert_product(out.tensor, weights, torch.nn.functional.pad(rows.T, (0, 5)))


@gluon.jit
def scaled_sums(table, totals):
    box = gl.allocate_shared_memory(table.dtype, [8, 32], table.layout)
    full = gl.allocate_shared_memory(gl.int64, [1], mbarrier.MBarrierLayout())
    mbarrier.init(full, count=1)
    mbarrier.expect(full, table.block_type.nbytes)
    tma.async_load(table, [gl.program_id(0) * 8, 16], full, box)
    mbarrier.wait(full, 0)
    mbarrier.invalidate(full)
    layout: gl.constexpr = gl.BlockedLayout([1, 2], [2, 16], [4, 1], [1, 0])
    sums = gl.sum(box.load(layout).to(gl.int64) << 24, 0)
    gl.atomic_add(totals + gl.arange(0, 32, gl.SliceLayout(0, layout)), sums, sem="relaxed")


def test_a_box_with_no_swizzle_summed_by_64_bit_atomics(mode):
    table, totals = torch.randint(-9999, 9999, (21, 64), dtype=torch.int32), torch.zeros(32, dtype=torch.int64)
    layout = gl.NVMMASharedLayout(swizzle_byte_width=0, element_bitwidth=32, rank=2)
    launch(scaled_sums, 3, [Descriptor(table, [8, 32], layout), totals], {}, uses=["ld.shared", "add.u64"], **mode)
    assert torch.equal(totals, table[:, 16:48].sum(0) << 24)
