"""The kernels of the Triton baseline. A pair is one token with one of its experts, numbered token × top_k + slot."""

import triton
import triton.language as tl

MOST_STORED_AT_ONCE = tl.constexpr(128 * 256)
LOG2_E = tl.constexpr(1.4426950408889634)


@triton.jit
def _multiply_rows(a_rows, a_valid, b_rows, DEPTH: tl.constexpr, BLOCK_K: tl.constexpr):
    """The product of the rows that start at `a_rows` with those that start at `b_rows`, in fp32."""
    depth = tl.arange(0, BLOCK_K)
    a, b = a_rows[:, None] + depth[None, :], b_rows[None, :] + depth[:, None]
    total = tl.zeros((a_rows.shape[0], b_rows.shape[0]), tl.float32)
    for start in range(0, DEPTH, BLOCK_K):
        if DEPTH % BLOCK_K == 0:
            a_tile, b_tile = tl.load(a, a_valid[:, None], 0.0), tl.load(b)
        else:
            inside = depth < DEPTH - start
            a_tile, b_tile = tl.load(a, a_valid[:, None] & inside[None, :], 0.0), tl.load(b, inside[:, None], 0.0)
        total = tl.dot(a_tile, b_tile, total)
        a += BLOCK_K
        b += BLOCK_K
    return total


