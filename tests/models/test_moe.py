import pytest
import torch
from transformers import Qwen3MoeConfig
from transformers.models.qwen3_moe.modeling_qwen3_moe import Qwen3MoeSparseMoeBlock

import etc_cute as etc
from etc_cute.models import MoELayer
from etc_cute.models.reference import TOLERANCE, relative_error
from tests.models.moe_cases import EXPERTS, HIDDEN, MAX_TOKENS, TOP_K, make_layer, make_weights, tokens


def transformers_block(weights, top_k, renormalize):
    router, gate_up, down = weights
    config = Qwen3MoeConfig(
        hidden_size=router.shape[1],
        moe_intermediate_size=down.shape[2],
        num_experts=len(router),
        num_experts_per_tok=top_k,
        norm_topk_prob=renormalize,
        experts_implementation="eager",
    )
    block = Qwen3MoeSparseMoeBlock(config)
    block.load_state_dict({"gate.weight": router, "experts.gate_up_proj": gate_up, "experts.down_proj": down})
    return block.to(router.device).requires_grad_(False)


@pytest.mark.parametrize(
    ("hidden", "intermediate", "experts", "top_k", "renormalize", "dtype", "limit"),
    [
        (256, 96, 8, 2, True, torch.bfloat16, TOLERANCE),
        (704, 96, 60, 4, False, torch.float16, 1e-3),
        pytest.param(96, 704, 3, 1, False, torch.bfloat16, TOLERANCE, marks=pytest.mark.slow),
        (72, 8, 130, 9, True, torch.float16, 1e-3),
    ],
)
def test_the_layer_matches_transformers(device, hidden, intermediate, experts, top_k, renormalize, dtype, limit):
    weights = make_weights(device.memory, hidden, intermediate, experts, dtype)
    layer, reference = make_layer(device, weights, top_k, renormalize)
    block = transformers_block(weights, top_k, renormalize)
    for batch in ((1, 1), (2, 7)):
        x = device.randn(*batch, hidden, dtype=dtype)
        y, expected = layer(x), block(x.float())
        assert (y.shape, y.dtype) == (x.shape, dtype)
        assert relative_error(y, expected) <= limit
        assert relative_error(reference(x.flatten(0, 1)), expected.flatten(0, 1)) <= 1e-5


def test_each_launch_sees_nothing_of_the_one_before(device):
    layer, reference = make_layer(device)
    for count in (40, 0, 3, 9, 150, 1):
        x = tokens(device, count)
        y = layer(x)
        assert y.shape == x.shape
        assert reference.error(x, y) <= TOLERANCE


def test_the_bits_depend_on_neither_sms_nor_order_nor_batch(device):
    x = tokens(device, 21)
    first = make_layer(device, sms=1)[0](x)
    for seed, sms in enumerate((1, 3, 147, 148)):
        assert torch.equal(make_layer(device, sms=sms, seed=seed + 1)[0](x), first)
    assert torch.equal(make_layer(device)[0](x[5:8]), first[5:8])


def test_every_token_on_the_same_experts_with_all_logits_negative(device):
    """More tokens than one tile takes, and six experts with none."""
    weights = make_weights(device.memory)
    weights[0] = -torch.tensor([9, 8, 1, 7, 6, 2, 5, 4.0])[:, None].expand(-1, HIDDEN).div(256).to(weights[0])
    layer, reference = make_layer(device, weights)
    x = tokens(device, MAX_TOKENS).abs()
    assert reference.error(x, layer(x)) <= TOLERANCE


def test_a_prepared_call_sees_its_input_refilled(device):
    layer, reference = make_layer(device)
    x = tokens(device, 3)
    call = layer.prepare(x)
    y = call()
    x.copy_(tokens(device, 3))
    assert call() is y
    assert reference.error(x, y) <= TOLERANCE


def test_the_lower_expert_wins_a_tie(device):
    weights = make_weights(device.memory)
    weights[0] = torch.zeros_like(weights[0])
    layer, reference = make_layer(device, weights)
    x = tokens(device, 5)
    ids = torch.tensor([[0, 1]] * 5, device=device.memory)
    assert (
        relative_error(layer(x), reference.experts(x, ids, torch.full_like(ids, 0.5, dtype=torch.float))) <= TOLERANCE
    )


@pytest.mark.parametrize("count", [6, 20])
def test_nan_and_infinite_rows_leave_the_others_untouched(device, count):
    layer, _ = make_layer(device)
    x = tokens(device, count)
    clean = layer(x)
    x[1], x[2, 7], x[4] = torch.nan, torch.inf, -torch.inf
    y = layer(x)
    others = [row for row in range(count) if row not in (1, 2, 4)]
    assert torch.equal(y[others], clean[others])
    assert not y[[1, 2, 4]].isfinite().all(dim=1).any()


