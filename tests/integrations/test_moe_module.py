"""`MoELayer` as a torch module: compiled, saved, moved, copied and dropped."""

import copy
import gc
import io
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from cutlass import cute
from torch.fx.experimental.proxy_tensor import make_fx

import etc_cute as etc
from etc_cute.cli import main
from etc_cute.models import MoELayer
from etc_cute.models.compiled import _remembered
from etc_cute.models.reference import TOLERANCE, ReferenceMoE, relative_error
from tests.integrations.torch_cases import IGNORE_TORCHS_OWN_WARNINGS, compiled
from tests.models.moe_cases import EXPERTS, HIDDEN, INTERMEDIATE, MAX_TOKENS, TOP_K, make_weights, routing, tokens
from tests.moving import offload_and_restore

pytestmark = IGNORE_TORCHS_OWN_WARNINGS


def make_layer(device, weights=None, **options):
    """Without the checker by default: these tests are about the host's side."""
    weights = weights or make_weights(device.memory)
    layer = MoELayer(*weights, TOP_K, max_tokens=MAX_TOKENS, device=device.name, **options or {"sms": 1})
    return layer, ReferenceMoE(*weights, TOP_K)


def other_weights(device):
    return [weight.flip(-1) for weight in make_weights(device.memory)]


def assert_computes(layer, weights, device):
    x = tokens(device, 1)
    assert ReferenceMoE(*weights, TOP_K).error(x, layer(x)) <= TOLERANCE


@pytest.mark.slow
def test_the_ops_pass_opcheck(device):
    layer, _ = make_layer(device)
    x, (ids, weights), name = tokens(device, 3), routing(device, 3), layer._runner.name
    torch.library.opcheck(torch.ops.etc_cute.moe_layer, (x, layer.router, layer.gate_up, layer.down, TOP_K, True, name))
    torch.library.opcheck(torch.ops.etc_cute.moe_layer_experts, (x, layer.gate_up, layer.down, weights, ids, name))


def test_one_full_graph_serves_every_token_count_and_every_layer_of_a_shape(device):
    def block(layer, x, ids, weights):
        return layer(x), layer.experts(x, ids, weights)

    run, graphs = compiled(block, dynamic=True)
    first, second = make_layer(device), make_layer(device, other_weights(device))
    for (layer, reference), count in ((first, 3), (second, 5)):
        x, (ids, weights) = tokens(device, 2 * count), routing(device, 2 * count)
        whole, given = run(layer, x.view(2, count, HIDDEN), ids, weights)
        assert reference.error(x, whole.flatten(0, 1)) <= TOLERANCE
        assert relative_error(given.flatten(0, 1), reference.experts(x, ids, weights)) <= TOLERANCE
    assert graphs.frame_count == 1
    with pytest.raises(etc.ArgumentError, match=f"max_tokens={MAX_TOKENS}"):
        run(layer, tokens(device, 2 * MAX_TOKENS).view(2, -1, HIDDEN), *routing(device, 2 * MAX_TOKENS))


@pytest.mark.parametrize(
    "trace",
    [lambda layer, x: make_fx(layer)(x), lambda layer, x: torch.export.export(layer, (x,)).module()],
    ids=["make_fx", "export"],
)
def test_other_tracers_see_the_op(device, trace):
    layer, reference = make_layer(device)
    traced, x = trace(layer, tokens(device, 2)), tokens(device, 2)
    assert reference.error(x, traced(x)) <= TOLERANCE


@pytest.mark.parametrize("wrap", [lambda layer: layer, lambda layer: compiled(layer)[0]], ids=["eager", "compiled"])
def test_forward_works_with_gradients_on_and_backward_is_refused(device, wrap):
    layer, reference = make_layer(device)
    x = tokens(device, 2).requires_grad_()
    y = wrap(layer)(x)
    assert reference.error(x.detach(), y.detach()) <= TOLERANCE
    with pytest.raises(etc.Error, match="inference only"):
        y.sum().backward()


def test_a_layer_made_in_inference_mode_runs_outside_it(device):
    with torch.inference_mode():
        weights = make_weights(device.memory)
        layer, _ = make_layer(device, weights)
    assert_computes(layer, weights, device)


@pytest.mark.parametrize("assign", [False, True])
def test_a_loaded_state_is_used(device, assign):
    layer, _ = make_layer(device)
    assert_computes(layer, make_weights(device.memory), device)
    weights = [weight.mT.contiguous().mT for weight in other_weights(device)]
    assert list(layer.state_dict()) == ["router", "gate_up", "down"]
    layer.load_state_dict(dict(zip(layer.state_dict(), weights, strict=True)), assign=assign)
    assert_computes(layer, weights, device)


