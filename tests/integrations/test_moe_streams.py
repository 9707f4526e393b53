"""Which workspace a launch gets on each CUDA stream, and in a capture. No kernel runs: the launches are noted."""

import ctypes
from types import SimpleNamespace

import pytest
import torch

import etc_cute as etc
from benchmarks.host import _without_the_driver
from etc_cute import abi
from etc_cute.integrations.experts import fused_experts
from etc_cute.models import MoELayer
from etc_cute.runtime import driver
from tests.models.moe_cases import HIDDEN, MAX_TOKENS, TOP_K, make_weights

X = torch.zeros(1, HIDDEN, dtype=torch.bfloat16)
ROUTING = torch.ones(1, TOP_K, dtype=torch.bfloat16), torch.tensor([[0, 1]])


def memory(launch):
    return launch.table, launch.workspace


@pytest.fixture
def on():
    """``on(stream, call)`` gives the addresses of the table and the workspace that the call launched with."""
    now = SimpleNamespace(cuda_stream=0, capturing=False, launched=None)

    def launch(*args):
        assert args[-2] == now.cuda_stream
        table, workspace, _, _, deadline = (
            ctypes.c_uint64.from_address(at).value for at in (ctypes.c_void_p * 5).from_address(args[-1])
        )
        now.launched = SimpleNamespace(table=table, workspace=workspace, traps=deadline & abi.TRAPS)
        return (0,)

    def synchronize(_):
        assert not now.capturing, "binding synchronises, which ends a capture"

    def on(stream, call, *args, capturing=False):
        now.cuda_stream, now.capturing, now.launched = stream, capturing, None
        call(*args)
        return now.launched

    with _without_the_driver(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(driver.driver, "cuLaunchCooperativeKernel", launch)
        patch.setattr(torch.cuda, "current_stream", lambda _: now)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: now.capturing)
        patch.setattr(torch.cuda, "synchronize", synchronize)
        yield on


@pytest.fixture
def layers(on, request):
    # A deadline of their own keeps them apart from the layers of the other tests.
    deadline = 1 + request.session.items.index(request.node)
    return [MoELayer(*make_weights("cpu"), TOP_K, max_tokens=MAX_TOKENS, deadline=deadline) for _ in range(2)]


def test_layers_share_a_workspace_on_a_stream_and_never_between_streams(on, layers):
    (a0, b0), (a1, b1) = ([on(stream, layer, X) for layer in layers] for stream in (0, 1))
    assert a0.workspace == b0.workspace != a1.workspace == b1.workspace
    assert a0.table != b0.table
    assert on(0, layers[0], X) == a0


def test_a_prepared_call_follows_the_stream_that_it_is_launched_on(on, layers):
    first, second = (layer.prepare(X) for layer in layers)
    y = second()
    assert on(0, first).workspace != on(1, second).workspace
    assert second() is y


def test_a_capture_on_a_new_stream_takes_the_workspace_and_leaves_it_to_the_graph(on, layers):
    eager = [on(0, layer, X) for layer in layers]
    assert [memory(on(7, layer, X, capturing=True)) for layer in layers] == [*map(memory, eager)]
    assert on(0, layers[0], X).workspace != eager[0].workspace


def test_two_branches_of_a_capture_never_share_a_workspace(on, layers):
    first = on(7, layers[0], X, capturing=True)
    with pytest.raises(etc.DeviceError, match=r"warm up by .* on the stream that captures"):
        on(8, layers[1], X, capturing=True)
    on(8, layers[1], X)
    assert on(8, layers[1], X, capturing=True).workspace != first.workspace


def test_a_first_call_in_a_capture_says_how_to_warm_up(on):
    _, w1, w2 = make_weights("cpu")

    def call():
        fused_experts(X, w1, w2, *ROUTING, max_tokens=MAX_TOKENS)

    with pytest.raises(etc.DeviceError, match="warm up"):
        on(7, call, capturing=True)
    assert memory(on(3, call)) == memory(on(7, call, capturing=True))


def give_up(layer):
    """As the kernel of the layer's latest launch would."""
    words = layer._latest()._launcher.memory.status
    words[0], words[abi.STALL_WORDS] = 1, abi.Stall.PAIR


def test_only_a_captured_launch_traps_at_its_deadline(on, layers):
    assert [on(0, layers[0], X, capturing=capturing).traps for capturing in (False, True, False)] == [0, 1, 0]


@pytest.mark.parametrize("captured", [False, True])
def test_a_deadline_on_one_stream_is_reported_by_the_next_call_on_any(on, layers, captured):
    on(7, layers[0], X, capturing=captured)
    give_up(layers[0])
    with pytest.raises(etc.DeadlineError):
        on(0, layers[1], X)
    assert on(0, layers[1], X)


@pytest.mark.parametrize("look", ["another kernel", "synchronize"])
def test_a_replays_deadline_is_reported_even_after_its_layer_has_gone(on, layers, look):
    on(7, layers[0], X, capturing=True)
    give_up(layers[0])
    layers.clear()
    _, w1, w2 = make_weights("cpu")
    call = (
        etc.synchronize if look == "synchronize" else lambda: fused_experts(X, w1, w2, *ROUTING, max_tokens=MAX_TOKENS)
    )
    with pytest.raises(etc.DeadlineError):
        on(0, call)


def test_after_the_trap_the_error_still_says_who_waited(on, layers, monkeypatch):
    def lost(_):
        raise RuntimeError("CUDA error: unspecified launch failure")

    on(7, layers[0], X)
    give_up(layers[0])
    with monkeypatch.context() as patch, pytest.raises(etc.DeadlineError, match=r"(?s)waited for.*restart the process"):
        patch.setattr(torch.cuda, "synchronize", lost)
        layers[0].synchronize()
    layers[0]._latest()._launcher.memory.status.zero_()


def test_a_decoders_128_batch_sizes_are_each_checked_and_packed_only_at_first(on, monkeypatch):
    binding = MoELayer(*make_weights("cpu"), TOP_K, max_tokens=MAX_TOKENS, device="cuda")._binding()
    x, y = torch.zeros(2, 128, HIDDEN, dtype=torch.bfloat16)

    def launch_every_size():
        for count in range(1, 129):
            binding.launch(x=x[:count], y=y[:count])

    for _ in range(2):
        on(0, launch_every_size)
    monkeypatch.delattr(type(binding.current()), "prepare")
    assert on(0, launch_every_size) is not None
