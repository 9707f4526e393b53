"""Kernels whose descriptors, layouts and synchronisation another compiler chose, against PyTorch."""

import pytest
import torch
import triton
import triton.language as tl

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