def test_replaced_storage_is_followed_and_the_old_one_freed(device):
    layer, weights = make_layer(device)[0], other_weights(device)
    old = weakref.ref(layer.down.untyped_storage())
    for parameter, weight in zip(layer.parameters(), weights, strict=True):
        parameter.data = weight
    assert old() is None
    assert_computes(layer, weights, device)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda layer: layer.float(), "gate_up has dtype float32"),
        (lambda layer: layer.to("meta"), "gate_up is on the meta device|on [a-z0-9:]+ and meta"),
        (lambda layer: setattr(layer.down, "data", layer.down.mT), r"down has shape \[8, 96, 256\]"),
    ],
)
@pytest.mark.parametrize("with_grad", [False, True])
def test_weights_that_became_unusable_are_refused(device, change, complaint, with_grad):
    layer, _ = make_layer(device)
    change(layer)
    with pytest.raises(etc.ArgumentError, match=complaint):
        layer(tokens(device, 1, dtype=layer.gate_up.dtype).requires_grad_(with_grad))


def test_a_layer_follows_its_weights_through_a_change_of_dtype(device):
    layer, _ = make_layer(device)
    assert_computes(layer.float().to(torch.bfloat16), make_weights(device.memory), device)


@pytest.mark.slow
def test_a_layer_cast_to_fp16_gets_the_fp16_kernel(device):
    layer, x = make_layer(device)[0].half(), tokens(device, 3, dtype=torch.float16)
    assert ReferenceMoE(*layer.parameters(), TOP_K).error(x, layer(x)) <= 1e-3


def saved_and_loaded(layer):
    torch.save(layer, file := io.BytesIO())
    file.seek(0)
    return torch.load(file, weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
def test_a_copy_has_its_own_weights_and_outlives_the_original(device, duplicate):
    layer, _ = make_layer(device)
    twin = duplicate(layer)
    layer.down.zero_()
    del layer
    assert_computes(twin, make_weights(device.memory), device)


def workspace(layer):
    return layer._latest()._launcher.memory.workspace


def test_layers_of_one_shape_share_a_kernel_and_a_workspace_until_the_last_dies(device):
    weights = make_weights(device.memory), other_weights(device)
    # No other test's layers have these options.
    layers = [make_layer(device, each, **device.options(sms=2, seed=77))[0] for each in weights]
    for turn in (0, 1):
        assert_computes(layers[turn], weights[turn], device)
    assert layers[0].kernel is layers[1].kernel
    assert workspace(layers[0]) is workspace(layers[1])
    shared = weakref.ref(workspace(layers[0]))
    del layers[0]
    assert_computes(layers[0], weights[1], device)
    del layers[0]
    gc.collect()
    assert shared() is None


def test_a_dead_layers_weights_are_freed_while_its_like_live_on(device):
    kept, dropped = make_layer(device)[0], make_layer(device)[0]
    dropped(tokens(device, 1))
    storage = weakref.ref(dropped.gate_up.untyped_storage())
    del dropped
    assert storage() is None
    assert_computes(kept, make_weights(device.memory), device)


def test_a_launch_on_addresses_seen_before_reads_their_new_values_and_holds_no_tensor(device):
    layer, reference = make_layer(device)
    x, y = tokens(device, 2), tokens(device, 2)
    for count in (1, 1, 2, 1):
        x.copy_(tokens(device, 2))
        layer._binding().launch(x=x[:count], y=y[:count])
        assert reference.error(x[:count], y[:count]) <= TOLERANCE
    with pytest.raises(etc.ArgumentError, match="dtype float16"):
        layer._binding().launch(x=x[:1].view(torch.float16), y=y[:1])
    storages = [weakref.ref(tensor.untyped_storage()) for tensor in (x, y)]
    del x, y
    gc.collect()
    assert [storage() for storage in storages] == [None, None]


def test_a_prepared_call_outlives_its_layer(device):
    x = tokens(device, 2)
    layer = make_layer(device)[0]
    call, storage = layer.prepare(x), weakref.ref(layer.gate_up.untyped_storage())
    del layer
    assert storage() is not None
    assert ReferenceMoE(*make_weights(device.memory), TOP_K).error(x, call()) <= TOLERANCE


def simulated(weights, **options):
    return MoELayer(*weights, TOP_K, max_tokens=MAX_TOKENS, device="sim", sms=1, **options)


def test_each_layer_reports_its_own_last_run():
    first, second = simulated(make_weights("cpu")), simulated(make_weights("cpu"))
    first(torch.randn(1, HIDDEN).bfloat16())
    assert second.last_run is None
    second(torch.randn(9, HIDDEN).bfloat16())
    assert 0 < first.last_run.counters.bytes_written < second.last_run.counters.bytes_written


def test_simulated_layers_in_two_threads_do_not_meet():
    weights = make_weights("cpu")
    layers, batches = [simulated(weights), simulated(weights)], torch.randn(2, 9, HIDDEN).bfloat16()
    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(lambda layer, x: layer(x), layers, batches))
    assert ReferenceMoE(*weights, TOP_K).error(batches.flatten(0, 1), torch.cat(results)) <= TOLERANCE


