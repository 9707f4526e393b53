import pytest
import torch

import etc_cute as etc
from etc_cute.graph import PackedWeight, pack
from etc_cute.graph.quantized import E4M3, FORMATS, round_to_e2m1


def weight_of(format, *shape):
    values = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return values, etc.QuantizedWeight.quantize(format, values)


@pytest.mark.parametrize(("format", "error"), [("fp8", 0.03), ("nvfp4", 0.1), ("mxfp4", 0.125)])
def test_rounding_loses_only_what_the_format_must(format, error):
    values, weight = weight_of(format, 3, 200, 160)
    assert weight.shape == values.shape
    assert error * 0.8 < (weight.dequantize() - values).norm() / values.norm() < error


def test_the_low_nibble_comes_first_and_every_scale_multiplies():
    data = torch.tensor([[0x71, 0xA4] + [0] * 14], dtype=torch.uint8)
    nvfp4 = etc.QuantizedWeight("nvfp4", data, torch.tensor([[3.0, 1.0]]).to(E4M3), 0.5)
    mxfp4 = etc.QuantizedWeight("mxfp4", data, torch.tensor([[129]], dtype=torch.uint8))
    assert nvfp4.dequantize()[0, :4].tolist() == [0.75, 9.0, 3.0, -1.5]
    assert mxfp4.dequantize()[0, :4].tolist() == [2.0, 24.0, 8.0, -4.0]


def test_ties_go_to_the_even_code():
    assert round_to_e2m1(torch.tensor([0.25, 0.75, 1.25, 1.75, 2.5, 3.5, 5.0, 9.0])).tolist() == [
        0,
        2,
        2,
        4,
        4,
        6,
        6,
        7,
    ]


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(("shape", "halves"), [((3, 272, 96), 2), ((130, 512), 1)])
def test_a_graph_declares_the_parts_that_packing_gives(format, shape, halves):
    weight = weight_of(format, *shape)[1]
    packed = pack(weight, halves)
    declared = PackedWeight.declare(etc.Graph(), "w", shape, packed.packing, halves)
    parts = [{name: (tuple(p.shape), p.dtype) for name, p in each.named("w").items()} for each in (packed, declared)]
    assert parts[0] == parts[1]
    assert packed.data.data_ptr() == weight.data.data_ptr() or (format, shape[-1]) == ("mxfp4", 96)


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (("int4", torch.zeros(8, 16), torch.ones(1, 1)), "no format 'int4'"),
        (("fp8", torch.zeros(8, 16), torch.ones(1, 1)), "data of an fp8 weight has dtype float32"),
        (("fp8", torch.zeros(256, 256).to(E4M3), torch.ones(4, 2)), r"\[4, 2\], not \[1 or 2 or 256, 1 or 2\]"),
        (("nvfp4", torch.zeros(8, 16).byte(), torch.ones(8, 1).to(E4M3)), r"\[8, 1\], not \[8, 2\]"),
        (("nvfp4", torch.zeros(8, 16).byte(), torch.ones(8, 2).to(E4M3), torch.ones(3)), r"broadcasts to \[8, 1\]"),
        (("mxfp4", torch.zeros(8, 8).byte(), torch.ones(8, 1).byte()), "a multiple of 32, not 16"),
        (("mxfp4", torch.zeros(8, 16).byte(), torch.ones(8, 1).byte(), 2.0), "has no global_scale"),
    ],
)
def test_parts_that_do_not_fit_are_refused(parts, message):
    with pytest.raises(etc.ArgumentError, match=message):
        etc.QuantizedWeight(*parts)
