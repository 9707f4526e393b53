"""A warp's own tensor-core instructions, on registers of two 16-bit elements.

Of an 8×8 matrix, lane ``4g + t`` holds row ``g``, columns ``2t`` and ``2t + 1``.
"""

from __future__ import annotations

from collections.abc import Sequence

import cutlass
from cutlass import Float32, Int32, cute

from etc_cute.device import register_list


def _type_name(dtype: type[cutlass.Numeric]) -> str:
    return "bf16" if dtype is cutlass.BFloat16 else "f16"


def load_matrices(address: Int32, transposed: bool = False) -> Sequence[Int32]:
    """Four 8×8 matrices from shared memory. Each lane gives the address of one row."""
    shape = "m8n8.x4.trans" if transposed else "m8n8.x4"
    text = f"ldmatrix.sync.aligned.{shape}.shared.b16 {register_list('w', 0, 4)}, [{{$r0}}];"
    return cute.arch.inline_ptx(text, write_only_types=[Int32] * 4, read_only_args=[address])


def transpose(matrix: Int32) -> Int32:
    text = "movmatrix.sync.aligned.m8n8.trans.b16 {$w0}, {$r0};"
    return cute.arch.inline_ptx(text, write_only_types=[Int32], read_only_args=[matrix])


def pack(low: Float32, high: Float32, dtype: type[cutlass.Numeric]) -> Int32:
    values, packed = cute.make_rmem_tensor(2, Float32), cute.make_rmem_tensor(2, dtype)
    values[0], values[1] = low, high
    packed.store(values.load().to(dtype))
    return cute.recast_tensor(packed, Int32)[0]


def multiply_add(
    a: Sequence[Int32], b: Sequence[Int32], c: Sequence[Float32], dtype: type[cutlass.Numeric]
) -> Sequence[Float32]:
    """``A[16, 16] @ B[8, 16].T + C[16, 8]``. A's four matrices go down first; C has rows ``g`` and ``g + 8``."""
    name = _type_name(dtype)
    operands = ", ".join(
        (register_list("w", 0, 4), register_list("r", 0, 4), register_list("r", 4, 2), register_list("r", 6, 4))
    )
    text = f"mma.sync.aligned.m16n8k16.row.col.f32.{name}.{name}.f32 {operands};"
    return cute.arch.inline_ptx(text, write_only_types=[Float32] * 4, read_only_args=[*a, *b, *c])
