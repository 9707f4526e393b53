import pytest
import torch

from benchmarks.moe.workload import FORMATS, Sizes, format_of, least_work, make_layer, make_tokens
from etc_cute.models.reference import ReferenceMoE
from tests.benchmarks.cases import SMALL


@pytest.fixture(scope="module")
def layer():
    """Full size, with one expert's memory standing for all."""
    router = make_layer(Sizes(intermediate=8)).router
    return ReferenceMoE(router, router[0, 0].expand(128, 1536, 2048), router[0, 0].expand(128, 2048, 768), 8)


def test_skewed_routing_overloads_some_experts_and_uniform_does_not(layer):
    uniform, skewed = (least_work(layer, make_tokens(layer, 1024, routing)) for routing in ("uniform", "skewed"))
    mean = 1024 * 8 / 128
    assert uniform.active_experts == 128
    assert uniform.busiest_expert_rows < 1.6 * mean
    assert skewed.busiest_expert_rows > 6 * mean


def test_both_routings_give_tokens_of_the_same_size(layer):
    for routing in ("uniform", "skewed"):
        assert make_tokens(layer, 64, routing).float().std() == pytest.approx(1, abs=0.03)


def test_a_seed_fixes_the_tokens(layer):
    assert torch.equal(make_tokens(layer, 4, "skewed", 3), make_tokens(layer, 4, "skewed", 3))
    assert not torch.equal(make_tokens(layer, 4, "skewed", 3), make_tokens(layer, 4, "skewed", 4))


@pytest.mark.parametrize(("tokens", "floor_us"), [(1, 10.5), (128, 167), (2048, 169), (4096, 206)])
def test_the_floor_is_set_by_bytes_and_then_by_flops(layer, tokens, floor_us):
    assert least_work(layer, make_tokens(layer, tokens, "uniform")).floor_us == pytest.approx(floor_us, rel=0.01)


@pytest.mark.parametrize("format", FORMATS[1:])
def test_quantised_experts_are_unrelated_keep_their_input_s_size_and_share_the_bf16_router(format):
    layer = make_layer(SMALL, format=format)
    assert format_of(layer) == format
    assert torch.equal(layer.router, make_layer(SMALL).router)
    for weight in (layer.gate_up, layer.down):
        values = weight.dequantize()
        assert values.std() * values.shape[-1] ** 0.5 == pytest.approx(1, abs=0.3)
        assert values.flatten(1).corrcoef().triu(1).abs().max() < 0.05


@pytest.mark.parametrize(
    ("format", "bytes_per_weight", "speed"),
    [("fp8", 1 + 4 / 128**2, 2), ("nvfp4", 1 / 2 + 1 / 16, 4), ("mxfp4", 1 / 2 + 1 / 32, 2)],
)
def test_a_format_s_floor_counts_its_scales_and_its_rate(format, bytes_per_weight, speed):
    layer, weights = make_layer(Sizes(256, 2048, 2, 2), format=format), 2 * 3 * 256 * 2048
    one, many = (least_work(layer, make_tokens(layer, tokens, "uniform")) for tokens in (1, 4096))
    assert one.min_bytes == pytest.approx(weights * bytes_per_weight + 3 * 256 * 2, abs=16)
    assert many.floor_us == pytest.approx(2 * 4096 * weights / (speed * 1500e6), rel=1e-3)
