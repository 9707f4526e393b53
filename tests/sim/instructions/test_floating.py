"""Floating-point instructions against PyTorch, and directed roundings against exact fractions."""

import itertools
import math
import operator
from fractions import Fraction

import pytest
import torch

from tests.sim.instructions.evaluate import evaluate

DTYPES = {"f16": torch.float16, "bf16": torch.bfloat16, "f32": torch.float32, "f64": torch.float64}
SAME_WIDTH = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}
SPECIAL = [0.0, -0.0, 1.0, -1.5, 2.5, math.inf, -math.inf, math.nan, 1e-40, 6e-8, 65519.0, 3e38]


def samples(dtype, arity, special=True):
    generator = torch.Generator().manual_seed(arity)
    drawn = torch.randn(96, arity, generator=generator, dtype=torch.float64)
    drawn *= 2.0 ** torch.randint(-6, 6, drawn.shape, generator=generator)
    if special:
        pairs = torch.tensor([(x, y, 0.5)[:arity] for x, y in itertools.product(SPECIAL, SPECIAL)], dtype=torch.float64)
        drawn = torch.cat([drawn, pairs])
    return drawn.to(dtype).unbind(1)


def results(opcode, dtype, operands, pack=1, pack_sources=None):
    """Each way of holding the operands gives a tensor. `pack` elements share a register."""
    raw = [x.contiguous().view(SAME_WIDTH[x.element_size() * (pack_sources or pack)]) for x in operands]
    cases = list(zip(*([value % 2 ** (8 * x.element_size()) for value in x.tolist()] for x in raw), strict=True))
    size = dtype.itemsize * pack
    for actual in evaluate(opcode, 1 if dtype is torch.bool else 8 * size, [8 * x.element_size() for x in raw], cases):
        yield torch.frombuffer(bytearray(b"".join(x.to_bytes(size, "little") for x in actual)), dtype=dtype)


def check(opcode, operands, expected, rtol=0.0, **packing):
    for actual in results(opcode, expected.dtype, operands, **packing):
        torch.testing.assert_close(actual.double(), expected.double(), rtol=rtol, atol=0, equal_nan=True)
        numbers = expected.double() == expected.double()
        assert torch.equal(actual.double().signbit()[numbers], expected.double().signbit()[numbers])


@pytest.mark.parametrize("name", [*DTYPES, "f16x2", "bf16x2", "f32x2"])
def test_arithmetic_rounds_to_nearest(name):
    x, y = samples(DTYPES[name.removesuffix("x2")], 2)
    pack = 1 + name.endswith("x2")
    for opcode, expected in [("add", x + y), ("sub.rn", x - y), ("mul", x * y)]:
        check(f"{opcode}.{name}", [x, y], expected, pack=pack)
    if name != "f32x2":
        check(f"neg.{name}", [x], -x, pack=pack)
        check(f"abs.{name}", [x], x.abs(), pack=pack)
    if name in ("f32", "f64"):
        check(f"div.rn.{name}", [x, y], x / y)
        check(f"rcp.rn.{name}", [x], 1 / x)
        check(
            f"sqrt.rn.{name}",
            [x],
            torch.tensor([math.sqrt(v) if v >= 0 else math.nan for v in x.tolist()], dtype=x.dtype),
        )
        check(f"copysign.{name}", [x.nan_to_num(), y], y.copysign(x.nan_to_num()))


def round_exactly(exact, dtype, mode):
    """Choose among the values next to a close one."""
    close = torch.tensor(float(exact), dtype=torch.float64).to(dtype).view(SAME_WIDTH[dtype.itemsize])
    near = sorted(v for v in (close + torch.tensor([-1, 0, 1], dtype=close.dtype)).view(dtype).tolist() if v == v)
    below, above = max(v for v in near if v <= exact), min(v for v in near if v >= exact)
    if mode != "rn":
        return below if mode == "rm" or (mode == "rz" and exact > 0) else above
    if exact - Fraction(below) == Fraction(above) - exact:
        return close.view(dtype).item()
    return min(below, above, key=lambda v: abs(Fraction(v) - exact))


def exactly(fn, operands, dtype, mode):
    cases = zip(*(x.tolist() for x in operands), strict=True)
    return torch.tensor([round_exactly(fn(*map(Fraction, case)), dtype, mode) for case in cases], dtype=dtype)


@pytest.mark.parametrize("mode", ["rn", "rz", "rm", "rp"])
@pytest.mark.parametrize("name", ["f32", "f64"])
def test_each_rounding_of_arithmetic(name, mode):
    x, y, z = samples(DTYPES[name], 3, special=False)
    for opcode, fn, operands in [
        ("add", operator.add, [x, y * 2.0**-70]),
        ("sub", operator.sub, [x, y]),
        ("mul", operator.mul, [x, y]),
        ("div", operator.truediv, [x, y]),
        ("fma", lambda x, y, z: x * y + z, [x, y, -(x * y)]),
        ("fma", lambda x, y, z: x * y + z, [x, y, z]),
    ]:
        check(f"{opcode}.{mode}.{name}", operands, exactly(fn, operands, DTYPES[name], mode))


