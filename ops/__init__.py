"""Built-in tiles. They use only what a user's own tile could."""

from etc_cute.ops.gemm import Gemm, SplitKGemm

__all__ = ["Gemm", "SplitKGemm"]
