import pytest
import torch

from benchmarks.moe import triton_moe
from benchmarks.moe.triton_launch import count_registers
from benchmarks.moe.vllm_conditions import plan_from_logits, simulate_from_logits
from benchmarks.moe.workload import Sizes, make_layer, make_tokens
from etc_cute import sim
from etc_cute.models.reference import TOLERANCE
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
