"""The cases of the decoder's tiles that a small model does not reach."""

import numpy as np
import pytest
import torch

import etc_cute as etc
from etc_cute.models.decoder.capacity import CHUNK_PAGES, PAGE
from etc_cute.models.decoder.step import Step, cut_chunks
from etc_cute.models.reference import TOLERANCE, relative_error
from etc_cute.ops.decode.attention import Attention, MergeChunks, heads_per_task
from etc_cute.ops.decode.head import Greedy, LmHead
from etc_cute.ops.decode.qkv import FinishHeads
from etc_cute.ops.decode.router import AddNormScore
from etc_cute.ops.lanes import WARPS


def attention_graph(heads, kv_heads, size, dtype):
    g = etc.Graph()
    tokens, chunks, split = (g.dim(name, max=16) for name in ("tokens", "chunks", "split_chunks"))
    q = g.input("q", (tokens, heads * size), dtype)
    cache = g.cache("cache", (g.dim("pages", min=1, max=2**22), kv_heads, 2, PAGE, size), dtype)
    shapes = {"chunk_rows": (chunks,), "chunk_keys": (chunks,), "chunk_pages": (chunks, CHUNK_PAGES)}
    work = [g.input(name, shape, torch.int32) for name, shape in shapes.items()]
    spans = g.input("split_spans", (g.dim("split_tokens", max=16), 2), torch.int32)
    partial = g.buffer("partial", (split, heads, size), torch.float32)
    results = g.output("out", q.shape, dtype), partial, g.buffer("levels", (split, heads), torch.float32)
    block = heads_per_task(heads // kv_heads)
    g.call_device(Attention(block), (chunks, heads // block), (q, cache, *work, *results))
    g.call_device(MergeChunks(block), (spans.shape[0], heads // block), (work[0], spans, *results))
    return g


@pytest.mark.parametrize(("heads", "kv_heads", "size", "dtype"), [(8, 1, 128, torch.bfloat16), (20, 2, 64, torch.half)])
def test_attention_over_scattered_pages_matches_pytorch(device, heads, kv_heads, size, dtype):
    lengths, width = np.array([1, 2 * CHUNK_PAGES * PAGE + 7, PAGE + 17, CHUNK_PAGES * PAGE + 1]), 2 * CHUNK_PAGES + 1
    table = torch.randperm(len(lengths) * width).view(-1, width)
    q, wanted = 3 * torch.randn(len(lengths), heads, 1, size).to(dtype), []
    cache = torch.full((table.numel(), kv_heads, 2, PAGE, size), torch.nan, dtype=dtype)
    for query, pages, length in zip(q, table, lengths, strict=True):
        entries, places = torch.randn(length, kv_heads, 2, size).to(dtype), torch.arange(length)
        cache[pages[places // PAGE], :, :, places % PAGE] = entries
        keys, values = entries.float().permute(2, 1, 0, 3)
        wanted.append(torch.nn.functional.scaled_dot_product_attention(query.float(), keys, values, enable_gqa=True))

    rows = np.arange(len(lengths))
    chunks = cut_chunks(Step(rows, lengths - 1, rows, rows, table.numpy()))
    work = {name: torch.tensor(array, dtype=torch.int32, device=device.memory) for name, array in chunks.items()}
    kernel = device.compile(attention_graph(heads, kv_heads, size, dtype), "balanced")
    out = device.bind(kernel, {"cache": cache.to(device.memory)})(
        q=q.flatten(1).to(device.memory), split_chunks=5, **work
    )
    for row, reference in zip(out.cpu(), wanted, strict=True):
        assert relative_error(row, reference.ravel()) <= TOLERANCE


def test_the_greedy_choice_stays_inside_a_vocabulary_that_fills_no_tile(device):
    g, tile, vocabulary = etc.Graph(), LmHead(), 261
    x, weight = g.input("x", (4, 64), torch.bfloat16), g.weight("weight", (vocabulary, 64), torch.bfloat16)
    logits, candidates = g.output("logits", (1, 264), torch.float32), g.buffer("candidates", (4, 3), torch.int64)
    g.call_device(tile, tile.grid(x, weight), (x, weight, g.input("rows", (4,), torch.int32), logits, candidates))
    g.call_device(Greedy(), (4,), (candidates, g.output("ids", (4,), torch.int32)))

    weights = -1 - device.randn(vocabulary, 64, dtype=torch.bfloat16).abs()
    weights[:, 0] = -2
    weights[[140, 141, 260], 0] = weights[260, 1] = -0.5
    # Every logit negative; a tie; the last id; and NaN.
    tokens = torch.zeros_like(weights[:4])
    tokens[0], tokens[1, 0], tokens[2, 1], tokens[3, 0] = 1, 1, 1, torch.nan
    rows = torch.tensor([0, -1, -1, -1], dtype=torch.int32, device=device.memory)
    result, wanted = (
        device.bind(device.compile(g), {"weight": weights})(x=tokens, rows=rows),
        tokens.float() @ weights.float().T,
    )
    assert result["ids"][:3].tolist() == [wanted[0].argmax(), 140, 260]
    assert 0 <= result["ids"][3] < vocabulary
    torch.testing.assert_close(result["logits"][0, :vocabulary], wanted[0])


def test_the_norm_gives_the_routers_logits_with_the_same_bits_however_they_are_shared_out(device):
    """1096 columns fill no whole pass, and 11 experts no whole stage. With 75 tokens a task has all the experts."""
    g, tile, hidden, experts = etc.Graph(), AddNormScore(1e-6), 1096, 11
    tokens = g.dim("tokens", min=1, max=75)
    weights = {
        "gain": device.randn(hidden, dtype=torch.half),
        "router": device.randn(experts, hidden, dtype=torch.half),
    }
    gain, router = (g.weight(name, tuple(weight.shape), weight.dtype) for name, weight in weights.items())
    stream = g.output("x", (tokens, hidden), torch.half), g.output("residual", (tokens, hidden), torch.float32)
    source = g.input("previous", (tokens, hidden), torch.float32), g.input("parts", (1, tokens, hidden), torch.float32)
    logits = g.output("logits", (WARPS, tokens, experts), torch.float32)
    args = gain, *stream, *source, router, logits, tile.stages_per_task(tokens, router)
    g.call_device(tile, tile.grid(tokens, router), args)
    run = device.bind(device.compile(g, "balanced"), weights)

    previous, parts = device.randn(75, hidden), device.randn(1, 75, hidden)
    x, residual, logits = run(previous=previous, parts=parts).values()
    assert torch.equal(residual, previous + parts[0])
    assert relative_error(x, torch.rms_norm(residual, (hidden,), weights["gain"].float(), 1e-6)) <= 1e-3
    assert relative_error(logits.sum(0), x.float() @ weights["router"].float().T) <= 1e-5
    assert torch.equal(run(previous=previous[:2], parts=parts[:, :2].contiguous())["logits"], logits[:, :2])


def test_split_heads_are_summed_normed_turned_and_cached(device):
    """17 heads take two tasks across, so 75 tokens are more than one wave."""
    g, tile, tokens, size, half = etc.Graph(), FinishHeads(1e-6), 75, 64, torch.half
    angles, cache = device.randn(9, size // 2), device.randn(2, 1, 2, PAGE, size, dtype=half)
    inputs = {
        "partial": device.randn(2, tokens, 17 * size),
        "positions": torch.randint(9, (tokens,), dtype=torch.int32).to(device.memory),
        "slots": torch.randperm(2 * PAGE, dtype=torch.int32)[:tokens].to(device.memory),
        "rotations": torch.stack((angles.cos(), angles.sin()), dim=1),
        "gains": device.randn(2, size, dtype=half),
    }
    partial, *tables = (g.input(name, tuple(each.shape), each.dtype) for name, each in inputs.items())
    results = g.output("q", (tokens, 15 * size), half), g.cache("cache", tuple(cache.shape), half)
    g.call_device(tile, tile.grid(partial), (partial, *results, *tables))
    q = device.bind(device.compile(g), {"cache": cache})(**inputs)

    heads, slots = inputs["partial"].sum(0).view(tokens, 17, size), inputs["slots"].long()
    normed = torch.rms_norm(heads[:, :16], (size,), eps=1e-6) * inputs["gains"][[0] * 15 + [1]]
    turned = torch.complex(*normed.chunk(2, dim=2)) * torch.exp(1j * angles[inputs["positions"].long(), None])
    wanted = torch.cat((torch.cat((turned.real, turned.imag), dim=2), heads[:, 16:]), dim=1)
    got = torch.cat((q.view(tokens, 15, size), cache[slots // PAGE, 0, :, slots % PAGE]), dim=1)
    assert relative_error(got, wanted) <= 1e-3
