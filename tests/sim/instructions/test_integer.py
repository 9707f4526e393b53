"""Integer, bit and comparison instructions against the manual's definitions in unbounded arithmetic."""

import math
from fractions import Fraction

import pytest

from tests.sim.instructions.evaluate import evaluate, integers
from tests.sim.ptx import per_thread

TYPES = [f"{kind}{bits}" for kind in "us" for bits in (16, 32, 64)]


def number(value, name):
    bits = int(name[1:])
    value %= 2**bits
    return value - 2**bits if name[0] == "s" and value >= 2 ** (bits - 1) else value


def check(opcode, result_bits, types, reference, extra="", keep=lambda *x: True):
    widths = [int(name[1:]) for name in types]
    cases = [tuple(x % 2**n for x, n in zip(case, widths, strict=True)) for case in integers(widths[0], len(types))]
    cases = [case for case in cases if keep(*case)]
    expected = [reference(*map(number, case, types)) % 2**result_bits for case in cases]
    for actual in evaluate(opcode, result_bits, widths, cases, extra):
        assert actual == expected


def quotient(x, y):
    return math.trunc(Fraction(x, y))


@pytest.mark.parametrize("name", TYPES)
def test_arithmetic_wraps(name):
    bits = int(name[1:])
    for opcode, arity, reference in [
        ("add", 2, lambda x, y: x + y),
        ("sub", 2, lambda x, y: x - y),
        ("mul.lo", 2, lambda x, y: x * y),
        ("mul.hi", 2, lambda x, y: x * y // 2**bits),
        ("mad.lo", 3, lambda x, y, z: x * y + z),
        ("mad.hi", 3, lambda x, y, z: x * y // 2**bits + z),
        ("min", 2, min),
        ("max", 2, max),
        ("sad", 3, lambda x, y, z: z + abs(x - y)),
        *[("neg", 1, lambda x: -x), ("abs", 1, abs)] * (name[0] == "s"),
    ]:
        check(f"{opcode}.{name}", bits, [name] * arity, reference)
    if bits < 64:
        check(f"mul.wide.{name}", 2 * bits, [name] * 2, lambda x, y: x * y)
        check(f"mad.wide.{name}", 2 * bits, [name, name, f"u{2 * bits}"], lambda x, y, z: x * y + z)


@pytest.mark.parametrize("name", TYPES)
def test_division_rounds_toward_zero(name):
    check(f"div.{name}", int(name[1:]), [name] * 2, quotient, keep=lambda x, y: y)
    check(f"rem.{name}", int(name[1:]), [name] * 2, lambda x, y: x - y * quotient(x, y), keep=lambda x, y: y)


@pytest.mark.parametrize("name", TYPES)
def test_shifts_clamp_their_amount(name):
    bits = int(name[1:])
    check(f"shr.{name}", bits, [name, "u32"], lambda x, n: x // 2 ** min(n, 99))
    check(f"shl.b{bits}", bits, [name, "u32"], lambda x, n: x * 2 ** min(n, 99))


@pytest.mark.parametrize("name", TYPES)
def test_comparisons_follow_the_sign(name):
    for relation in ("eq", "ne", "lt", "le", "gt", "ge"):
        check(f"setp.{relation}.{name}", 1, [name] * 2, lambda x, y, r=relation: getattr(x, f"__{r}__")(y))
    check(f"set.lt.u32.{name}", 32, [name] * 2, lambda x, y: -(x < y))


@pytest.mark.parametrize("source", ["u8", "s8", *TYPES])
def test_conversions_extend_cut_and_saturate(source):
    held = f"u{max(int(source[1:]), 16)}"
    for target in ["s8", *TYPES]:
        bits = int(target[1:])
        low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if target[0] == "s" else (0, 2**bits - 1)
        check(f"cvt.{target}.{source}", max(bits, 16), [held], lambda x, t=target: number(number(x, source), t))
        check(
            f"cvt.sat.{target}.{source}",
            max(bits, 16),
            [held],
            lambda x, low=low, high=high: min(max(number(x, source), low), high),
        )


def bit_list(x, bits):
    return [x >> n & 1 for n in range(bits)]


def from_bits(bits):
    return sum(bit << n for n, bit in enumerate(bits))


def field(name):
    def extract(x, start, length):
        bits, start, length = bit_list(x, int(name[1:])), start % 256, length % 256
        sign = bits[min(start + length, len(bits)) - 1] if name[0] == "s" and length else 0
        return from_bits([bits[start + n] if n < length and start + n < len(bits) else sign for n in range(len(bits))])

    return extract


def insert(x, y, start, length):
    start, length = start % 256, length % 256
    return from_bits([x >> n - start & 1 if start <= n < start + length else y >> n & 1 for n in range(32)])


def permute(x, y, selector):
    data = (x + 2**32 * y).to_bytes(8, "little")
    choices = [selector >> 4 * n & 15 for n in range(4)]
    return int.from_bytes(bytes(data[c] if c < 8 else 255 * (data[c - 8] > 127) for c in choices), "little")


def signed_bytes(x):
    return [number(byte, "s8") for byte in x.to_bytes(4, "little")]


U = ["u32"]
BIT_CASES = [
    ("and.b64", 64, ["u64"] * 2, lambda x, y: x & y, ""),
    ("or.b16", 16, ["u16"] * 2, lambda x, y: x | y, ""),
    ("xor.b32", 32, U * 2, lambda x, y: x ^ y, ""),
    ("not.b64", 64, ["u64"], lambda x: ~x, ""),
    ("and.b32", 32, U, lambda x: x & -16, ", -16"),
    ("or.b64", 64, ["u64"], lambda x: x | 2**40, ", 0x10000000000"),
    ("shl.b16", 16, ["u16"], lambda x: x * 8, ", 3"),
    ("shl.b16", 16, ["u16"], lambda x: 0, ", 65537"),
    ("add.s32", 32, U, lambda x: x - 5, ", -5"),
    ("cnot.b32", 32, U, lambda x: x == 0, ""),
    ("lop3.b32", 32, U * 3, lambda x, y, z: x & y | ~z, f", {0xF0 & 0xCC | ~0xAA & 0xFF}"),
    ("popc.b64", 32, ["u64"], lambda x: sum(bit_list(x, 64)), ""),
    ("clz.b32", 32, U, lambda x: f"{x:032b}1".index("1"), ""),
    ("bfind.u32", 32, U, lambda x: 31 - f"{x:032b}1".index("1"), ""),
    ("bfind.shiftamt.s32", 32, U, lambda x: f"{x:032b}".find("0" if x >> 31 else "1"), ""),
    ("brev.b32", 32, U, lambda x: from_bits(bit_list(x, 32)[::-1]), ""),
    ("bfe.u32", 32, U * 3, field("u32"), ""),
    ("bfe.s32", 32, U * 3, field("s32"), ""),
    ("bfe.s64", 64, ["u64", *U * 2], field("s64"), ""),
    ("bfe.s32", 32, U, lambda x: field("s32")(x, 3, 9), ", 3, 9"),
    ("bfe.u64", 64, ["u64"], lambda x: field("u64")(x, 30, 9), ", 30, 9"),
    ("bfi.b32", 32, U * 4, insert, ""),
    ("shf.l.wrap.b32", 32, U * 3, lambda x, y, n: y << n % 32 | x >> 32 - n % 32, ""),
    ("shf.r.clamp.b32", 32, U * 3, lambda x, y, n: y << 32 - min(n, 32) | x >> min(n, 32), ""),
    ("prmt.b32", 32, U * 3, permute, ""),
    ("prmt.b32", 32, U * 2, lambda x, y: permute(x, y, 0x7531), ", 0x7531U"),
    ("prmt.b32.f4e", 32, U * 3, lambda x, y, n: (x + 2**32 * y) >> 8 * (n % 4), ""),
    ("bmsk.clamp.b32", 32, U * 2, lambda at, n: from_bits([at <= bit < at + n for bit in range(32)]), ""),
    ("szext.wrap.s32", 32, U * 2, lambda x, n: field("s32")(x, 0, n % 32), ""),
    ("fns.b32", 32, U, lambda x: ([n for n in range(4, 32) if x >> n & 1] + [-1, -1])[1], ", 4, 2"),
    ("add.sat.s32", 32, ["s32"] * 2, lambda x, y: sorted([-(2**31), x + y, 2**31 - 1])[1], ""),
    ("mul24.hi.s32", 32, U * 2, lambda x, y: number(x, "s24") * number(y, "s24") >> 16, ""),
    ("dp4a.s32.s32", 32, U * 3, lambda x, y, z: z + sum(map(int.__mul__, signed_bytes(x), signed_bytes(y))), ""),
    ("slct.u32.s32", 32, [*U * 2, "s32"], lambda x, y, z: x if z >= 0 else y, ""),
]


@pytest.mark.parametrize("case", BIT_CASES, ids=lambda case: case[0])
def test_bit_instructions(case):
    check(*case)


def test_carry_joins_words_into_a_wider_sum():
    high = per_thread(
        "add.cc.u32 %r1, %t, 0xFFFFFFF0; addc.u32 %r2, 5, 0; sub.cc.u32 %r1, %t, 4; subc.u32 %r0, %r2, 0;"
    )
    assert high == [5 + (t >= 16) - (t < 4) for t in range(32)]


def test_setp_gives_a_second_predicate_and_combines_with_a_third():
    body = """setp.lt.u32 %p1, %t, 8; setp.ge.and.u32 %p2|%p3, %t, 20, !%p1;
              selp.u32 %r1, 1, 0, %p2; selp.u32 %r0, 2, %r1, %p3;"""
    assert per_thread(body) == [0] * 8 + [2] * 12 + [1] * 12


def test_mov_packs_low_part_first():
    body = """mov.b64 %d0, {%t, 7}; shr.u64 %d0, %d0, 16; mov.b64 {_, %h1, _, _}, %d0;
              cvt.u16.u32 %h0, %t; mov.b32 %r0, {%h0, %h1};"""
    assert per_thread(body) == [7 * 65536 + t for t in range(32)]
