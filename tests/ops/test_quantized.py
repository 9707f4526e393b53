"""GEMMs and experts on quantised weights, against PyTorch on activations that are rounded alike."""

import functools
import pickle

import pytest
import torch

import etc_cute as etc
from etc_cute import ops
from etc_cute.graph.quantized import E4M3, E4M3_MAX
from etc_cute.models import MoELayer
from etc_cute.models.reference import TOLERANCE, ReferenceMoE, relative_error, round_activations
from etc_cute.ops.dense import call_gemm

# No whole scale block, block of K or block of features; and two lines of scales in each format.
HIDDEN, INTERMEDIATE, EXPERTS, TOP_K, MAX_TOKENS = 1056, 160, 3, 2, 256
SLOW = pytest.mark.slow
# Relative L2 error of one GEMM and of a whole expert against unrounded activations, as docs/quantization.md gives it.
ROUNDING = {"fp8": (0.027, 0.046), "channel": (0.027, 0.046), "mxfp4": (0.027, 0.046), "nvfp4": (0.095, 0.165)}


def quantize(format, weight):
    if format != "channel":
        return etc.QuantizedWeight.quantize(format, weight)
    scale = weight.abs().amax(-1, keepdim=True) / E4M3_MAX
    return etc.QuantizedWeight("fp8", (weight / scale.clamp_min(1e-30)).to(E4M3), scale)


