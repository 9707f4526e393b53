"""Block-scaled MMAs on 8-bit and 4-bit operands, with an N that is known only at run time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cutlass
from cutlass import Boolean, Float32, Int32, cute
from cutlass.experimental import primitives

from etc_cute.device.accumulator import (
    DESCRIPTOR_N_SHIFT,
    MMA_K_BYTES,
    MMA_M,
    ROW_BYTES,
    Accumulator,
    describe_operand,
)
from etc_cute.device.boxes import swizzle_bytes
from etc_cute.device.values import elected, shared_address

# A tile of scales has a word for each of 128 rows. Row r's is word r // 32 of the r % 32-th 16 bytes.
SCALE_TILE_BYTES, SCALE_TILE_COLUMNS = 512, 4
_CORE_MATRIX_BYTES = 128
_STEPS = ROW_BYTES // MMA_K_BYTES
# Where the instruction descriptor keeps each field (PTX manual, tables 43 and 44).
_B_BYTE, _A_TYPE, _B_TYPE, _SCALES_ARE_POWERS, _M, _A_BYTE = 4, 7, 10, 23, 27, 29


class _Kind(NamedTuple):
    name: str
    a_type: int
    b_type: int
    # Elements to a scale. With 32, scales are powers of two and an MMA takes one; with 16, e4m3, and it takes four.
    block: int


_KINDS = {
    "mxfp8": _Kind("MXF8F6F4", 0, 0, 32),
    "mxfp4": _Kind("MXF8F6F4", 5, 0, 32),
    "nvfp4": _Kind("MXF4NVF4", 1, 1, 16),
}


@dataclass(frozen=True)
class BlockScaledMma:
    """For the MMA warp, with ``cta_group`` 1. All columns count from the start of the task's ``accumulator``.

    ``format`` is A's: "mxfp8", or "mxfp4" from a box that ``unpacks``, each times an MXFP8 B; or "nvfp4" for both.
    """

    accumulator: Accumulator
    format: str

    def __post_init__(self) -> None:
        if self.format not in _KINDS or self.accumulator._warp.cta_group != 1:
            raise ValueError(f"a block-scaled MMA takes one CTA and one of {', '.join(_KINDS)}, not {self.format!r}")

    @cute.jit
    def copy_scales(self, tiles: cute.Tensor, column: Int32 | int, step: int = SCALE_TILE_COLUMNS) -> None:
        """Copies tiles of scales, which follow each other in shared memory, to TMEM: ``step`` columns apart.

        Before it overwrites scales of the same task, call ``stage.wait_for_earlier_mmas()``.
        """
        first = primitives.Tcgen05SmemDesc.build(shared_address(tiles), 16, _CORE_MATRIX_BYTES)
        if elected():
            for tile in cutlass.range_constexpr(
                cute.size_in_bytes(tiles.element_type, tiles.layout) // SCALE_TILE_BYTES
            ):
                primitives.tcgen05_cp(
                    primitives.Tcgen05CpShape.SHAPE_32X128B,
                    self._at(column + tile * step),
                    first.advance_start_address(tile * SCALE_TILE_BYTES),
                    group=primitives.CTAGroup.CTA_1,
                    multicast=primitives.Tcgen05CpMulticast.WARPX4,
                )

    def multiply(
        self,
        a: cute.Tensor,
        b: cute.Tensor,
        columns: Int32 | int,
        accumulate: Boolean | bool,
        scales: tuple[Int32 | int, Int32 | int],
        *,
        b_step: int = SCALE_TILE_COLUMNS,
        into: Int32 | int = 0,
    ) -> None:
        """As `Accumulator.multiply`, on rows of 128 bytes, ``into`` the columns from that one on.

        ``scales`` are the first columns of A's and of B's. NVFP4 takes four tiles of each; B's are ``b_step`` apart.
        """
        if swizzle_bytes(a) != ROW_BYTES or swizzle_bytes(b) != ROW_BYTES:
            raise ValueError(f"multiply takes operands with the {ROW_BYTES}-byte swizzle")
        kind = _KINDS[self.format]
        fixed = kind.a_type << _A_TYPE | kind.b_type << _B_TYPE | (kind.block == 32) << _SCALES_ARE_POWERS
        instruction = Int32(fixed | MMA_M >> 7 << _M) | (Int32(columns) >> 3) << DESCRIPTOR_N_SHIFT
        self._issue(shared_address(a), shared_address(b), instruction, Boolean(accumulate), scales, b_step, into)

    @cute.jit
    def _issue(
        self, a: Int32, b: Int32, instruction: Int32, accumulate: Boolean, scales: tuple, b_step: int, into: Int32 | int
    ) -> None:
        kind, first_a, first_b = _KINDS[self.format], describe_operand(a), describe_operand(b)
        if elected():
            for step in cutlass.range_constexpr(_STEPS):
                byte, tile = step * (kind.block == 32), step * (kind.block == 16)
                primitives.tcgen05_mma_block_scale(
                    primitives.Tcgen05MMAKind[kind.name],
                    primitives.CTAGroup.CTA_1,
                    self._at(into),
                    first_a.advance_start_address(step * MMA_K_BYTES),
                    first_b.advance_start_address(step * MMA_K_BYTES),
                    instruction | (byte << _A_BYTE | byte << _B_BYTE),
                    Boolean(True) if cutlass.const_expr(step > 0) else accumulate,
                    self._at(scales[0] + tile * SCALE_TILE_COLUMNS),
                    self._at(scales[1] + tile * b_step),
                    scale_vec_size=getattr(primitives.Tcgen05MMAScaleVecSize, f"BLOCK{kind.block}"),
                )

    def _at(self, column: Int32 | int) -> cute.Pointer:
        return primitives.make_tmem_ptr(self.accumulator._address + column, Float32)