def test_a_warm_disk_cache_leaves_the_layer_and_the_command_nothing_to_compile(monkeypatch, capsys):
    weights, x = make_weights("cpu"), torch.randn(1, HIDDEN).bfloat16()
    simulated(weights)
    _remembered.cache_clear()
    monkeypatch.delattr(cute, "compile")
    # With an option of its own, it cannot take a living layer's kernel.
    assert ReferenceMoE(*weights, TOP_K).error(x, simulated(weights, seed=99)(x)) <= TOLERANCE

    _remembered.cache_clear()
    monkeypatch.setattr("etc_cute.cli.moe.MAX_TOKENS", MAX_TOKENS)
    sizes = f"--hidden {HIDDEN} --intermediate {INTERMEDIATE} --experts {EXPERTS} --top-k {TOP_K} --tokens 1"
    assert main(["moe", *sizes.split(), "--sms", "1", "--device", "sim"]) == 0
    assert capsys.readouterr().out.endswith("OK\n")


def swap_for_a_view(parameter):
    old, parameter.data = parameter.data, parameter.data.mT.contiguous().mT
    return old.zero_()


@pytest.mark.parametrize("move", [offload_and_restore, swap_for_a_view])
def test_a_layer_and_its_prepared_call_follow_a_weight_that_has_moved(device, move):
    (layer, _), x = make_layer(device), tokens(device, 2)
    call = layer.prepare(x)
    expected = call().clone()
    _old_memory = [move(layer.router), move(layer.down)]
    assert torch.equal(call(), expected)
    assert torch.equal(layer(x), expected)
    assert not any(binding.has_moved() for binding in layer._runner._bindings.values())


def test_a_weight_whose_storage_was_released_is_refused(device):
    (layer, _), x = make_layer(device), tokens(device, 2)
    call, size = layer.prepare(x), layer.down.nbytes
    layer.down.untyped_storage().resize_(0)
    try:
        for attempt in (call, lambda: layer(x), lambda: layer.experts(x, *routing(device, 2))):
            with pytest.raises(etc.ArgumentError, match="storage of down has been released"):
                attempt()
    finally:
        # A failure's report would print the tensor.
        layer.down.untyped_storage().resize_(size)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, saved_and_loaded])
def test_a_copy_of_a_prepared_call_has_its_own_tensors(device, duplicate):
    (layer, reference), x = make_layer(device), tokens(device, 2)
    twin, expected = duplicate(layer.prepare(x)), reference(x)
    layer.down.zero_(), x.zero_()
    assert relative_error(twin(), expected) <= TOLERANCE


@pytest.mark.parametrize("learns", ["x", "weights"])
def test_backward_through_a_prepared_call_is_refused(device, learns):
    (layer, _), x = make_layer(device), tokens(device, 1)
    (x if learns == "x" else layer).requires_grad_()
    with pytest.raises(etc.ArgumentError, match="inference only"):
        layer.prepare(x)().sum().backward()


def test_a_layer_is_made_and_called_under_another_default_device_and_autocast(device):
    weights, x = make_weights(device.memory), tokens(device, 1)
    with torch.device("meta"), torch.autocast(x.device.type, torch.bfloat16):
        y = make_layer(device, weights)[0](x.float())
    assert ReferenceMoE(*weights, TOP_K).error(x, y) <= TOLERANCE


def test_a_pickle_that_names_the_layers_released_module_loads(device):
    home, data = MoELayer.__module__.encode(), pickle.dumps(make_layer(device)[0], protocol=2)
    assert data.count(home) == 2
    assert_computes(pickle.loads(data.replace(home, b"etc_cute.models.moe")), make_weights(device.memory), device)
