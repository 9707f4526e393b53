import inspect

import pytest
import torch

import etc_cute as etc
from etc_cute import ops
from tests.tiles import AddOne, Copy, Nothing


@pytest.fixture
def g():
    return etc.Graph()


def next_line():
    return f"test_refusals.py:{inspect.stack()[1].lineno + 1}"


def test_a_cycle_names_the_calls_in_it(g):
    a, b = g.event("a", (2,)), g.event("b", (2,))
    site = next_line()
    g.call_device(Nothing(), (2,), in_edges={b: "i->i"}, out_edges={a: "i->i"}, name="first")
    with pytest.raises(etc.GraphError, match="cycle") as caught:
        g.call_device(Nothing(), (2,), in_edges={a: "i->i"}, out_edges={b: "i->i"}, name="second")
    assert f"call 'first' ({site}) waits for 'b'" in str(caught.value)
    assert "call 'second'" in str(caught.value)
    assert len(g.calls) == 1


def test_a_call_that_waits_for_itself_is_a_cycle(g):
    e = g.event("e", (2,))
    with pytest.raises(etc.GraphError, match="cycle"):
        g.call_device(Nothing(), (2,), in_edges={e: "i->i"}, out_edges={e: "i->i"})


def test_a_wait_that_nothing_notifies(g):
    site = next_line()
    g.call_device(Nothing(), (2,), in_edges={g.event("e", (2,)): "i->i"})
    with pytest.raises(etc.GraphError, match=rf"\({site}\) waits for the event 'e', which no call notifies"):
        etc.compile(g)


def test_an_element_that_nothing_notifies(g):
    n = g.dim("n", max=8)
    e = g.event("e", (n, 2))
    g.call_device(Nothing(), (n,), out_edges={e: lambda i: (i, 0)})
    g.call_device(Nothing(), (n, 2), in_edges={e: "ij->ij"})
    with pytest.raises(etc.GraphError, match=r"waits for e\[0, 1\], which no task notifies"):
        g.validate()


@pytest.mark.parametrize(
    ("rule", "complaint"),
    [
        (lambda i: i + 1, r"task \(0,\) reaches index 1 on axis 0, whose size is 1 when n=1"),
        (lambda i: i - 1, r"reaches index -1"),
        (lambda i: etc.span(i, i + 2), r"out of range"),
        (lambda i: i + i // 700, r"when n=701"),
        ("ij->i", r"names 2 coordinates"),
        ("i->", r"gives 0 indices"),
        ("i=>i", r"not of the form"),
        (lambda i, j: i, r"takes \(i, j\)"),
        (lambda i: i / 2, r"//"),
        (lambda i: 0 if i == 0 else i - 1, r"cannot branch"),
        (lambda i: 0.5, r"expected an integer"),
        (3, r"a string like"),
    ],
)
def test_a_bad_edge_names_the_call(g, rule, complaint):
    n = g.dim("n", max=1024)
    with pytest.raises(etc.GraphError, match=complaint) as caught:
        site = next_line()
        g.call_device(Nothing(), (n,), out_edges={g.event("e", (n,)): rule})
    assert str(caught.value).startswith(f"call 'Nothing' ({site})")


def test_an_edge_indexed_by_floats(g):
    scores = g.input("scores", (4,), torch.float32)
    with pytest.raises(etc.GraphError, match="not int32 or int64"):
        g.call_device(Nothing(), (4,), out_edges={g.event("e", (4,)): lambda i: scores[i]})


def test_an_index_tensor_that_nothing_writes(g):
    g.call_device(Nothing(), (etc.ragged(g.buffer("indptr", (5,), torch.int32), max=9),), name="reader")
    with pytest.raises(etc.GraphError, match=r"call 'reader' .* 'indptr', which no earlier call writes"):
        etc.compile(g)


@pytest.mark.parametrize(
    ("x_dtype", "w_shape", "out_shape", "complaint"),
    [
        (torch.float32, (128, 64), (32, 128), "x: float32.* must have dtype"),
        (torch.bfloat16, (128, 72), (32, 128), r"w: .* must have shape \[\*, 64\]"),
        (torch.bfloat16, (128, 64), (33, 128), r"out: .* must have shape \[32, 128\]"),
        (torch.float16, (128, 64), (32, 128), "w: bfloat16.* must have dtype torch.float16"),
    ],
)
def test_a_wrong_shape_or_dtype_names_the_call(g, x_dtype, w_shape, out_shape, complaint):
    args = g.input("x", (32, 64), x_dtype), g.input("w", w_shape, torch.bfloat16), g.output("out", out_shape, x_dtype)
    with pytest.raises(etc.GraphError, match=complaint) as caught:
        site = next_line()
        g.call_device(ops.Gemm(), (1, 1), args)
    assert site in str(caught.value)


def test_writing_an_input(g):
    x, w = g.input("x", (32, 64), torch.float16), g.input("w", (64, 64), torch.float16)
    with pytest.raises(etc.GraphError, match="writes the input 'x'"):
        g.call_device(ops.Gemm(), (1, 1), (x, w, x))


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda g, a: g.call_device(AddOne, (1,), (a, a)), "instance of a Tile"),
        (lambda g, a: g.call_device(AddOne(), (1,), (a,)), r"takes the arguments \(source, target\).* gives 1"),
        (lambda g, a: g.call_device(AddOne(), 4, (a, a)), "grid must be a tuple"),
        (lambda g, a: g.call_device(AddOne(), (-1,), (a, a)), "negative size"),
        (lambda g, a: g.call_device(AddOne(), (2**20, 2**20), (a, a)), "the limit is"),
        (lambda g, a: g.call_device(AddOne(), (1,), (a, torch.zeros(3))), "argument 1 is a torch.Tensor"),
        (lambda g, a: g.call_device(Copy(), (), (a, etc.Graph().buffer("b", (1,), a.dtype))), "another graph"),
        (lambda g, a: g.call_device(etc.Tile(), ()), "defines no compute"),
        (lambda g, a: g.buffer("a", (1,), torch.int32), "already has"),
        (lambda g, a: g.buffer("b", (1,), torch.complex64), "dtype must be one of"),
        (lambda g, a: g.buffer("b", (g.dim("n", max=4) - 1,), torch.int32), "may be negative"),
        (lambda g, a: g.weight("w", (g.dim("n", max=4),), torch.int32), "shape is fixed"),
        (lambda g, a: g.dim("n", max=-1), "min <= max"),
        (lambda g, a: etc.compile(g), "no calls"),
    ],
)
def test_other_mistakes(g, mistake, complaint):
    with pytest.raises(etc.GraphError, match=complaint):
        mistake(g, g.buffer("a", (4, 4), torch.int32))
