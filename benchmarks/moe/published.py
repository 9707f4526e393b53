"""Times that others have published for the Qwen3-30B-A3B MoE layer on a B200, in microseconds."""

from __future__ import annotations

from typing import NamedTuple

TOKENS = (1, 8, 32, 128, 512, 1024, 2048, 4096)


class Source(NamedTuple):
    by: str
    conditions: str
    times: dict[str, tuple[float, ...]]  # one for each of TOKENS


TIRX_KERNELS = Source(
    "the Event Tensor paper's authors (mlc-ai/TIRx-kernels @505e88d)",
    "fp16, router included, random inputs",
    {
        "The paper's kernel, static": (33.8, 96.4, 192.3, 222.1, 239.3, 259.9, 339.3, 562.8),
        "The paper's kernel, dynamic": (37.2, 100.1, 192.4, 220.3, 231.8, 258.0, 343.9, 559.7),
        "The paper's kernel, unfused": (33.3, 103.6, 198.6, 228.6, 244.4, 275.5, 355.4, 574.0),
        "SGLang Triton, PyTorch router": (53.2, 126.5, 224.6, 245.4, 287.7, 338.3, 430.7, 667.4),
        "FlashInfer CUTLASS, PyTorch router": (60.2, 131.5, 218.4, 247.8, 274.5, 312.5, 392.3, 604.9),
    },
)
VLLM = (29.5, 121.4, 207.3, 211.8, 245.3, 271.2, 354.2, 500.0)
AICONFIGURATOR = Source(
    "NVIDIA (ai-dynamo/aiconfigurator @095f58a51)",
    "bf16, no router GEMM, balanced routing, L2 perhaps warm",
    {
        "vLLM 0.19 fused_moe": VLLM,
        "FlashInfer TRT-LLM, under SGLang 0.5.14": (17.5, 97.6, 183.9, 188.6, 208.5, 217.8, 244.8, 375.6),
    },
)
SOURCES = (TIRX_KERNELS, AICONFIGURATOR)
