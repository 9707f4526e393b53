from benchmarks.moe.workload import Sizes

SMALL = Sizes(hidden=256, intermediate=128, experts=8, top_k=2)
SMALL_OPTIONS = ["--hidden", "256", "--intermediate", "128", "--experts", "8", "--top-k", "2"]


def choose(logits, top_k, renormalize):
    weights, ids = logits.softmax(-1).topk(top_k)
    return weights / weights.sum(-1, keepdim=True) if renormalize else weights, ids


def fp32_mm(a, b, out_dtype):
    """PyTorch's `mm` has `out_dtype` on GPUs only."""
    return a.to(out_dtype) @ b.to(out_dtype)
