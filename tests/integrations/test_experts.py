"""`fused_experts`, as a serving engine calls it."""

import enum
import weakref

import pytest
import torch

import etc_cute as etc
from etc_cute.integrations.experts import fused_experts
from etc_cute.integrations.pytorch import moe_ops
from etc_cute.models import moe_runner
from etc_cute.models.reference import TOLERANCE, ReferenceMoE, relative_error
from etc_cute.runtime import copies
from tests.integrations.torch_cases import IGNORE_TORCHS_OWN_WARNINGS, compiled
from tests.models.moe_cases import EXPERTS, HIDDEN, MAX_TOKENS, TOP_K, make_weights, routing, tokens

pytestmark = IGNORE_TORCHS_OWN_WARNINGS


def arguments(device, count, weights=None):
    _, w1, w2 = weights or make_weights(device.memory)
    ids, chosen = routing(device, count)
    return {"hidden_states": tokens(device, count), "w1": w1, "w2": w2, "topk_weights": chosen, "topk_ids": ids}


def settings(device):
    return {"device": device.name, "max_tokens": MAX_TOKENS, "sms": 1}


def expected(hidden_states, w1, w2, topk_weights, topk_ids):
    return ReferenceMoE(None, w1, w2, TOP_K).experts(hidden_states, topk_ids, topk_weights)


def test_one_kernel_serves_any_token_count(device, monkeypatch):
    fused_experts(**arguments(device, 1), **settings(device))
    monkeypatch.delattr(moe_runner, "compile_model")
    for count in (0, 7, MAX_TOKENS + 3):
        given = arguments(device, count)
        given["topk_ids"][7:-7] = -1
        y = fused_experts(*given.values(), **settings(device))
        assert y.shape == (count, HIDDEN)
        assert relative_error(y, expected(**given)) <= TOLERANCE


def test_it_takes_vllms_keywords_where_they_ask_for_nothing_more(device):
    given = arguments(device, 2)
    wanted, silu = expected(**given), enum.Enum("Activation", {"SILU": "silu"}).SILU
    more = {"inplace": True, "activation": silu, "global_num_experts": EXPERTS, "expert_map": None}
    assert fused_experts(**given, **more, **settings(device)) is given["hidden_states"]
    assert relative_error(given["hidden_states"], wanted) <= TOLERANCE


def test_the_op_passes_opcheck(device):
    given = arguments(device, 3).values()
    torch.library.opcheck(
        torch.ops.etc_cute.fused_experts, (*given, device.name, "balanced", MAX_TOKENS, 1, None, False, None)
    )


def test_inductor_compiles_one_full_graph_for_every_token_count(device):
    options = settings(device)
    run, graphs = compiled(lambda given: fused_experts(**given, **options), "inductor", dynamic=True)
    for count in (3, 5):
        given = arguments(device, count)
        assert relative_error(run(given), expected(**given)) <= TOLERANCE
    assert graphs.frame_count == 1


def test_it_binds_weights_once_and_keeps_neither_them_nor_a_workspace(device):
    stacked = [torch.stack([weight, weight.flip(-1)]) for weight in make_weights(device.memory)]
    runner = moe_ops._lasting_runner(device.name, "balanced", MAX_TOKENS, 3, None, False, None)
    for layer in (0, 1, 0):
        given = arguments(device, 1, [weight[layer] for weight in stacked])
        y = fused_experts(**given, device=device.name, max_tokens=MAX_TOKENS, sms=3)
        assert relative_error(y, expected(**given)) <= TOLERANCE
    first, second = (weakref.ref(each.latest._launcher.memory.workspace) for each in runner._bindings.values())
    assert first() is second() is not None
    storage = weakref.ref(stacked[1].untyped_storage())
    del stacked, given
    assert (storage(), first()) == (None, None)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda a: a.update(w2=a["w2"].mT), r"w2 has shape \[8, 96, 256\], but w1"),
        (lambda a: a.update(w1=a["w1"].float()), "w1 has dtype float32"),
        (lambda a: a.update(hidden_states=a["hidden_states"].half()), "hidden_states has dtype float16"),
        (lambda a: a.update(topk_ids=a["topk_weights"]), "topk_ids has dtype bfloat16"),
        (lambda a: a.update(topk_weights=a["topk_weights"][:1]), r"topk_weights has shape \[1, 2\], not \[2, 2\]"),
        (lambda a: a.update(activation="mish"), "no activation 'mish'; there are silu"),
        (lambda a: a.update(expert_map=torch.zeros(EXPERTS)), "expert_map has dtype float32"),
        (lambda a: a.update(expert_map=torch.arange(9), global_num_experts=16), r"\[9\], not \[global_num_experts=16"),
        (lambda a: a.update(hidden_states=a["hidden_states"][:1].expand(2, -1), inplace=True), "is expanded"),
        (lambda a: a.update(hidden_states=a["hidden_states"].requires_grad_(), inplace=True), "is a leaf"),
        (lambda a: a.update(w2=a["w2"].to_sparse()), "w2 must be a dense tensor"),
        (lambda a: a.update(apply_router_weight_on_input=True), "only apply_router_weight_on_input=False"),
        (lambda a: a.update(global_num_experts=16), "global_num_experts is 16"),
        (lambda a: a.update(chek=True), "no argument 'chek'"),
        (lambda a: a.update(sms="4"), "sms must be an integer"),
        (lambda a: a.update(scheduler="best"), "one of balanced"),
        (lambda a: a.update(device="cpu"), "'cuda', 'cuda:N' or 'sim'"),
    ],
)
def test_a_bad_call_is_refused(device, change, complaint):
    given = arguments(device, 2) | settings(device)
    change(given)
    with pytest.raises(etc.ArgumentError, match=complaint):
        fused_experts(**given)