@triton.jit
def store_rows(rows, valid, left, tile, scales, N: tl.constexpr):
    """Stores `tile` from column `left` on. A large one goes by halves, since all at once it would spill registers."""
    height: tl.constexpr = tile.shape[0]
    width: tl.constexpr = tile.shape[1]
    if height * width > MOST_STORED_AT_ONCE:
        first, second = tile.reshape(height, 2, width // 2).permute(0, 2, 1).split()
        store_rows(rows, valid, left, first, scales, N)
        store_rows(rows, valid, left + width // 2, second, scales, N)
    else:
        columns = left + tl.arange(0, width)[None, :]
        if scales is not None:
            tile *= scales[:, None]
        tl.store(rows[:, None] + columns, tile.to(rows.dtype.element_ty), valid[:, None] & (columns < N))


@triton.jit
def router_gemm(
    x,
    router,
    logits,
    tokens,
    HIDDEN: tl.constexpr,
    EXPERTS: tl.constexpr,
    SPLITS: tl.constexpr,
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
):
    """Partial logits `[SPLITS, tokens, EXPERTS]`. The output is so small that only a split of K fills the GPU."""
    rows = tl.program_id(0) * BLOCK_M + tl.arange(0, BLOCK_M)
    columns = tl.program_id(1) * BLOCK_N + tl.arange(0, BLOCK_N)
    split = tl.program_id(2)
    depth: tl.constexpr = HIDDEN // SPLITS
    x_rows = x + rows.to(tl.int64) * HIDDEN + split * depth
    total = _multiply_rows(x_rows, rows < tokens, router + columns % EXPERTS * HIDDEN + split * depth, depth, BLOCK_K)
    at = (split * tokens + rows[:, None]) * EXPERTS + columns[None, :]
    tl.store(logits + at, total, (rows[:, None] < tokens) & (columns[None, :] < EXPERTS))


@triton.jit
def _choose(logits, weights, rows, columns, tokens, EXPERTS: tl.constexpr, TOP_K: tl.constexpr, SPLITS: tl.constexpr):
    """Stores each pair's weight. Returns, over `[rows, columns]`, whether the expert was chosen and as which pair."""
    inside = (rows[:, None] < tokens) & (columns[None, :] < EXPERTS)
    at = logits + rows[:, None] * EXPERTS + columns[None, :]
    scores = tl.load(at, inside, 0.0).to(tl.float32)
    for split in tl.static_range(1, SPLITS):
        scores += tl.load(at + split * tokens * EXPERTS, inside, 0.0)
    left = tl.where(columns[None, :] < EXPERTS, scores, float("-inf"))
    shares = tl.exp(left - tl.max(left, 1)[:, None])
    slots = tl.full(scores.shape, -1, tl.int32)
    for slot in tl.static_range(TOP_K):
        # A max and a min are one warp instruction each; an argmax is ten shuffles.
        best = tl.min(tl.where(left == tl.max(left, 1)[:, None], columns[None, :], EXPERTS), 1)
        taken = columns[None, :] == best[:, None]
        slots, left = tl.where(taken, slot, slots), tl.where(taken, float("-inf"), left)
    chosen, pairs = inside & (slots >= 0), rows[:, None] * TOP_K + slots
    tl.store(weights + pairs, shares * (1 / tl.sum(tl.where(slots >= 0, shares, 0.0), 1))[:, None], chosen)
    return chosen, pairs


@triton.jit
def top_k(
    logits,
    weights,
    experts,
    ranks,
    counts,
    tokens,
    EXPERTS: tl.constexpr,
    TOP_K: tl.constexpr,
    SPLITS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """Each pair's weight and expert. Unless `ranks` is None, its rank in that expert too; `counts` starts at zero."""
    rows, columns = tl.program_id(0) * ROWS + tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    chosen, pairs = _choose(logits, weights, rows, columns, tokens, EXPERTS, TOP_K, SPLITS)
    tl.store(experts + pairs, columns[None, :], chosen)
    if ranks is not None:
        ones = chosen.to(tl.int32)
        # One atomic for each expert of the program, not for each pair.
        mine = tl.sum(ones, 0)
        before = tl.atomic_add(counts + columns, mine, mine > 0, sem="relaxed")
        tl.store(ranks + pairs, before[None, :] + tl.cumsum(ones, 0) - 1, chosen)


@triton.jit
def align(
    experts,
    ranks,
    counts,
    sorted_pairs,
    block_experts,
    block_rows,
    used_blocks,
    pair_count,
    EXPERTS: tl.constexpr,
    BLOCK_M: tl.constexpr,
    PAIRS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """Sorts the pairs into blocks of one expert each. Every program repeats the short prefix sum."""
    pairs, columns = tl.program_id(0) * PAIRS + tl.arange(0, PAIRS), tl.arange(0, COLUMNS)
    inside = pairs < pair_count
    expert, rank = tl.load(experts + pairs, inside, 0), tl.load(ranks + pairs, inside, 0)
    count = tl.load(counts + columns, columns < EXPERTS, 0)
    blocks = tl.cdiv(count, BLOCK_M)
    ends = tl.cumsum(blocks, 0)
    place = tl.gather(ends - blocks, expert, 0) * BLOCK_M + rank
    tl.store(sorted_pairs + place, pairs, inside)
    # A block's first pair describes it. With a row count, padding needs no filling.
    first = inside & (rank % BLOCK_M == 0)
    tl.store(block_experts + place // BLOCK_M, expert, first)
    tl.store(block_rows + place // BLOCK_M, tl.minimum(tl.gather(count, expert, 0) - rank, BLOCK_M), first)
    tl.store(used_blocks + columns * 0, ends, (columns == COLUMNS - 1) & (tl.program_id(0) == 0))


@triton.jit
def top_k_and_align(
    logits,
    weights,
    sorted_pairs,
    block_experts,
    block_rows,
    used_blocks,
    tokens,
    EXPERTS: tl.constexpr,
    TOP_K: tl.constexpr,
    SPLITS: tl.constexpr,
    BLOCK_M: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
):
    """Both steps in one program, for so few tokens that no expert needs a second block."""
    tl.static_assert(ROWS <= BLOCK_M)
    columns = tl.arange(0, COLUMNS)
    chosen, pairs = _choose(logits, weights, tl.arange(0, ROWS), columns, tokens, EXPERTS, TOP_K, SPLITS)
    ones = chosen.to(tl.int32)
    count = tl.sum(ones, 0)
    ends = tl.cumsum((count > 0).to(tl.int32), 0)
    tl.store(sorted_pairs + (ends[None, :] - 1) * BLOCK_M + tl.cumsum(ones, 0) - 1, pairs, chosen)
    tl.store(block_experts + ends - 1, columns, count > 0)
    tl.store(block_rows + ends - 1, count, count > 0)
    tl.store(used_blocks + columns * 0, ends, columns == COLUMNS - 1)


@triton.jit
def choose_tile(max_blocks, N: tl.constexpr, BLOCK_N: tl.constexpr, GROUP_M: tl.constexpr):
    """Neighbouring programs walk down a group of blocks before they move along N.

    Gives this program's block, its number in the group, and the group's height.
    """
    per_group: tl.constexpr = GROUP_M * ((N + BLOCK_N - 1) // BLOCK_N)
    top, within = tl.program_id(0) // per_group * GROUP_M, tl.program_id(0) % per_group
    height = 1 if GROUP_M == 1 else tl.minimum(max_blocks - top, GROUP_M)
    return top + within % height, within, height


@triton.jit
def grouped_gemm(
    source,
    matrices,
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
    BLOCK_M: tl.constexpr,
    BLOCK_N: tl.constexpr,
    BLOCK_K: tl.constexpr,
    GROUP_M: tl.constexpr,
):
    """`out[pair] = source[pair // PAIRS_PER_ROW] @ matrices[the pair's expert].T`, perhaps times the pair's weight."""
    block, within, height = choose_tile(max_blocks, N, BLOCK_N, GROUP_M)
    if block >= tl.load(used_blocks):
        return
    # Past the block's rows lie zeros or pairs of an earlier call, so this load need not wait for the row count.
    pairs = tl.load(sorted_pairs + block * BLOCK_M + tl.arange(0, BLOCK_M))
    valid = tl.arange(0, BLOCK_M) < tl.load(block_rows + block)
    matrix = matrices + tl.load(block_experts + block).to(tl.int64) * (N * K)
    left = within // height * BLOCK_N
    columns = left + tl.arange(0, BLOCK_N)
    matrix_rows = matrix + (columns if N % BLOCK_N == 0 else columns % N) * K
    total = _multiply_rows(source + (pairs // PAIRS_PER_ROW).to(tl.int64) * K, valid, matrix_rows, K, BLOCK_K)
    scales = tl.load(weights + pairs, valid, 0.0) if WEIGHTED else None
    store_rows(out + pairs.to(tl.int64) * N, valid, left, total, scales, N)


@triton.jit
def swiglu(projected, out, pair_count, WIDTH: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr):
    pairs = tl.program_id(0) * ROWS + tl.arange(0, ROWS)[:, None]
    columns = tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    inside = (pairs < pair_count) & (columns < WIDTH)
    at = projected + pairs.to(tl.int64) * (2 * WIDTH) + columns
    gate, up = tl.load(at, inside).to(tl.float32), tl.load(at + WIDTH, inside).to(tl.float32)
    result = gate * up / (1 + tl.exp2(gate * -LOG2_E))
    tl.store(out + pairs.to(tl.int64) * WIDTH + columns, result.to(out.dtype.element_ty), inside)


@triton.jit
def sum_pairs(
    results,
    y,
    counts,
    HIDDEN: tl.constexpr,
    TOP_K: tl.constexpr,
    COLUMNS: tl.constexpr,
    COUNTS: tl.constexpr,
):
    """Also clears `counts` for the next call, which saves a memset."""
    token, columns = tl.program_id(0).to(tl.int64), tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS)
    at = results + token * (TOP_K * HIDDEN) + columns
    total = tl.load(at, columns < HIDDEN).to(tl.float32)
    for slot in tl.static_range(1, TOP_K):
        total += tl.load(at + slot * HIDDEN, columns < HIDDEN).to(tl.float32)
    tl.store(y + token * HIDDEN + columns, total.to(y.dtype.element_ty), columns < HIDDEN)
    if tl.program_id(0) + tl.program_id(1) == 0:
        tl.store(counts + tl.arange(0, COUNTS), 0)
