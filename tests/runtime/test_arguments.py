import cutlass
import pytest
import torch
from cutlass import cute

import etc_cute as etc
from examples import row_sum


@pytest.fixture(scope="module")
def run(device):
    return device.run(row_sum.build())


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (lambda x: {}, "the input 'a' is missing"),
        (lambda x: {"a": x, "b": x}, "no argument 'b'; it has a, c, n"),
        (lambda x: {"a": x.half()}, "has dtype float16, not float32"),
        (lambda x: {"a": x.to("meta")}, "is on meta"),
        (lambda x: {"a": x[:33]}, r"has shape \[33, 128\], not \[n \* 32, 128\]"),
        (lambda x: {"a": x.flatten()}, r"has shape \[8192\]"),
        (lambda x: {"a": x.new_empty(32 * 1025, 128)}, "n=1025, but the kernel was compiled for 0 to 1024"),
        (lambda x: {"a": x[::2]}, "not contiguous"),
        (lambda x: {"a": x.flatten()[1:4097].view(32, 128)}, "not aligned to 16 bytes"),
        (lambda x: {"a": x, "n": 3}, "n=3"),
        (lambda x: {"a": x, "c": x.new_empty(63)}, r"'c' has shape \[63\], not \[64\]"),
        (lambda x: {"a": x, "c": x[1, :64]}, "overlaps 'a'"),
    ],
)
def test_a_bad_argument_is_named(device, run, arguments, complaint):
    with pytest.raises(etc.ArgumentError, match=complaint):
        run(**arguments(device.randn(64, 128)))


def test_an_output_may_be_given(device, run):
    x, c = device.randn(32, 128), device.randn(32)
    assert run(a=x, c=c) is c
    torch.testing.assert_close(c, x.sum(1), rtol=1e-5, atol=1e-4)


class Fill(etc.Tile):
    @cute.jit
    def compute(self, task, scale, counts, halves, start, size):
        for index in cutlass.range(task.thread, size, task.threads):
            counts[index] = start + index
            halves[index] = scale[0] * index


def test_dims_by_name_weights_numbers_and_several_outputs(device):
    g = etc.Graph()
    n = g.dim("n", max=300)
    outputs = g.output("counts", (n,), torch.int32), g.output("halves", (n,), torch.float32)
    g.call_device(Fill(), (), (g.weight("scale", (1,), torch.float32), *outputs, -7, n))
    kernel = device.compile(g)
    with pytest.raises(etc.ArgumentError, match="the weight 'scale' is missing"):
        device.bind(kernel)
    run = device.bind(kernel, {"scale": torch.tensor([0.5], device=device.memory)})
    with pytest.raises(etc.ArgumentError, match="pass it by name"):
        run()
    result = run(n=200)
    assert result["counts"].tolist() == list(range(-7, 193))
    assert result["halves"].tolist() == [index / 2 for index in range(200)]


class LastRow(etc.Tile):
    @cute.jit
    def compute(self, task, x, y):
        y[task.thread] = x[x.shape[0] - 1, task.thread]


def test_offsets_past_two_to_the_31_elements(device):
    g = etc.Graph()
    x = g.input("x", (g.dim("rows", max=2**17), 2**15 + 16), torch.uint8)
    g.call_device(LastRow(), (), (x, g.output("y", (128,), torch.uint8)))
    x = torch.empty(2**17, 2**15 + 16, dtype=torch.uint8, device=device.memory)
    x[-1, :128] = torch.arange(128)
    assert device.run(g)(x=x).tolist() == list(range(128))