def test_cpu_tensors_do_not_fall_back_to_the_simulator(device):
    given = {name: value.cpu() for name, value in arguments(device, 2).items()}
    with pytest.raises(etc.Error, match=r"use the device 'sim'|is on cpu, but the kernel needs it on cuda"):
        fused_experts(**given)


@pytest.mark.parametrize("local", [[5], [6, 0, 3]], ids=["fewer than top_k", "several"])
def test_an_expert_map_picks_this_gpus_experts(device, local):
    given = arguments(device, 9)
    given["topk_ids"][:3] = torch.tensor([[-1, local[0]], [-1, -1], [EXPERTS, 2**32 + local[0]]])
    ours = torch.isin(given["topk_ids"], torch.tensor(local, device=device.memory))
    wanted = expected(**given | {"topk_ids": given["topk_ids"].where(ours, -1)})
    expert_map = torch.full((EXPERTS,), -1, dtype=torch.int32, device=device.memory)
    expert_map[local] = torch.arange(len(local), dtype=torch.int32, device=device.memory)
    # The last entry is what a padding id would find by wrapping round.
    expert_map[-1] = len(local)
    given |= {"w1": given["w1"][local], "w2": given["w2"][local], "expert_map": expert_map}
    # The op has no strict option of its own.
    options = settings(device) | {"check" if name == "strict" else name: x for name, x in device.options().items()}
    y = fused_experts(**given, global_num_experts=EXPERTS, **options)
    assert relative_error(y, wanted) <= TOLERANCE
    assert y[0].any() and not y[1:3].any()
    assert torch.equal(compiled(lambda given: fused_experts(**given, **options))[0](given), y)


def misaligned(tensor):
    return tensor.new_empty(tensor.numel() + 1)[1:].view(tensor.shape).copy_(tensor)


@pytest.mark.parametrize(
    "view", [misaligned, lambda w: w.mT.contiguous().mT, lambda w: w.repeat(1, 1, 2)[..., : w.shape[2]]]
)
def test_weights_at_any_address_or_stride_are_copied_once_and_again_when_they_change(device, view):
    given = arguments(device, 2)
    given |= {name: view(given[name]) for name in ("w1", "w2")}
    assert relative_error(fused_experts(**given, **settings(device)), expected(**given)) <= TOLERANCE
    copy = copies.readable(given["w2"])
    version = copy._version
    fused_experts(**given, **settings(device))
    assert copy._version == version
    given["w2"].neg_()
    assert relative_error(fused_experts(**given, **settings(device)), expected(**given)) <= TOLERANCE
    assert copies.readable(given["w2"]) is copy
    copy = weakref.ref(copy.untyped_storage())
    del given
    assert copy() is None


@pytest.mark.parametrize(
    ("loud", "gain", "share"), [("w2", 512, 0.01), ("w1", 32, 0.001), ("w2", 2**-9, 2000.0)], ids=str
)
def test_fp16_stays_finite_wherever_the_result_fits(device, loud, gain, share):
    given = arguments(device, 5, make_weights(device.memory, dtype=torch.float16))
    given["hidden_states"] = given["hidden_states"].half() * 16
    given[loud][1] *= gain
    given["topk_ids"][:] = torch.tensor([0, 1])
    given["topk_weights"] = torch.tensor([[0.99, share]] * 5, device=device.memory)
    wanted = expected(**given)
    assert wanted.half().isfinite().all()
    assert relative_error(fused_experts(**given, **settings(device)), wanted) <= 2e-3


def test_under_autocast_the_tokens_are_cast_as_for_a_linear_layer(device):
    given = arguments(device, 2)
    wanted = fused_experts(**given, **settings(device))
    with torch.autocast(torch.device(device.memory).type, torch.bfloat16):
        y = fused_experts(**given | {"hidden_states": given["hidden_states"].float()}, **settings(device))
    assert torch.equal(y, wanted)
