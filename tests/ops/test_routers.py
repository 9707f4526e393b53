"""The routers on given logits, against PyTorch."""

import math

import pytest
import torch

import etc_cute as etc
from etc_cute.ops.routing import Route

TOKENS = 12


def routed(device, router, experts, top_k):
    g, tile = etc.Graph(), Route(True, router)
    args = (
        g.input("logits", (1, TOKENS, experts), torch.float32),
        ids := g.output("ids", (TOKENS, top_k), torch.int32),
        g.output("weights", (TOKENS, top_k), torch.float32),
        g.counters("counts", (experts,)),
        g.buffer("members", (experts, TOKENS), torch.int32),
    )
    g.call_device(tile, tile.grid(ids), (*args, 0, g.input("bias", (experts,), torch.float32)))
    kernel = device.run(g)

    def run(logits, bias):
        outputs = kernel(logits=logits[None].to(device.memory), bias=bias.to(device.memory))
        return outputs["ids"].cpu(), outputs["weights"].cpu()

    return run


def best(values, count):
    """The lower index wins a tie."""
    return values.argsort(dim=-1, descending=True, stable=True)[:, :count]


def choose(router, logits, bias, top_k):
    is_sigmoid = isinstance(router, etc.SigmoidRouter)
    scores = logits.sigmoid() if is_sigmoid else logits.softmax(-1)
    grouped = (scores + bias).unflatten(1, (router.groups, -1))
    kept = best(grouped.topk(2 if is_sigmoid else 1).values.sum(-1), router.top_groups)
    outside = torch.full(grouped.shape[:2], -math.inf).scatter(1, kept, 0.0)
    ids = best((grouped + outside[..., None]).flatten(1), top_k)
    weights = scores.gather(1, ids)
    return ids, router.factor * weights / (weights.sum(1, keepdim=True) if router.renormalize else 1)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("router", "experts", "top_k"),
    [
        (etc.SigmoidRouter(groups=5, top_groups=2, factor=2.5), 200, 8),
        slow(etc.SigmoidRouter(groups=8, top_groups=4, factor=2.5), 256, 8),
        slow(etc.SigmoidRouter(groups=8, top_groups=3), 512, 32),
        slow(etc.SigmoidRouter(renormalize=False), 384, 1),
        slow(etc.SigmoidRouter(groups=32, top_groups=3), 64, 6),
        slow(etc.SoftmaxRouter(renormalize=False, groups=8, top_groups=3, factor=16), 160, 6),
    ],
    ids=str,
)
def test_a_built_in_router(device, router, experts, top_k):
    run, logits = routed(device, router, experts, top_k), torch.randn(TOKENS, experts) * 2
    # Rows of ties, of which some decide between groups; rows that are all negative; and three with no right answer.
    logits[:4], logits[4], logits[5] = torch.randint(100, (4, experts)).eq(0) * 3.0, 0.0, logits[5] - 20
    logits[-3], logits[-2], logits[-1, ::3] = math.nan, -math.nan, math.inf * logits[-1, ::3]
    for bias in (torch.zeros(experts), torch.randn(experts) * 0.3 - 2):
        (ids, weights), (wanted_ids, wanted) = run(logits, bias), choose(router, logits[:-3], bias, top_k)
        assert torch.equal(ids[:-3].long(), wanted_ids)
        torch.testing.assert_close(weights[:-3], wanted, rtol=1e-5, atol=0)
        assert all(len({*row} & {*range(experts)}) == top_k for row in ids[-3:].tolist())
        assert weights[-3:-1].isnan().all()


def test_a_router_that_a_user_wrote(device):
    def sharpened(logits, top_k, bias):
        chosen = (1 - bias + logits).top(top_k)
        return chosen, (logits[chosen] - logits.max()).map(lambda value: 2 * value).softmax() / 3

    logits, bias = torch.randn(TOKENS, 40), torch.randn(40)
    ids, weights = routed(device, sharpened, 40, 3)(logits, bias)
    assert torch.equal(ids.long(), best(logits - bias, 3))
    torch.testing.assert_close(weights, (2 * logits.gather(1, ids.long())).softmax(1) / 3)


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: etc.SigmoidRouter(groups=2, top_groups=3), "top_groups must be an integer from 1 to 2"),
        (lambda: etc.SigmoidRouter(factor=math.nan), "finite number"),
        (lambda: etc.SigmoidRouter(groups=3), "8 experts do not make 3 equal groups"),
        (lambda: etc.SigmoidRouter(groups=8, top_groups=4), "groups of 2 or more"),
        (lambda: etc.SoftmaxRouter(groups=4), "cannot choose 3 experts from 1 groups of 2"),
        (lambda: etc.SigmoidRouter, "routing must be a function"),
        (lambda: None, "a choice_bias needs a router"),
        (lambda: lambda logits, top_k, bias: (logits.top(top_k), logits), r"must return `scores.top\(3\)`"),
        (lambda: lambda logits, top_k, bias: logits + logits[logits.top(2)], "cannot combine 8 scores with 2"),
    ],
)
def test_a_router_that_cannot_work_is_refused(device, make, complaint):
    with pytest.raises(etc.Error, match=complaint):
        routed(device, make(), 8, 3)
