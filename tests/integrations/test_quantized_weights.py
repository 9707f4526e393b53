"""Quantised weights on the host's side of `MoELayer` and `fused_experts`."""

import copy
import gc
import pickle
import weakref

import pytest
import torch

import etc_cute as etc
from etc_cute.graph import pack
from etc_cute.graph.recipes import RECIPES
from etc_cute.models import MoELayer
from etc_cute.models.reference import TOLERANCE, ReferenceMoE, relative_error
from tests.integrations.torch_cases import IGNORE_TORCHS_OWN_WARNINGS, compiled
from tests.models.moe_cases import MAX_TOKENS, TOP_K, make_weights, routing, tokens

pytestmark = IGNORE_TORCHS_OWN_WARNINGS
# NVFP4 has every kind of part.
FORMATS = ["nvfp4", *(pytest.param(name, marks=pytest.mark.slow) for name in ("fp8", "mxfp4"))]


def quantized(device, format="nvfp4", sign=1):
    router, *experts = make_weights(device.memory)
    return router, *(etc.QuantizedWeight.quantize(format, sign * weight) for weight in experts)


def make_layer(device, weights, **options):
    return MoELayer(*weights, TOP_K, max_tokens=MAX_TOKENS, device=device.name, **options or {"sms": 1})


def assert_computes(call, weights, x):
    assert ReferenceMoE(*weights, TOP_K).error(x, call(x)) <= TOLERANCE


def run_experts(device, x, w1, w2, ids, weights):
    return etc.fused_experts(x, w1, w2, weights, ids, device=device.name, max_tokens=MAX_TOKENS, sms=1)


@pytest.mark.parametrize("format", FORMATS)
def test_a_layer_shares_the_data_and_keeps_only_the_packed_scales(device, format):
    weights = quantized(device, format)
    layer = make_layer(device, weights, **device.options())
    assert_computes(layer, weights, tokens(device, 9))
    assert layer.gate_up.data_ptr() == weights[1].data.data_ptr()
    assert f"intermediate=96, experts=8, top_k=2, format={format}" in repr(layer)
    scales = weakref.ref(weights[1].scale.untyped_storage())
    del weights
    gc.collect()
    assert scales() is None


def test_a_layer_of_packed_weights_is_saved_loaded_copied_compiled_and_prepared(device):
    (router, gate_up, down), other, x = quantized(device), quantized(device, sign=-1), tokens(device, 1)
    layer = make_layer(device, (router, pack(gate_up, 2), pack(down)))
    call, twins = layer.prepare(x), (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)))
    layer.load_state_dict(make_layer(device, other).state_dict())
    for run in (lambda _: call(), compiled(layer)[0]):
        assert_computes(run, other, x)
    for twin in twins:
        assert_computes(twin, quantized(device), x)


def test_a_cast_leaves_the_parts_alone_and_a_move_takes_them_along(device):
    layer = make_layer(device, quantized(device))
    before = dict(layer.named_buffers())
    assert len(before) == 6
    assert torch.nn.Sequential(layer).half()[0].router.dtype == torch.float16
    assert all(buffer is before[name] for name, buffer in layer.named_buffers())
    assert {name: (each.dtype, each.is_meta) for name, each in layer.to("meta", torch.bfloat16).named_buffers()} == {
        name: (each.dtype, True) for name, each in before.items()
    }


@pytest.mark.slow
def test_the_routers_dtype_is_that_of_the_tokens(device):
    weights = quantized(device)
    assert_computes(make_layer(device, weights).half(), weights, tokens(device, 2, dtype=torch.float16))


def test_a_timed_run_takes_as_long_without_its_values():
    router, *experts = make_weights("cpu")
    weights, times = (router, *(etc.QuantizedWeight.quantize("nvfp4", each) for each in experts)), []
    x = torch.randn(1, router.shape[1]).bfloat16()
    for values in (True, False):
        layer = MoELayer(*weights, TOP_K, max_tokens=MAX_TOKENS, device="sim", sms=2, timing=True, values=values)
        layer(x)
        times.append(layer.last_run.modelled_us)
    assert times[0] == times[1]


def test_fused_experts_packs_once_and_again_after_a_change(device, monkeypatch):
    (_, w1, w2), x, chosen = quantized(device), tokens(device, 1), routing(device, 1)
    tiles, made = RECIPES["scale_tiles"], []

    def count(scale, *settings):
        made.extend([] if scale.is_meta else [scale.shape])
        return tiles(scale, *settings)

    def error(y):
        return relative_error(y, ReferenceMoE(None, w1, w2, TOP_K).experts(x, *chosen))

    monkeypatch.setitem(RECIPES, "scale_tiles", count)
    assert error(run_experts(device, x, w1, w2, *chosen)) <= TOLERANCE
    w2.global_scale.mul_(3)
    assert error(run_experts(device, x, w1, w2, *chosen)) <= TOLERANCE
    assert len(made) == 2
    w1.scale.copy_(w1.scale.float() / 2)
    assert error(run_experts(device, x, w1, w2, *chosen)) <= TOLERANCE
    assert len(made) == 3
    storages = [weakref.ref(part.untyped_storage()) for part in (w1.data, w1.scale, w2.global_scale)]
    w1 = w2 = None
    assert [storage() for storage in storages] == [None] * 3


def test_fused_experts_and_a_layers_experts_compile_on_either_kind_of_weight(device):
    weights, x, chosen = quantized(device), tokens(device, 2), routing(device, 2)
    (_, w1, w2), layer = weights, make_layer(device, weights)
    run = compiled(lambda *given: (run_experts(device, x, *given, *chosen), layer.experts(x, *chosen)), dynamic=True)[0]
    for y in (*run(w1, w2), run(pack(w1, 2), pack(w2))[0]):
        assert relative_error(y, ReferenceMoE(*weights, TOP_K).experts(x, *chosen)) <= TOLERANCE


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda a, b: (a, b.dequantize(torch.bfloat16)), "is nvfp4 and (down|w2) is not quantised"),
        (lambda a, b: (a.dequantize(torch.bfloat16), b), "is not quantised and (down|w2) is nvfp4"),
        (lambda a, b: (a, b.quantize("fp8", b.dequantize())), "is nvfp4 and (down|w2) is fp8"),
        (lambda a, b: (a, a), r"has shape \[8, 192, 256\], but .* calls for \[8, 256, 96\]"),
        (lambda a, b: (a[0], b), r"has shape \[192, 256\], not \[experts"),
        (lambda a, b: (pack(a), pack(b)), "packed with halves=1, but is used with halves=2"),
        (lambda a, b: (a, b.to("meta")), "the data of (down|w2) is on the meta device"),
        (lambda a, b: (a, None), "must be a torch.Tensor, not NoneType"),
    ],
)
def test_weights_that_do_not_go_together_are_refused(device, change, complaint):
    router, *experts = quantized(device)
    experts = change(*experts)
    with pytest.raises(etc.ArgumentError, match=complaint):
        make_layer(device, (router, *experts))
    with pytest.raises(etc.ArgumentError, match=complaint):
        run_experts(device, tokens(device, 1), *experts, *routing(device, 1))


def test_a_part_that_was_replaced_by_another_shape_is_refused(device):
    layer = make_layer(device, quantized(device))
    layer.down_scales = layer.down_scales[1:]
    with pytest.raises(etc.ArgumentError, match="the scales of down has shape"):
        layer(tokens(device, 1))
