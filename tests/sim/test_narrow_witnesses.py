"""FP8, FP4 and block-scaled MMAs, and maps made on the device, as Triton compiles them, against PyTorch."""

import pytest
import torch
import triton
import triton.language as tl
from triton.experimental import gluon
from triton.experimental.gluon import language as gl
from triton.experimental.gluon.language.nvidia.blackwell import mbarrier, tma

from tests.sim.test_witnesses import output
from tests.sim.triton_kernels import Descriptor, launch

E4M3, E5M2 = torch.float8_e4m3fn, torch.float8_e5m2
E2M1 = torch.tensor([0, 0.5, 1, 1.5, 2, 3, 4, 6, -0.0, -0.5, -1, -1.5, -2, -3, -4, -6]).double()
HOSTILE = {"check": True, "seed": 1}


@triton.jit
def fp8_matmul(a, b, c, k, BM: tl.constexpr, BK: tl.constexpr, K_MAJOR: tl.constexpr):
    total = tl.zeros((BM, 64), tl.float32)
    for start in range(0, k, BK):
        if K_MAJOR:
            total = tl.dot(a.load([0, start]), b.load([0, start]).T, total)
        else:
            total = tl.dot(a.load([start, 0]).T, b.load([start, 0]), total)
    tl.store(c + tl.arange(0, BM)[:, None] * 64 + tl.arange(0, 64)[None, :], total)


@pytest.mark.parametrize(
    ("dtypes", "m", "depth", "k_major"),
    [((E4M3, E5M2), 128, 128, True), ((E5M2, E4M3), 64, 32, True), ((E4M3, E4M3), 128, 64, False)],
    ids=str,
)
def test_fp8_matmul(dtypes, m, depth, k_major):
    a, b, c = torch.randn(m, 256).to(dtypes[0]), torch.randn(64, 256).to(dtypes[1]), output(m, 64)
    maps = [
        Descriptor(x, (len(x), depth)) if k_major else Descriptor(x.T.contiguous(), (depth, len(x))) for x in (a, b)
    ]
    constants = {"BM": m, "BK": depth, "K_MAJOR": k_major}
    launch(fp8_matmul, 1, [*maps, c, 256], constants, uses=["kind::f8f6f4"], **HOSTILE)
    torch.testing.assert_close(c.tensor, (a.double() @ b.double().T).float())


