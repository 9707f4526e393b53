"""SIMT code as a tile's author would write it in CuTe DSL."""

import cutlass
import pytest
import torch
from cutlass import BFloat16, Float32, Float64, Int32, Int64, cute

from etc_cute import sim

THREADS = 128


def view(address, dtype, count):
    pointer = cute.make_ptr(dtype, address, cutlass.AddressSpace.gmem, assumed_align=16)
    return cute.make_tensor(pointer, cute.make_layout(count))


def simulate(kernel, tensors, blocks, folder):
    @cute.jit
    def host(source: Int64, target: Int64, grid: Int32):
        kernel(source, target).launch(grid=(grid, 1, 1), block=(THREADS, 1, 1))

    options = f"--gpu-arch sm_100a --keep-ptx --dump-dir {folder}"
    ptx = cute.compile(host, Int64(0), Int64(0), Int32(1), options=options).__ptx__
    sim.launch(ptx, grid=blocks, block=THREADS, shared_bytes=1024, args=tensors, check=True, seed=0)
    return ptx


@cute.kernel
def collatz(source: Int64, target: Int64):
    index = cute.arch.block_idx()[0] * THREADS + cute.arch.thread_idx()[0]
    value, steps = view(source, Int64, 256)[index], Int32(0)
    remainders = cute.make_rmem_tensor(7, Int32)
    remainders.fill(0)
    while value != 1:
        remainders[Int32(value % 7)] += 1
        if value % 2 == 0:
            value //= 2
        else:
            value = 3 * value + 1
        steps += 1
    view(target, Int32, 256)[index] = cute.arch.shuffle_sync_bfly(steps * 1000 + remainders[index % 7], 1)


def test_loops_of_different_lengths_with_an_array_in_local_memory(tmp_path):
    def alone(index, value):
        path = []
        while value != 1:
            path.append(value % 7)
            value = 3 * value + 1 if value % 2 else value // 2
        return 1000 * len(path) + path.count(index % 7)

    source, target = torch.arange(256) + 2**33, torch.zeros(256, dtype=torch.int32)
    assert "st.local" in simulate(collatz, [source, target], 2, tmp_path)
    assert target.tolist() == [alone(index ^ 1, source[index ^ 1].item()) for index in range(256)]


@cute.kernel
def gated_norm(source: Int64, target: Int64):
    thread = cute.arch.thread_idx()[0]
    start = Int64(cute.arch.block_idx()[0] * THREADS + thread) * 16
    x = view(source + start, BFloat16, 8).load()
    wide = x.to(Float32)
    sums = cute.make_tensor(cute.arch.get_dyn_smem(Float32), cute.make_layout(4))
    total = cute.arch.warp_reduction_sum((wide * wide).reduce(cute.ReductionOp.ADD, 0.0, 0))
    if cute.arch.lane_idx() == 0:
        sums[thread // 32] = total
    cute.arch.sync_threads()
    mean = Float64(0)
    for warp in cutlass.range_constexpr(4):
        mean += Float64(sums[warp]) / 1024
    normed = wide * cute.math.rsqrt(Float32(mean))
    gated = cute.math.tanh(normed) / (1 + cute.math.exp(-normed)) + cute.math.log(cute.math.sqrt(wide * wide + 1))
    view(target + start, BFloat16, 8).store(gated.to(BFloat16) * x + x)


def test_a_block_reduction_with_vectors_of_bf16_and_mathematics(tmp_path):
    x = torch.randn(3, 1024, generator=torch.Generator().manual_seed(0)).bfloat16()
    out = sim.Buffer(torch.empty_like(x), "out", unwritten=True, output=True)
    simulate(gated_norm, [x, out], 3, tmp_path)
    wide = x.float()
    normed = wide * wide.square().mean(1, keepdim=True).rsqrt()
    gated = normed.tanh() * normed.sigmoid() + (wide * wide + 1).sqrt().log()
    torch.testing.assert_close(out.tensor, gated.bfloat16() * x + x, rtol=2e-2, atol=2e-2)


@cute.kernel
def reverse_without_a_barrier(source: Int64, target: Int64):
    thread = cute.arch.thread_idx()[0]
    staged = cute.make_tensor(cute.arch.get_dyn_smem(Float32), cute.make_layout(THREADS))
    staged[thread] = view(source, Float32, THREADS)[thread]
    view(target, Float32, THREADS)[thread] = staged[THREADS - 1 - thread]


def test_a_missing_barrier_is_found(tmp_path):
    with pytest.raises(sim.SimulationError, match=r"race: .* dynamic shared memory"):
        simulate(reverse_without_a_barrier, [torch.ones(THREADS), torch.zeros(THREADS)], 1, tmp_path)
