"""Block-scaled MMAs and narrow conversions whose layouts and descriptors CuTe's own algebra chose, against PyTorch.

Unlike Triton, it takes an N that is no power of two.
"""

import cutlass
import pytest
import torch
from cutlass import Float4E2M1FN, Float8E4M3FN, Float8E8M0FNU, Float32, Int32, Int64, Uint8, cute
from cutlass.cute.nvgpu import OperandMajorMode, tcgen05
from cutlass.utils import blackwell_helpers, blockscaled_layout

from etc_cute import sim
from tests.sim.test_cute_kernels import THREADS, simulate, view
from tests.sim.test_narrow_witnesses import E2M1, E4M3, random_operand
from tests.sim.test_witnesses import output

M, ROW_BYTES, TMEM_COLUMNS = 128, 128, 512
A_SCALES, B_SCALES = 256, 272  # columns of TMEM
# Bytes of shared memory.
A, B, A_TILES, B_TILES, BARRIER, ADDRESS, SHARED_BYTES = 0, 16384, 49152, 51200, 55296, 55304, 56320
ELEMENTS = {"e4m3": Float8E4M3FN, "e2m1": Float4E2M1FN}


def shared(dtype, offset, swizzle=None):
    return cute.recast_ptr(cute.arch.get_dyn_smem(Uint8, 1024) + offset, swizzle, dtype)