@triton.jit
def load_scales(scales, step, ROWS: tl.constexpr, COUNT: tl.constexpr):
    """From the layout that cuBLAS uses, which makes Triton bring them in with tcgen05.cp."""
    blocks = scales.load([0, 0, step * (COUNT // 4), 0, 0]).reshape(ROWS // 128, COUNT // 4, 32, 4, 4)
    return blocks.trans(0, 3, 2, 1, 4).reshape(ROWS, COUNT)


@triton.jit
def scaled_matmul(
    a, a_scales, b, b_scales, c, steps, A: tl.constexpr, B: tl.constexpr, N: tl.constexpr, COUNT: tl.constexpr
):
    total = tl.zeros((128, N), tl.float32)
    for step in range(steps):
        x, y = a.load([0, step * a.block_shape[1]]), b.load([0, step * b.block_shape[1]])
        of_x, of_y = load_scales(a_scales, step, 128, COUNT), load_scales(b_scales, step, N, COUNT)
        total = tl.dot_scaled(x, of_x, A, y.T, of_y, B, total)
    tl.store(c + tl.arange(0, 128)[:, None] * N + tl.arange(0, N)[None, :], total)


def random_operand(name, rows, k, block):
    """The data, its scales, and the values that they stand for."""
    if name == "e2m1":
        codes = torch.randint(16, (rows, k), dtype=torch.uint8)
        data, values = codes[:, ::2] | codes[:, 1::2] << 4, E2M1[codes.long()]
    else:
        values = (data := torch.randn(rows, k).to(E4M3)).double()
    if block == 32:
        scales = torch.randint(124, 130, (rows, k // block), dtype=torch.uint8)
        factors = 2.0 ** (scales.double() - 127)
    else:
        factors = (scales := (torch.rand(rows, k // block) + 0.5).to(E4M3)).double()
    return data, scales, values * factors.repeat_interleave(block, 1)


def scaled_operand(name, rows, k, block, depth):
    """The maps of the data and of its scales, and the values that they stand for."""
    data, scales, values = random_operand(name, rows, k, block)
    tiled = scales.view(rows // 128, 4, 32, -1, 4).permute(0, 3, 2, 1, 4).reshape(1, rows // 128, -1, 2, 256)
    maps = (
        Descriptor(data, (rows, depth * data.shape[1] // k)),
        Descriptor(tiled, (1, rows // 128, depth // block // 4, 2, 256)),
    )
    return maps, values


@pytest.mark.parametrize(
    ("a", "b", "n", "block", "kind"),
    [
        ("e4m3", "e4m3", 256, 32, "mxf8f6f4"),
        ("e4m3", "e2m1", 128, 32, "mxf8f6f4"),
        ("e2m1", "e4m3", 256, 32, "mxf8f6f4"),
        ("e2m1", "e2m1", 256, 16, "mxf4nvf4"),
        ("e2m1", "e2m1", 128, 32, "mxf4"),
        ("e2m1", "e2m1", 128, 16, "mxf4nvf4"),
    ],
)
def test_block_scaled_matmul(a, b, n, block, kind):
    k, depth, c = 512, 128, output(128, n)
    (a_maps, x), (b_maps, y) = scaled_operand(a, 128, k, block, depth), scaled_operand(b, n, k, block, depth)
    constants = {"A": a, "B": b, "N": n, "COUNT": depth // block}
    uses = [f"kind::{kind}.block_scale", "tcgen05.cp"]
    launch(scaled_matmul, 1, [*a_maps, *b_maps, c, k // depth], constants, uses=uses, **HOSTILE)
    torch.testing.assert_close(c.tensor, (x @ y.T).float(), rtol=1e-4, atol=1e-3)


@triton.jit
def narrow_scaled_matmul(a, a_scales, b, b_scales, c, A: tl.constexpr, B: tl.constexpr, N: tl.constexpr):
    """With fewer than 128 rows of scales, Triton puts them in TMEM from registers."""
    rows, columns, blocks = tl.arange(0, 128)[:, None], tl.arange(0, N), tl.arange(0, 8)[None, :]
    of_x, of_y = tl.load(a_scales + rows * 8 + blocks), tl.load(b_scales + columns[:, None] * 8 + blocks)
    tl.store(c + rows * N + columns[None, :], tl.dot_scaled(a.load([0, 0]), of_x, A, b.load([0, 0]).T, of_y, B))


@pytest.mark.parametrize(
    ("a", "b", "n", "block", "kind"),
    [("e2m1", "e4m3", 16, 32, "mxf8f6f4"), ("e4m3", "e4m3", 64, 32, "mxf8f6f4"), ("e2m1", "e2m1", 32, 16, "mxf4nvf4")],
)
def test_block_scaled_matmul_with_few_columns(a, b, n, block, kind):
    (a_data, a_scales, x), (b_data, b_scales, y) = (random_operand(*of, 8 * block, block) for of in ((a, 128), (b, n)))
    args = [Descriptor(a_data, a_data.shape), a_scales, Descriptor(b_data, b_data.shape), b_scales, c := output(128, n)]
    launch(narrow_scaled_matmul, 1, args, {"A": a, "B": b, "N": n}, uses=[f"kind::{kind}.block_scale"], **HOSTILE)
    torch.testing.assert_close(c.tensor, (x @ y.T).float(), rtol=1e-4, atol=1e-3)


@gluon.jit
def gather_lines(lines, sources, out):
    by_thread: gl.constexpr = gl.SliceLayout(0, gl.BlockedLayout([1, 4], [32, 1], [1, 4], [1, 0]))
    staged = gl.allocate_shared_memory(gl.uint8, [32, 32], lines.layout)
    full = gl.allocate_shared_memory(gl.int64, [1], mbarrier.MBarrierLayout())
    mbarrier.init(full, count=1)
    mbarrier.expect(full, 32 * 32)
    tma.async_gather(lines, gl.load(sources + gl.arange(0, 32, by_thread)), 32, full, staged)
    mbarrier.wait(full, 0)
    layout: gl.constexpr = gl.BlockedLayout([1, 8], [8, 4], [4, 1], [1, 0])
    rows, columns = gl.arange(0, 32, gl.SliceLayout(1, layout)), gl.arange(0, 32, gl.SliceLayout(0, layout))
    gl.store(out + rows[:, None] * 32 + columns[None, :], staged.load(layout))


def test_a_gather_of_short_rows_with_no_swizzle():
    lines, sources = torch.randint(256, (50, 48), dtype=torch.uint8), torch.randint(50, (32,), dtype=torch.int32)
    source, out = Descriptor(lines, (1, 32), gl.NVMMASharedLayout(0, 8)), output(32, 32, dtype=torch.uint8)
    launch(gather_lines, 1, [source, sources, out], {}, uses=["gather4"], **HOSTILE)
    assert torch.equal(out.tensor, torch.nn.functional.pad(lines[sources, 32:], (0, 16)))


@triton.jit
def add_blocks(x, total, rows):
    source = tl.make_tensor_descriptor(x, [rows, 48], [48, 1], [16, 64])
    target = tl.make_tensor_descriptor(total, [16, 48], [48, 1], [16, 64])
    target.atomic_add([0, 0], source.load([tl.program_id(0) * 16, 0]))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.int32], ids=str)
def test_maps_made_on_the_device_and_a_tma_reduction(dtype):
    x, total = torch.randint(-9, 9, (40, 48)).to(dtype), torch.ones(16, 48, dtype=dtype)
    uses = ["tensormap.replace", "tensormap.cp_fenceproxy", "cp.reduce.async.bulk.tensor"]
    launch(add_blocks, 3, [x, total, 40], {}, uses=uses, **HOSTILE)
    assert torch.equal(total, 1 + torch.nn.functional.pad(x, (0, 0, 0, 8)).view(3, 16, 48).sum(0).to(dtype))


@triton.jit
def widen(codes, out):
    tl.store(out + tl.arange(0, 256), tl.load(codes + tl.arange(0, 256)).to(tl.float16))


def test_every_e4m3_code_widens_to_its_value():
    codes, out = torch.randperm(256).to(torch.uint8).view(E4M3), output(256, dtype=torch.float16)
    launch(widen, 1, [codes, out], {}, uses=["cvt.rn.f16x2.e4m3x2"], **HOSTILE)
    torch.testing.assert_close(out.tensor, codes.half(), rtol=0, atol=0, equal_nan=True)