def random_matrix(*shape):
    """Blocks differ in size, so that a scale from the wrong place shows."""
    sizes = torch.rand(*shape[:-2], -(-shape[-2] // 32), -(-shape[-1] // 16)).mul(3).exp2()
    sizes = sizes.repeat_interleave(32, -2).repeat_interleave(16, -1)[..., : shape[-2], : shape[-1]]
    return torch.randn(shape) * sizes / (4 * shape[-1] ** 0.5)


def expert_weights(format):
    gate_up, down = random_matrix(EXPERTS, 2 * INTERMEDIATE, HIDDEN), random_matrix(EXPERTS, HIDDEN, INTERMEDIATE)
    gate_up[:, INTERMEDIATE:] *= 10
    gate_up[0, :128, :128] = down[1, 128:256] = 0
    gate_up, down = quantize(format, gate_up), quantize(format, down)
    if format == "nvfp4":
        # Gate and up with different global scales.
        halves = torch.tensor([1.0, 3.0]).repeat_interleave(INTERMEDIATE)[:, None]
        gate_up = etc.QuantizedWeight(format, gate_up.data, gate_up.scale, gate_up.global_scale * halves)
    return torch.randn(EXPERTS, HIDDEN).bfloat16() / 32, gate_up, down


@pytest.fixture(
    scope="module", params=["fp8", *(pytest.param(name, marks=SLOW) for name in ("nvfp4", "mxfp4", "channel"))]
)
def case(request, device):
    torch.manual_seed(0)
    weights = [weight.to(device.memory) for weight in expert_weights(request.param)]

    def make(**options):
        return MoELayer(*weights, TOP_K, max_tokens=MAX_TOKENS, device=device.name, **options)

    return request.param, make, ReferenceMoE(*weights, TOP_K)


def row_errors(actual, expected):
    return (actual.float() - expected).norm(dim=-1) / expected.norm(dim=-1).clamp_min(1e-30)


def test_hard_rows_match_and_leave_the_others_alone(case, device):
    _, make, reference = case
    x = device.randn(7, HIDDEN, dtype=torch.bfloat16)
    x[1], x[2], x[3] = 0, x[2] * 1e4, x[3] * 1e-6
    x[4, 40], x[4, 512:768] = 300, 0
    x[5, 3], x[6, 1000] = float("nan"), float("inf")
    # With more SMs than the routing has tasks, some rehearse.
    y = make(**device.options(sms=12))(x)
    assert row_errors(y[:5], reference(x[:5], nearest_to=y[:5])).max() <= TOLERANCE
    assert not y[1].any() and not y[5:].isfinite().all(-1).any()


@SLOW
@pytest.mark.parametrize("count", [40, 90, MAX_TOKENS])
def test_tasks_of_every_width_match(case, device, count):
    format, make, reference = case
    x = device.randn(count, HIDDEN, dtype=torch.bfloat16)
    y = make(**device.options(sms=3, seed=count))(x)
    assert reference.error(x, y) <= TOLERANCE
    unrounded = ReferenceMoE(reference.router, reference.gate_up.dequantize(), reference.down.dequantize(), TOP_K)
    assert unrounded.error(x, y) == pytest.approx(ROUNDING[format][1], rel=0.15)
    # A row's bits depend neither on its batch nor on the SMs.
    assert torch.equal(make(sms=1)(x[:2]), y[:2])


@SLOW
@pytest.mark.parametrize(("format", "width"), [("fp8", 1056), ("mxfp4", 1152), ("nvfp4", 2080)])
def test_narrow_tasks_pad_an_odd_number_of_blocks_with_zeros(device, format, width):
    weights = [quantize(format, random_matrix(1, *shape)) for shape in ((2 * width, 128), (128, width))]
    weights = [weight.to(device.memory) for weight in (torch.randn(1, 128).bfloat16(), *weights)]
    layer = MoELayer(*weights, 1, max_tokens=MAX_TOKENS, device=device.name, **device.options(sms=12))
    x = device.randn(100, 128, dtype=torch.bfloat16)
    y = layer(x)
    assert ReferenceMoE(*weights, 1).error(x, y) <= TOLERANCE
    assert torch.equal(layer(x[:2]), y[:2])


def declare(g, weight):
    parts = {"data": weight.data, "scale": weight.scale, "global_scale": weight.global_scale}
    parts = {name: part for name, part in parts.items() if part is not None}
    declared = [g.weight(name, tuple(part.shape), part.dtype) for name, part in parts.items()]
    return etc.QuantizedWeight(weight.format, *declared), parts


def linear_graph(weight, dtype=torch.bfloat16, op=ops.linear):
    g = etc.Graph()
    x = g.input("x", (g.dim("tokens", max=MAX_TOKENS), weight.shape[1]), dtype)
    declared, parts = declare(g, weight)
    op(g, x, declared, out=g.output("y", (x.shape[0], weight.shape[0]), torch.float32))
    return g, parts


@pytest.mark.parametrize(
    ("format", "depth", "dtype"),
    [
        ("mxfp4", 1120, torch.bfloat16),
        pytest.param("nvfp4", 528, torch.float16, marks=SLOW),
        # More blocks of K than a thread holds factors for, and rows that TMA cannot load as they are.
        pytest.param("fp8", 2312, torch.float16, marks=SLOW),
        pytest.param("channel", 200, torch.bfloat16, marks=SLOW),
    ],
)
def test_linear_takes_the_checkpoints_own_tensors_and_survives_saving(device, tmp_path, format, depth, dtype):
    weight = quantize(format, random_matrix(136, depth)).to(device.memory)
    g, parts = linear_graph(weight, dtype)
    device.compile(pickle.loads(pickle.dumps(g))).save(tmp_path / "linear.etck")
    run = pickle.loads(pickle.dumps(device.bind(etc.load(tmp_path / "linear.etck"), parts, sms=2)))
    for count in (0, 1, 150):
        x = device.randn(count, depth, dtype=dtype)
        y = run(x=x)
        assert relative_error(y, round_activations(x, weight.format) @ weight.dequantize().T) <= 1e-4
    assert relative_error(y, x.float() @ weight.dequantize().T) == pytest.approx(ROUNDING[format][0], rel=0.1)


@SLOW
@pytest.mark.parametrize("format", ROUNDING)
def test_splits_of_k_match_wherever_they_start_and_end(device, format):
    """In each format, one call has an odd number of blocks to a split and one an even number. Both run past K."""
    weight, g = quantize(format, random_matrix(136, 2112)).to(device.memory), etc.Graph()
    x = g.input("x", (g.dim("tokens", max=MAX_TOKENS), weight.shape[1]), torch.bfloat16)
    declared, parts = declare(g, weight)
    for splits in (4, 5 if format == "nvfp4" else 3):
        tile = ops.SplitKGemm(splits, MAX_TOKENS)
        partial = g.output(f"partial{splits}", (splits, x.shape[0], weight.shape[0]), torch.float32)
        call_gemm(g, tile, x, declared, partial, name=f"split{splits}")
    run = device.bind(device.compile(g), parts, sms=3)
    # A task of each width that promotes in a loop of its own.
    for count in (1, 50, 96, 97):
        x = device.randn(count, weight.shape[1], dtype=torch.bfloat16)
        expected = round_activations(x, weight.format) @ weight.dequantize().T
        assert max(relative_error(partial.sum(0), expected) for partial in run(x=x).values()) <= 1e-4


@pytest.mark.parametrize("format", ["fp8", "nvfp4"])
def test_rounding_keeps_what_it_has_rounded_and_any_power_of_two(format):
    x = torch.randn(64, 200) * torch.rand(64, 1).mul(20).exp2()
    rounded = round_activations(x, format)
    assert torch.equal(round_activations(x * 2.0**-30, format), rounded * 2.0**-30)
    assert relative_error(round_activations(rounded, format), rounded) < 0.1 * relative_error(rounded, x)


def test_weights_that_do_not_fit_are_refused_while_the_graph_is_made():
    weight, g = quantize("nvfp4", random_matrix(128, 64)), etc.Graph()
    x = g.input("x", (4, 128), torch.bfloat16)
    with pytest.raises(etc.ArgumentError, match=r"must be made of weights from g\.weight"):
        ops.linear(g, x, weight)
    with pytest.raises(etc.GraphError, match=r"must have shape \[\*, 128\]"):
        ops.linear(g, x, declare(g, weight)[0])
    with pytest.raises(etc.GraphError, match="must have dtype"):
        linear_graph(weight, torch.float32, functools.partial(ops.linear, name="wide"))