@cute.jit
def fill(target, source, rows, columns, step=1):
    """Element (row, column) of `source` goes wherever the layout of `target` puts (row, column * step)."""
    given = view(source, target.element_type, rows * columns)
    for index in cutlass.range(cute.arch.thread_idx()[0], rows * columns, THREADS):
        target[index // columns, index % columns * step] = given[index]


def by_row_and_depth(layout):
    """From ((row, k), MMA_MN, MMA_K, stage)."""
    parts = [cute.get(layout, mode=mode) for mode in ([0, 0], [1], [0, 1], [2])]
    shape, stride = [part.shape for part in parts], [part.stride for part in parts]
    return cute.make_layout((tuple(shape[:2]), tuple(shape[2:])), stride=(tuple(stride[:2]), tuple(stride[2:])))


def staged_operand(layout, dtype, offset, source, rows):
    words = cute.recast_layout(32, dtype.width, by_row_and_depth(layout.outer))
    fill(cute.make_tensor(shared(Int32, offset, layout.inner), words), source, rows, ROW_BYTES // 4)
    return cute.make_tensor(shared(dtype, offset, layout.inner), layout.outer)


def staged_scales(layout, dtype, offset, source, rows, depth, block):
    fill(cute.make_tensor(shared(Uint8, offset), by_row_and_depth(layout)), source, rows, depth // block, block)
    return cute.make_tensor(shared(dtype, offset), layout)[None, None, None, 0]


def copy_to_tmem(sScales, tScales):
    source, target = cute.filter_zeros(sScales), cute.filter_zeros(tScales)
    atom = cute.make_copy_atom(tcgen05.Cp4x32x128bOp(tcgen05.CtaGroup.ONE), target.element_type)
    copy = tcgen05.make_s2t_copy(atom, target)
    descriptors = tcgen05.get_s2t_smem_desc_tensor(copy, copy.get_slice(0).partition_S(source))
    cute.copy(copy, descriptors, copy.get_slice(0).partition_D(target))


@cute.kernel
def scaled_product(
    a: Int64, b: Int64, a_scales: Int64, b_scales: Int64, c: Int64, names: cutlass.Constexpr, n: cutlass.Constexpr
):
    """One swizzle span of K. Beside an 8-bit operand, a 4-bit one comes with the gaps that TMA would leave."""
    a_type, b_type = ELEMENTS[names[0]], ELEMENTS[names[1]]
    block, scale_type = (16, Float8E4M3FN) if cutlass.const_expr(b_type is Float4E2M1FN) else (32, Float8E8M0FNU)
    major, depth = OperandMajorMode.K, ROW_BYTES * 8 // b_type.width
    mma = blackwell_helpers.make_blockscaled_trivial_tiled_mma(
        a_type, b_type, major, major, scale_type, block, tcgen05.CtaGroup.ONE, (M, n)
    )
    tile, thread, warp = (M, n, depth), cute.arch.thread_idx()[0], cute.arch.make_warp_uniform(cute.arch.warp_idx())
    held_as = a_type if cutlass.const_expr(a_type is b_type) else cutlass.Int8
    sA = staged_operand(blackwell_helpers.make_smem_layout_a(mma, tile, held_as, 1), held_as, A, a, M)
    sB = staged_operand(blackwell_helpers.make_smem_layout_b(mma, tile, b_type, 1), b_type, B, b, n)
    of_a = blockscaled_layout.make_smem_layout_sfa(mma, tile, block, 1)
    of_b = blockscaled_layout.make_smem_layout_sfb(mma, tile, block, 1)
    sSFA = staged_scales(of_a, scale_type, A_TILES, a_scales, M, depth, block)
    sSFB = staged_scales(of_b, scale_type, B_TILES, b_scales, n, depth, block)
    barrier, address = shared(Int64, BARRIER), shared(Int32, ADDRESS)
    if warp == 0:
        cute.arch.alloc_tmem(TMEM_COLUMNS, address)
        with cute.arch.elect_one():
            cute.arch.mbarrier_init(barrier, 1)
    cute.arch.fence_proxy("async.shared", space="cta")
    cute.arch.sync_threads()

    tmem = cute.arch.retrieve_tmem_ptr(Float32, 16, address)
    tC = cute.make_tensor(tmem, mma.make_fragment_C(mma.partition_shape_C((M, n))).layout)
    in_tmem = blockscaled_layout.make_tmem_layout_sfa(mma, tile, block, sSFA.layout)
    tSFA = cute.make_tensor(cute.recast_ptr(tmem + A_SCALES, dtype=scale_type), in_tmem)
    in_tmem = blockscaled_layout.make_tmem_layout_sfb(mma, tile, block, sSFB.layout)
    tSFB = cute.make_tensor(cute.recast_ptr(tmem + B_SCALES, dtype=scale_type), in_tmem)
    tA, tB = mma.make_fragment_A(sA)[None, None, None, 0], mma.make_fragment_B(sB)[None, None, None, 0]
    if warp == 0:
        copy_to_tmem(sSFA, tSFA)
        copy_to_tmem(sSFB, tSFB)
        mma.set(tcgen05.Field.ACCUMULATE, False)
        cute.gemm(mma, tC, [tA, tSFA], [tB, tSFB], tC)
        with cute.arch.elect_one():
            tcgen05.commit(barrier)
    cute.arch.mbarrier_wait(barrier, 0)

    result = tC[(None, None), 0, 0]
    load = tcgen05.make_tmem_copy(cute.make_copy_atom(tcgen05.Ld32x32bOp(tcgen05.Repetition(16)), Float32), result)
    gC = cute.make_tensor(view(c, Float32, M * n).iterator, cute.make_layout((M, n), stride=(n, 1)))
    own = load.get_slice(thread).partition_D(gC)
    values = cute.make_rmem_tensor(own.shape, Float32)
    cute.copy(load, load.get_slice(thread).partition_S(result), values)
    cute.arch.fence_view_async_tmem_load()
    own.store(values.load())
    cute.arch.sync_threads()
    if warp == 0:
        cute.arch.dealloc_tmem(tmem, TMEM_COLUMNS)


@pytest.mark.parametrize(
    ("a", "b", "n"),
    [
        ("e4m3", "e4m3", 96),
        ("e4m3", "e4m3", 144),
        ("e2m1", "e4m3", 48),
        ("e2m1", "e4m3", 192),
        ("e2m1", "e2m1", 16),
        ("e2m1", "e2m1", 176),
    ],
)
def test_block_scaled_product(tmp_path, a, b, n):
    @cute.jit
    def host(first: Int64, second: Int64, first_scales: Int64, second_scales: Int64, c: Int64):
        kernel = scaled_product(first, second, first_scales, second_scales, c, (a, b), n)
        kernel.launch(grid=(1, 1, 1), block=(THREADS, 1, 1), smem=SHARED_BYTES)

    options = f"--gpu-arch sm_100a --keep-ptx --dump-dir {tmp_path}"
    ptx = cute.compile(host, *[Int64(0)] * 5, options=options).__ptx__
    depth, block, kind = (256, 16, "mxf4nvf4") if b == "e2m1" else (128, 32, "mxf8f6f4")
    assert f"kind::{kind}.block_scale" in ptx
    assert "32x128b.warpx4" in ptx
    (a_data, a_scales, x), (b_data, b_scales, y) = (
        random_operand(a, M, depth, block),
        random_operand(b, n, depth, block),
    )
    if a != b:
        a_data = torch.nn.functional.pad(a_data.view(M, -1, 8), (0, 8), value=0xFF)
    args = [a_data, b_data, a_scales, b_scales, c := output(M, n)]
    sim.launch(ptx, grid=1, block=THREADS, shared_bytes=SHARED_BYTES, args=args, check=True, seed=1)
    torch.testing.assert_close(c.tensor, (x @ y.T).float(), rtol=1e-4, atol=1e-3)


@cute.kernel
def narrow(source: Int64, target: Int64):
    """Eight values a thread, to 8 bytes of e4m3 and then 4 of e2m1, in a record of 16."""
    thread = Int64(cute.arch.block_idx()[0] * THREADS + cute.arch.thread_idx()[0])
    values = view(source + thread * 32, Float32, 8).load()
    view(target + thread * 16, Float8E4M3FN, 8).store(values.to(Float8E4M3FN))
    codes = cute.make_rmem_tensor(8, Float4E2M1FN)
    codes.store(values.to(Float4E2M1FN))
    view(target + thread * 16, Int32, 4)[2] = cute.recast_tensor(codes, Int32)[0]


def test_conversions_to_e4m3_and_e2m1_at_every_tie_and_past_the_range(tmp_path):
    def ties(values):
        middles = (values[1:] + values[:-1]) / 2
        return torch.cat([values, middles, middles.nextafter(values[1:]), middles.nextafter(values[:-1])])

    sizes = [ties(torch.arange(127, dtype=torch.uint8).view(E4M3).float()), ties(E2M1[:8].float())]
    sizes = torch.cat([*sizes, torch.tensor([465.0, 1e30, float("inf")])])
    x = torch.cat([sizes, -sizes, torch.randn(2 * THREADS * 8 - 2 * len(sizes))])
    x, out = x[torch.randperm(len(x))], torch.zeros(2 * THREADS, 16, dtype=torch.uint8)
    ptx = simulate(narrow, [x, out], 2, tmp_path)
    assert "satfinite.e4m3x2.f32" in ptx
    assert "satfinite.e2m1x2.f32" in ptx
    assert torch.equal(out[:, :8].flatten(), x.clamp(-448, 448).to(E4M3).view(torch.uint8))
    # Of two that are as near, `argmin` takes the first, so the even codes come first.
    order = torch.tensor([0, 2, 4, 6, 1, 3, 5, 7])
    nearest = order[(x.double().abs().clamp_max(6)[:, None] - E2M1[order]).abs().argmin(1)] + 8 * x.signbit()
    assert torch.equal(out[:, 8:12].flatten().long(), nearest[::2] | nearest[1::2] << 4)
