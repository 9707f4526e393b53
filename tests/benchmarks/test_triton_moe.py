import pytest
import torch
from torch.nn import functional

from benchmarks.moe import triton_moe
from benchmarks.moe.implementations import reference_for
from benchmarks.moe.triton_launch import count_registers
from benchmarks.moe.vllm_conditions import plan_from_logits, simulate_from_logits
from benchmarks.moe.workload import Sizes, make_layer, make_tokens
from etc_cute import sim
from etc_cute.models.reference import TOLERANCE, relative_error
from tests.benchmarks.cases import SMALL


def by_name(plan):
    return {launch.name: launch for launch in plan.launches}


@pytest.mark.parametrize(
    ("tuned_for", "tokens", "instruction"),
    [
        (1, 1, "mma.sync"),
        (8, 7, "mma.sync"),
        (32, 7, "mma.sync"),
        (128, 150, "mma.sync"),
        (512, 150, "tcgen05.mma"),
        (1024, 150, "tcgen05.mma"),
        (2048, 150, "tcgen05.mma"),
        (4096, 150, "tcgen05.mma"),
    ],
)
def test_each_tuning_gives_the_reference_answer(device, tuned_for, tokens, instruction):
    layer = make_layer(SMALL, device=device.memory)
    x = make_tokens(layer, tokens, "skewed")
    plan = triton_moe.plan(layer, x, tuning=triton_moe.tuning_for(tuned_for))
    plan.simulate() if device.name == "sim" else plan.on_gpu()
    assert layer.error(x, plan.y) <= TOLERANCE
    ptx = by_name(plan)["gate_up"].compile().ptx
    # 16-byte asynchronous copies are the sign of a vectorised and pipelined loop.
    assert instruction in ptx
    assert "cp.async.cg" in ptx
    assert "ld.global.b16" not in ptx


@pytest.mark.parametrize("tokens", [16, 19])
def test_a_plan_runs_again_on_new_tokens_at_sizes_that_fit_no_tile(tokens):
    layer = make_layer(Sizes(hidden=72, intermediate=40, experts=5, top_k=3))
    x = make_tokens(layer, tokens, "skewed")
    plan = triton_moe.plan(layer, x)
    plan.simulate()
    x.copy_(make_tokens(layer, tokens, "uniform", seed=1))
    plan.simulate(check=True, seed=0)
    assert layer.error(x, plan.y) <= TOLERANCE


def to_e4m3(rows, columns):
    """With an fp32 scale for each run of so many columns."""
    runs = functional.pad(rows.float(), (0, -rows.shape[1] % columns)).unflatten(1, (-1, columns))
    scales = runs.abs().amax(2, keepdim=True) / 448
    return ((runs / scales).to(torch.float8_e4m3fn).float() * scales).flatten(1)[:, : rows.shape[1]]


def fp8_reference(layer, x, rounded_x, columns):
    logits, ids = (x.float() @ layer.router.float().T).topk(layer.top_k)
    y = torch.zeros(x.shape, device=x.device)
    for expert in ids.unique().tolist():
        tokens, slots = torch.where(ids == expert)
        gate, up = (rounded_x[tokens] @ layer.gate_up[expert].dequantize().T).chunk(2, 1)
        results = to_e4m3(functional.silu(gate) * up, columns) @ layer.down[expert].dequantize().T
        y[tokens] += results * logits.softmax(1)[tokens, slots, None]
    return y


