"""The kernels that the Triton baseline has for FP8 weights. Its routing and its sum are those for bf16."""

import triton
import triton.language as tl

from benchmarks.moe.triton_kernels import LOG2_E, choose_tile, store_rows

BLOCK = tl.constexpr(128)
E4M3_MAX = tl.constexpr(448.0)
LEAST_SCALE = tl.constexpr(1e-30)


@triton.jit
def quantize(
    source,
    out,
    scales,
    row_count,
    WIDTH: tl.constexpr,
    SWIGLU: tl.constexpr,
    TRANSPOSED: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """Rounds each run of COLUMNS to e4m3 with a scale of its own. With SWIGLU, a row holds a gate and an up half."""
    rows = tl.program_id(0) * ROWS + tl.arange(0, ROWS)
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    inside = (rows[:, None] < row_count) & (columns < WIDTH)
    starts = rows[:, None].to(tl.int64) * WIDTH
    at = source + (2 * starts if SWIGLU else starts) + columns
    values = tl.load(at, inside, 0.0).to(tl.float32)
    if SWIGLU:
        values = values * tl.load(at + WIDTH, inside, 0.0).to(tl.float32) / (1 + tl.exp2(values * -LOG2_E))
    scale = tl.maximum(tl.max(tl.abs(values), 1) * (1 / E4M3_MAX), LEAST_SCALE)
    tl.store(out + starts + columns, (values * (1 / scale)[:, None]).to(tl.float8e4nv), inside)
    if TRANSPOSED:
        tl.store(scales + tl.program_id(1) * row_count + rows, scale, rows < row_count)
    else:
        tl.store(scales + rows * tl.num_programs(1) + tl.program_id(1), scale, rows < row_count)


@triton.jit
def grouped_gemm(
    source,
    source_scales,
    matrices,
    matrix_scales,
    out,
    weights,
    sorted_pairs,
    block_experts,
    block_rows,
    used_blocks,
    max_blocks,
    N: tl.constexpr,
    K: tl.constexpr,
    PAIRS_PER_ROW: tl.constexpr,
    WEIGHTED: tl.constexpr,
    BLOCK_SCALED: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    GROUP_M: tl.constexpr,
    STAGES: tl.constexpr,
):
    """The bf16 kernel's product. `matrices` is a descriptor of all the experts' rows.

    Unless they are BLOCK_SCALED, both operands have one scale for each row.
    """
    tl.static_assert(BLOCK % BLOCK_N == 0 and BLOCK_K == BLOCK)
    block, within, height = choose_tile(max_blocks, N, BLOCK_N, GROUP_M)
    left = within // height * BLOCK_N
    if block >= tl.load(used_blocks):
        return
    pairs = tl.load(sorted_pairs + block * BLOCK_M + tl.arange(0, BLOCK_M))
    valid = tl.arange(0, BLOCK_M) < tl.load(block_rows + block)
    expert, rows = tl.load(block_experts + block), pairs // PAIRS_PER_ROW
    steps: tl.constexpr = (K + BLOCK_K - 1) // BLOCK_K
    depth = tl.arange(0, BLOCK_K)[None, :]
    a = source + rows[:, None].to(tl.int64) * K + depth
    b_scales = matrix_scales + (expert * ((N + BLOCK - 1) // BLOCK) + left // BLOCK) * steps
    # tcgen05 needs 64 rows, so a smaller block of pairs becomes the columns. Its scales are worth pipelining too.
    swapped: tl.constexpr = BLOCK_M < 64
    total = tl.zeros((BLOCK_N, BLOCK_M) if swapped else (BLOCK_M, BLOCK_N), tl.float32)
    for step in tl.range(steps, num_stages=STAGES if swapped else None):
        inside = valid[:, None] if K % BLOCK_K == 0 else valid[:, None] & (depth < K - step * BLOCK_K)
        a_tile, b_tile = tl.load(a + step * BLOCK_K, inside, 0.0), matrices.load([expert * N + left, step * BLOCK_K])
        if swapped:
            first, second = b_tile, a_tile.T
        else:
            first, second = a_tile, b_tile.T
        if BLOCK_SCALED:
            scales = tl.load(source_scales + rows * steps + step, valid, 0.0) * tl.load(b_scales + step)
            total += tl.dot(first, second) * (scales[None, :] if swapped else scales[:, None])
        else:
            total = tl.dot(first, second, total)
    if swapped:
        total = total.T
    if not BLOCK_SCALED:
        columns = left + tl.arange(0, BLOCK_N)
        total *= tl.load(matrix_scales + expert * N + columns, columns < N)[None, :]
        total *= tl.load(source_scales + rows, valid, 0.0)[:, None]
    factors = tl.load(weights + pairs, valid, 0.0) if WEIGHTED else None
    store_rows(out + pairs.to(tl.int64) * N, valid, left, total, factors, N)
