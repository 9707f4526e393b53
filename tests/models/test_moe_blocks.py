"""Layers with a user's functions, biases, many experts and quantised shared experts."""

import pytest
import torch
from torch.nn import functional

import etc_cute as etc
from etc_cute.models import MoELayer
from etc_cute.models.compiled import is_users_code
from etc_cute.models.moe_form import Form
from etc_cute.models.reference import TOLERANCE, relative_error, round_activations
from tests.models.moe_cases import EXPERTS, HIDDEN, INTERMEDIATE, MAX_TOKENS, TOP_K, make_weights, tokens


def project(x, weight):
    if isinstance(weight, etc.QuantizedWeight):
        return round_activations(x, weight.format) @ weight.dequantize().T
    return x.float() @ weight.float().T


def routed_sum(x, ids, weights, expert):
    rows = zip(x, ids.tolist(), weights, strict=True)
    return torch.stack([sum(w * expert(row, e) for e, w in zip(own, shares, strict=True)) for row, own, shares in rows])


def make_layer(device, weights, top_k=TOP_K, **more):
    return MoELayer(*weights, top_k, max_tokens=MAX_TOKENS, device=device.name, **device.options(), **more)


@pytest.mark.slow
def test_512_experts_with_a_users_router_and_activation_and_no_gates(device):
    def router(logits, top_k, bias):
        chosen = logits.top(top_k)
        return chosen, logits[chosen].sigmoid()

    def mlp(x, up, down):
        return project(project(x, up) ** 2 * 0.5, down)

    (scorer, up, down), x = make_weights(device.memory, 64, 16, 512), tokens(device, 10, 64)
    up, x[3] = up[:, :16], torch.nan
    more = {"routing": router, "activation": lambda up: up * up * 0.5, "shared": (up[0], down[1])}
    y = make_layer(device, (scorer, up, down), 3, **more)(x)
    logits, ids = project(x, scorer).topk(3)
    expected = routed_sum(x, ids, logits.sigmoid(), lambda row, e: mlp(row, up[e], down[e])) + mlp(x, up[0], down[1])
    others = torch.arange(10) != 3
    assert y[3].isnan().all()
    assert relative_error(y[others], expected[others]) <= TOLERANCE


@pytest.mark.slow
def test_quantised_experts_with_biases_beside_a_quantised_shared_expert(device):
    def mlp(x, gate_up, down, bias=0.0, rounded=torch.float32):
        gate, up = (project(x, gate_up) + bias).chunk(2, -1)
        return project((functional.gelu(gate) * up).to(rounded), down)

    (router, *experts), x = make_weights(device.memory), tokens(device, 10)
    gate, *shared = make_weights(device.memory, intermediate=160, experts=1)
    gate_up, down, *shared = (etc.QuantizedWeight.quantize("fp8", each) for each in (*experts, *(w[0] for w in shared)))
    first, second = device.randn(EXPERTS, 2 * INTERMEDIATE), device.randn(EXPERTS, HIDDEN, dtype=torch.bfloat16) / 4
    more = {"activation": "gelu", "gate_up_bias": first, "down_bias": second, "shared": (*shared, gate)}
    y = make_layer(device, (router, gate_up, down), **more)(x)
    logits, ids = project(x, router).topk(TOP_K)
    expected = routed_sum(x, ids, logits.softmax(1), lambda row, e: mlp(row, gate_up[e], down[e], first[e]) + second[e])
    expected += project(x, gate).sigmoid() * mlp(x, *shared, rounded=x.dtype)
    assert relative_error(y, expected) <= TOLERANCE


def test_a_users_function_is_never_looked_up_by_its_name_in_the_disk_cache():
    class Louder(etc.SigmoidRouter):
        pass

    assert not is_users_code((Form(routing=etc.SigmoidRouter(), activation=etc.Activation("gelu")), True))
    assert is_users_code((Form(routing=Louder()), True))
    assert is_users_code((Form(shared_activation=lambda up: up), True))


@pytest.mark.parametrize(
    ("more", "complaint"),
    [
        (lambda w: {"router_bias": w[0]}, r"router_bias has shape \[8, 256\], but gate_up .* calls for \[8\]"),
        (lambda w: {"down_bias": w[0].long()}, "down_bias has dtype int64"),
        (lambda w: {"gate_up_bias": w[0]}, r"calls for \[8, 192\]"),
        (lambda w: {"choice_bias": w[0][:, 0]}, "a choice_bias needs a router"),
        (lambda w: {"routing": "sigmoid"}, "routing must be a function"),
        (lambda w: {"routing": etc.SigmoidRouter(), "renormalize": False}, "give it to the one that you pass"),
        (lambda w: {"activation": "relu2_no_mul"}, r"down has shape \[8, 256, 96\], .* calls for \[8, 256, 192\]"),
        (lambda w: {"shared": w[1]}, r"shared must be \(gate_up, down\)"),
        (lambda w: {"shared": (w[1], w[2])}, r"shared_gate_up has shape \[8, 192, 256\], not \[2 × intermediate"),
        (lambda w: {"shared": (w[1][0].half(), w[2][0].half())}, "shared_gate_up has dtype float16"),
        (lambda w: {"shared": (w[1][0, :8], w[2][0, :, :4])}, "shared expert's size, 4, must be"),
        (lambda w: {"shared": (w[1][0], w[2][0], w[0][0])}, r"shared_gate has shape \[256\], .* calls for \[1, 256\]"),
    ],
)
def test_a_part_that_does_not_fit_is_refused(device, more, complaint):
    weights = make_weights(device.memory)
    with pytest.raises(etc.ArgumentError, match=complaint):
        make_layer(device, weights, **more(weights))