@pytest.mark.parametrize("name", ["f16", "bf16", "bf16x2"])
def test_half_fma_rounds_once(name):
    dtype = DTYPES[name.removesuffix("x2")]
    operands = samples(dtype, 3, special=False)
    expected = exactly(lambda x, y, z: x * y + z, operands, dtype, "rn")
    check(f"fma.rn.{name}", operands, expected, pack=1 + name.endswith("x2"))
    check(f"fma.rn.relu.{name}", operands, expected.clamp(min=0), pack=1 + name.endswith("x2"))


def test_approximate_functions():
    (x,) = samples(torch.float32, 1)
    for opcode, fn in [("ex2", torch.exp2), ("lg2", torch.log2), ("tanh", torch.tanh), ("rsqrt", torch.rsqrt)]:
        check(f"{opcode}.approx.f32", [x], fn(x.double()).float(), rtol=1e-6)


def test_ftz_flushes_and_sat_clamps():
    x, y = torch.tensor([1e-40, -1e-40, 1e-20, 3.0, math.nan] * 8), torch.tensor([1e10, 1e10, 1e-20, 0.25, 1.0] * 8)
    check("mul.ftz.f32", [x, y], torch.tensor([0.0, -0.0, 0.0, 0.75, math.nan] * 8))
    check("add.sat.f32", [x, -y], torch.tensor([0.0, 0.0, 0.0, 1.0, 0.0] * 8))


@pytest.mark.parametrize("name", DTYPES)
def test_min_and_max_skip_nan_and_order_zeros(name):
    x, y = samples(DTYPES[name], 2)
    zeros = (x == 0) & (y == 0)
    smaller, larger = torch.where(zeros, -(-x - y), x.fmin(y)), torch.where(zeros, x + y, x.fmax(y))
    check(f"min.{name}", [x, y], smaller)
    check(f"max.{name}", [x, y], larger)
    if name != "f64":
        check(f"max.NaN.{name}", [x, y], torch.where(x.isnan() | y.isnan(), math.nan, larger))


@pytest.mark.parametrize("name", ["bf16", "f32", "f64"])
def test_comparisons_are_ordered_or_unordered(name):
    x, y = samples(DTYPES[name], 2)
    unordered = x.isnan() | y.isnan()
    for relation in ("eq", "ne", "lt", "le", "gt", "ge"):
        holds = getattr(torch, relation)(x, y)
        check(f"setp.{relation}.{name}", [x, y], holds & ~unordered)
        check(f"setp.{relation}u.{name}", [x, y], holds | unordered)
    check(f"setp.nan.{name}", [x, y], unordered)


def test_conversions_between_floats():
    x, y = samples(torch.float32, 2)
    for name, dtype in DTYPES.items():
        check(f"cvt{'.rn' * (dtype.itemsize == 2)}.{name}.f32", [x], x.to(dtype))
        check(f"cvt{'.rn' * (name == 'f64')}.f32.{name}", [x.to(dtype)], x.to(dtype).float())
    for mode, fn in {"rni": torch.round, "rzi": torch.trunc, "rmi": torch.floor, "rpi": torch.ceil}.items():
        check(f"cvt.{mode}.f32.f32", [x], fn(x))
    pairs = torch.stack([y, x], 1).flatten()
    check("cvt.rn.bf16x2.f32", [x, y], pairs.bfloat16(), pack=2, pack_sources=1)
    check("cvt.rn.satfinite.f16x2.f32", [x, y], pairs.clamp(-65504, 65504).half(), pack=2, pack_sources=1)
    for name, dtype in {"e4m3x2": torch.float8_e4m3fn, "e5m2x2": torch.float8_e5m2}.items():
        narrow = pairs.clamp(-torch.finfo(dtype).max, torch.finfo(dtype).max).to(dtype)
        check(f"cvt.rn.satfinite.{name}.f32", [x, y], narrow, pack=2, pack_sources=1)
        check(f"cvt.rn.f16x2.{name}", [narrow], narrow.half(), pack=2)


@pytest.mark.parametrize("mode", ["rn", "rz", "rm", "rp"])
def test_each_rounding_of_conversions(mode):
    (x,) = samples(torch.float64, 1, special=False)
    check(f"cvt.{mode}.f32.f64", [x], exactly(Fraction, [x], torch.float32, mode))
    check(f"cvt.{mode}.bf16.f32", [x.float()], exactly(Fraction, [x.float()], torch.bfloat16, mode))
    for name, whole in {"s64": (x * 2.0**40).long() * 1023 + 1, "s32": (x * 2.0**24).int() | 1}.items():
        check(f"cvt.{mode}.f32.{name}", [whole], exactly(Fraction, [whole], torch.float32, mode))


def test_conversion_to_an_integer_saturates():
    (x,) = samples(torch.float32, 1)
    check("cvt.rzi.s32.f32", [x], x.double().nan_to_num().clamp(-(2**31), 2**31 - 1).int())
    check("cvt.rni.u16.f32", [x], x.double().nan_to_num().round().clamp(0, 65535).to(torch.uint16))
