"""What the MoE kernel is made of, and what it reads."""

import dataclasses

import pytest
import torch

import etc_cute as etc
from etc_cute import abi, ops, sim
from etc_cute.models import MoELayer
from etc_cute.models.reference import TOLERANCE, ReferenceMoE
from etc_cute.runtime.watch import launch
from tests.models.moe_cases import MAX_TOKENS, TOP_K, make_weights, tokens

QWEN3_30B = {"hidden": 2048, "intermediate": 768, "experts": 128}


def assert_reads_active_experts_once(layer, weights, x, top_k):
    router, gate_up, down = weights
    y = layer(x)
    counters = layer.last_run.counters
    active = set((x.float() @ router.float().T).topk(top_k).indices.flatten().tolist())
    for expert in range(len(router)):
        for weight in (gate_up[expert], down[expert]):
            assert counters.bytes_read_from(weight) == (weight.nbytes if expert in active else 0)
        assert expert in active or counters.bytes_prefetched_from(down[expert]) == 0
    return y


def test_the_full_size_kernel_uses_tcgen05_and_tma_and_spills_nothing():
    shapes = (128, 2048), (128, 1536, 2048), (128, 2048, 768)
    kernel = MoELayer(*(torch.empty(shape, dtype=torch.bfloat16) for shape in shapes), device="sim").kernel
    assert kernel.ptx.count(".entry") == 1
    assert ".target sm_100a" in kernel.ptx
    assert all(text in kernel.ptx for text in ("tcgen05.mma", "cp.async.bulk.tensor", "tile::gather4"))
    assert (kernel.resources.spill_bytes, kernel.resources.stack_bytes) == (0, 0)


@pytest.fixture(scope="module")
def sparse():
    weights = make_weights("cpu", 128, 64, 32)
    return MoELayer(*weights, top_k=2, max_tokens=128, device="sim", sms=8), weights


@pytest.mark.parametrize("count", [1, 8, 128])
def test_each_active_expert_is_read_once_and_no_other_at_all(sparse, count):
    assert_reads_active_experts_once(*sparse, torch.randn(count, 128).bfloat16(), 2)


@pytest.mark.parametrize("count", [1, 5, 64])
def test_the_first_tokens_experts_are_prefetched_or_with_many_tokens_the_first_experts(sparse, count):
    layer, (router, gate_up, _) = sparse
    x = torch.randn(count, 128).bfloat16()
    layer(x)
    wanted = (x[0].float() @ router.float().T).topk(2).indices.tolist() if count < 32 else [0, 1]
    # In so small a layer, the prefetch that waits for no guess reaches every expert once.
    times = [layer.last_run.counters.bytes_prefetched_from(each) / each.nbytes for each in gate_up]
    assert times == [1 + (expert in wanted) for expert in range(32)]


@pytest.mark.slow
def test_what_a_rehearsal_loads_is_no_suspect_in_a_finding(monkeypatch):
    """CuTe drops a coordinate along an axis of one, so with one expert a rehearsal loads real weights."""
    launches, make = [], launch.LaunchRegions
    monkeypatch.setattr(launch, "LaunchRegions", lambda *args: launches.append(make(*args)) or launches[-1])
    MoELayer(*make_weights("cpu", 128, 64, 1), top_k=1, device="sim", sms=12, check=True)(
        torch.randn(1, 128).bfloat16()
    )
    assert any(task[1] == abi.REHEARSAL for task in launches[0].tasks)
    assert not any(" gate_up[" in suspect for suspect in launches[0].overreach.values())


def test_a_routing_with_only_its_logits_still_prefetches(sparse):
    g, (router, gate_up, down), x = etc.Graph(), sparse[1], torch.randn(3, 128).bfloat16()
    weights = {"router": router, "gate_up": gate_up, "down": down}
    declared = [g.weight(name, tuple(value.shape), value.dtype) for name, value in weights.items()]
    tokens = g.input("x", (3, 128), x.dtype)
    routing = dataclasses.replace(ops.route(g, tokens, declared[0], 2), scored=None)
    ops.apply_experts(g, tokens, routing, *declared[1:], out=g.output("y", (3, 128), x.dtype))
    run = etc.compile(g).on("sim", weights, sms=4, strict=True)
    assert torch.equal(run(x=x), sparse[0](x))
    for expert in (x[0].float() @ router.float().T).topk(2).indices.tolist():
        assert run.last_run.counters.bytes_prefetched_from(gate_up[expert]) >= gate_up[expert].nbytes


def test_a_call_is_one_launch_and_one_allocation(sparse, monkeypatch):
    class Spy(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            if not operation.is_view:
                operations.append(operation.name())
            return operation(*args, **kwargs or {})

    operations, x = [], torch.randn(5, 128).bfloat16()
    monkeypatch.setattr(sim, "launch", lambda *args, **options: operations.append("launch"))
    with Spy():
        sparse[0](x)
    assert operations == ["aten::empty_like", "launch"]


@pytest.fixture(scope="module")
def full_size():
    return make_weights("cpu", **QWEN3_30B)


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 8, 128, 1024])
def test_qwen3_30b_a3b(device, full_size, count):
    weights = [weight.to(device.memory) for weight in full_size]
    layer, x = MoELayer(*weights, device=device.name), device.randn(count, 2048, dtype=torch.bfloat16)
    counted = device.name == "sim" and count <= 128
    y = assert_reads_active_experts_once(layer, weights, x, 8) if counted else layer(x)
    assert ReferenceMoE(*weights, 8).error(x, y) <= TOLERANCE
    if count <= 8:
        assert torch.equal(layer(x), y)


@pytest.mark.slow
def test_qwen3_30b_a3b_is_clean_under_the_checker(full_size):
    x = torch.randn(8, 2048).bfloat16()
    assert ReferenceMoE(*full_size, 8).error(x, MoELayer(*full_size, device="sim", strict=True, seed=0)(x)) <= TOLERANCE


def test_idle_sms_rehearse_the_experts_and_no_task_is_run_twice(device):
    if device.name != "sim":
        pytest.skip("reads the simulator's marks")
    weights = make_weights("cpu")
    layer = MoELayer(*weights, TOP_K, max_tokens=MAX_TOKENS, device="sim", sms=6, timing=True, record=True)
    x = tokens(device, 1)
    assert ReferenceMoE(*weights, TOP_K).error(x, layer(x)) <= TOLERANCE
    begun = {(mark.cta, *mark.values[:2]) for mark in layer.last_run.marks if (mark.name, mark.warp) == ("task", 0)}
    # Two SMs have the routing, and each of the others rehearses two calls.
    assert sum(segment == -1 for _, _, segment in begun) == 4 * 2
    timeline = layer.timeline()
    computed = [timeline.calls[span.call] for span in timeline.spans if span.kind == "compute"]
    assert (computed.count("expert_gate_up"), computed.count("expert_down")) == (TOP_K * 2, TOP_K * 2)
