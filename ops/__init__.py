"""Built-in ops and their tiles. They use only what a user's own tile could."""

from etc_cute.ops.dense import gated_linear, linear, rms_norm
from etc_cute.ops.gemm import Gemm, SplitKGemm
from etc_cute.ops.moe import apply_experts, group_tokens, route

__all__ = ["Gemm", "SplitKGemm", "apply_experts", "gated_linear", "group_tokens", "linear", "rms_norm", "route"]