@pytest.mark.parametrize(("id_type", "weight_type"), [(torch.int32, torch.float32), (torch.int64, torch.bfloat16)])
def test_a_supplied_routing_with_padding_repeats_and_stray_ids(device, id_type, weight_type):
    layer, reference = make_layer(device)
    x = tokens(device, 12)
    ids = torch.randint(0, EXPERTS, (12, TOP_K), dtype=id_type, device=device.memory)
    weights = device.randn(12, TOP_K, dtype=weight_type)
    ids[0], ids[1, 0], ids[2, 1], ids[3] = -1, -1, EXPERTS, 5
    ids[4, 0] = 2**32 + 1 if id_type == torch.int64 else 2**31 - 1
    weights[1, 0] = torch.nan
    y = layer.experts(x, ids, weights)
    assert relative_error(y, reference.experts(x, ids, weights)) <= TOLERANCE
    assert not y[0].any()
    assert not layer.experts(x, torch.full_like(ids, -1), weights).any()
    assert layer.experts(x[:0], ids[:0], weights[:0]).shape == (0, HIDDEN)


def test_sliced_transposed_and_misaligned_tensors(device):
    weights = make_weights(device.memory)
    x = tokens(device, 4)
    expected = make_layer(device, weights)[0](x)
    layer, _ = make_layer(device, [weight.mT.contiguous().mT for weight in weights])
    misaligned = torch.cat([x.new_zeros(1), x.flatten()])[1:].view_as(x)
    for view in (torch.cat([x, x], 1)[:, :HIDDEN], x.T.contiguous().T, misaligned):
        assert torch.equal(layer(view), expected)


@pytest.mark.parametrize(
    ("make_x", "complaint"),
    [
        (lambda d: tokens(d, MAX_TOKENS + 1), f"{MAX_TOKENS + 1} tokens.*max_tokens={MAX_TOKENS}"),
        (lambda d: tokens(d, 2).float(), "x has dtype float32, not bfloat16"),
        (lambda d: tokens(d, 2, hidden=128), "last size must be 256"),
        (lambda d: tokens(d, 2).to("meta"), "meta"),
        (lambda d: [1.0], "must be a torch.Tensor"),
    ],
)
def test_a_bad_input_is_refused_and_the_next_call_works(device, make_x, complaint):
    layer, reference = make_layer(device)
    with pytest.raises(etc.ArgumentError, match=complaint):
        layer(make_x(device))
    x = tokens(device, 1)
    assert reference.error(x, layer(x)) <= TOLERANCE


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda a: a.update(down=a["down"].mT), r"down has shape \[8, 96, 256\].* calls for \[8, 256, 96\]"),
        (lambda a: a.update(router=a["router"].half()), "router has dtype float16"),
        (lambda a: a.update(gate_up=a["gate_up"].float()), "gate_up has dtype float32"),
        (lambda a: a.update(gate_up=a["gate_up"][:, :24], down=a["down"][..., :12]), "intermediate size, 12"),
        (lambda a: a.update(top_k=9), "top_k must be an integer from 1 to 8"),
        (lambda a: a.update(top_k=True), "top_k must be an integer from 1 to 8, got True"),
        (lambda a: a.update(max_tokens=0), "max_tokens must be"),
        (lambda a: a.update(max_tokens=True), "max_tokens must be"),
        (lambda a: a.update(scheduler="fastest"), "one of balanced, static"),
        (lambda a: a.update(device="cpu"), "'cuda', 'cuda:N' or 'sim'"),
        (lambda a: a.update(sms=0), "sms must be"),
        (lambda a: a.update(chek=True), "no option 'chek'"),
    ],
)
def test_a_bad_layer_is_refused(change, complaint):
    arguments = dict(zip(("router", "gate_up", "down"), make_weights("cpu"), strict=True), top_k=2, device="sim")
    change(arguments)
    with pytest.raises(etc.ArgumentError, match=complaint):
        MoELayer(**arguments)


@pytest.mark.slow
def test_weights_past_two_to_the_31_elements(device):
    """Only the two experts in use are ever touched, so the rest takes no memory on the host."""
    experts, hidden, intermediate = 1024, 1024, 1032
    gate_up = torch.empty(experts, 2 * intermediate, hidden, dtype=torch.bfloat16, device=device.memory)
    down = torch.empty(experts, hidden, intermediate, dtype=torch.bfloat16, device=device.memory)
    assert gate_up[-1].storage_offset() > 2**31
    _, gate_up[-2:], down[-2:] = make_weights(device.memory, hidden, intermediate, 2)
    router = torch.zeros(experts, hidden, dtype=torch.bfloat16, device=device.memory)
    router[-2:] = 0.01
    layer, reference = make_layer(device, [router, gate_up, down], max_tokens=2)
    x = tokens(device, 1, hidden).abs()
    assert reference.error(x, layer(x)) <= TOLERANCE