@pytest.mark.parametrize(
    ("format", "tuned_for", "sizes"),
    [
        ("fp8", 8, Sizes(272, 144, 4, 2)),
        ("fp8", 1024, SMALL),
        ("fp8-channel", 8, Sizes(272, 144, 4, 2)),
        *(pytest.param("fp8", tuned_for, SMALL, marks=pytest.mark.slow) for tuned_for in (1, 32, 512)),
        pytest.param("fp8-channel", 1024, SMALL, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_fp8_gives_the_answer_of_a_reference_that_rounds_alike(device, format, tuned_for, sizes):
    layer = make_layer(sizes, device=device.memory, format=format)
    x = make_tokens(layer, 19 if tuned_for < 512 else 150, "skewed")
    plan = triton_moe.plan(layer, x, tuning=triton_moe.tuning_for(tuned_for, fp8=True))
    plan.simulate(check=True, seed=0) if device.name == "sim" else plan.on_gpu()
    columns, (_, codes, scales, _) = 128 if format == "fp8" else 512, by_name(plan)["quantize"].args
    rounded_x = codes.float() * scales.repeat_interleave(columns, 1)[:, : sizes.hidden]
    # A bf16 value often lies just between two codes, and either will do.
    torch.testing.assert_close((rounded_x - x).abs(), (to_e4m3(x, columns) - x).abs())
    assert relative_error(plan.y, fp8_reference(layer, x, rounded_x, columns)) <= TOLERANCE
    reference, limit = reference_for("triton", layer)
    assert reference.error(x, plan.y) <= limit
    for name in ("gate_up", "down"):
        ptx = by_name(plan)[name].compile().ptx
        assert all(text in ptx for text in ("tcgen05.mma.cta_group::1.kind::f8f6f4", "cp.async.bulk.tensor"))


def test_the_routing_of_128_experts_with_a_split_router():
    layer = make_layer(Sizes(hidden=1024, intermediate=8))
    x = make_tokens(layer, 5, "uniform")
    plan, ids = triton_moe.plan_routing(layer, x)
    assert plan.launches[0].settings["SPLITS"] == 8
    plan.simulate()
    logits, expected = (x.float() @ layer.router.float().T).topk(8)
    assert torch.equal(ids.long(), expected)
    torch.testing.assert_close(plan.y, logits.softmax(-1))


def test_a_large_skewed_batch_is_sorted_into_blocks_of_one_expert():
    layer = make_layer(Sizes(hidden=128, intermediate=8))
    x = make_tokens(layer, 1201, "skewed")
    router, top_k, align, *_ = triton_moe.plan(layer, x, tuning=triton_moe.tuning_for(4096)).launches
    for launch in (router, top_k, align):
        launch.simulate()
    blocks = triton_moe.Blocks(*align.args[3:7])
    used = int(blocks.used)
    filled = torch.arange(256) < blocks.rows[:used, None]
    pairs, order = blocks.sorted_pairs.view(-1, 256)[:used][filled].sort()
    assert pairs.tolist() == list(range(1201 * 8))
    experts = blocks.experts[:used].repeat_interleave(blocks.rows[:used])[order]
    logits = x.float() @ layer.router.float().T
    torch.testing.assert_close(logits.gather(1, experts.view(-1, 8).long()), logits.topk(8).values)
    assert used == int(((experts.bincount() + 255) // 256).sum()) > len(experts.unique())


def test_only_routing_launches_must_compute_their_values():
    layer = make_layer(SMALL)
    launches = triton_moe.plan(layer, make_tokens(layer, 150, "uniform")).launches
    assert [launch.name for launch in launches if launch.steers] == ["router", "top_k", "align"]
    assert 16 <= count_registers(launches[0].compile().ptx) <= 255


def test_the_published_conditions_have_no_router_and_equal_loads():
    launches = by_name(plan_from_logits(32, SMALL))
    assert list(launches) == ["top_k", "align", "gate_up", "swiglu", "down", "sum"]
    launches["top_k"].simulate()
    counts = launches["align"].args[2]
    assert counts.tolist() == [8] * SMALL.experts


def test_skipping_values_changes_no_modelled_time():
    skipping = simulate_from_logits(32, sim.TimingModel(), SMALL, sms=4)
    computing = plan_from_logits(32, SMALL).simulate(timing=sim.TimingModel(), sms=4)
    for name, run in skipping.items():
        assert run.modelled_us == pytest.approx(computing[name].modelled_us, rel=0.05)
        assert run.modelled_us > 0
