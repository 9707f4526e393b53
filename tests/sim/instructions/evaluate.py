"""Run one instruction on many operands: across lanes, as uniform values, and as a mixture of the two."""

import itertools
import random

import numpy as np
import torch

from tests.sim.ptx import run

REGISTERS = {1: "%p", 16: "%h", 32: "%r", 64: "%d"}
LANES = 32


def integers(bits, arity, count=96):
    edges = [0, 1, 2, 7, 31, 32, 33, 64, 2 ** (bits - 1) - 1, 2 ** (bits - 1), 2**bits - 2, 2**bits - 1]
    rng = random.Random(bits)
    draws = [tuple(rng.choice([rng.getrandbits(bits), rng.choice(edges)]) for _ in range(arity)) for _ in range(count)]
    return [(*pair, *draws[n % count])[:arity] for n, pair in enumerate(itertools.product(edges, edges))] + draws


def evaluate(opcode, result_bits, source_bits, cases, extra=""):
    """The result for each case. Every way of holding the operands must give the same."""
    padded = cases + cases[: -len(cases) % LANES]
    operands = torch.from_numpy(np.array(padded, np.uint64).view(np.int64))
    arity, results = len(source_bits), []
    sources = [f"{REGISTERS[bits]}{n + 1}" for n, bits in enumerate(source_bits)]
    d = f"{REGISTERS[result_bits]}0"
    store = "selp.b16 %h0, 1, 0, %p0; st.global.b16 [%d9], %h0;" if result_bits == 1 else ""
    for varying in {(True,) * arity, (False,) * arity, (True, *[False] * (arity - 1)), (False, *[True] * (arity - 1))}:
        # A varying operand is right in one lane and inverted in the rest; that lane stores the result.
        loads = "".join(
            f"ld.global.b{bits} {name}, [%d8+{8 * n}];"
            + f"not.b{bits} {REGISTERS[bits]}7, {name}; selp.b{bits} {name}, {name}, {REGISTERS[bits]}7, %p8;" * vary
            for n, (bits, name, vary) in enumerate(zip(source_bits, sources, varying, strict=True))
        )
        out = torch.zeros(len(padded), dtype=torch.int64)
        body = f"""
            mov.u32 %r9, 0; mov.u64 %d8, %operands; mov.u64 %d9, %out;
            next: and.b32 %r8, %r9, 31; setp.eq.u32 %p8, %r8, %lane;
            {loads}
            {opcode} {d}, {", ".join(sources)}{extra};
            @!%p8 bra skip;
            {store or f"st.global.b{result_bits} [%d9], {d};"}
            skip: add.u64 %d8, %d8, {8 * arity}; add.u64 %d9, %d9, 8; add.u32 %r9, %r9, 1;
            setp.lt.u32 %p9, %r9, {len(padded)}; @%p9 bra next;"""
        run(body, {"operands": operands, "out": out})
        results.append(out.numpy().view(np.uint64).tolist()[: len(cases)])
    return results
