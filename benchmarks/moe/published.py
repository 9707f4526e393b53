"""Times that others have published for MoE layers on a B200, in microseconds."""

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


def _aiconfigurator(format: str, times: dict[str, tuple[float, ...]]) -> Source:
    conditions = f"{format}, no router GEMM, balanced routing, L2 perhaps warm"
    return Source("NVIDIA (ai-dynamo/aiconfigurator @095f58a51)", conditions, times)


_BF16 = {
    "vLLM 0.19 fused_moe": VLLM,
    "FlashInfer TRT-LLM, under SGLang 0.5.14": (17.5, 97.6, 183.9, 188.6, 208.5, 217.8, 244.8, 375.6),
}
_BLOCK_FP8 = {
    "FlashInfer TRT-LLM, under SGLang 0.5.14": (20, 72, 119, 126, 176, 210, 286, 547),
    "DeepGEMM, under TensorRT-LLM 1.3.0rc20": (72, 121, 174, 180, 186, 201, 242, 369),
    "Triton, under SGLang 0.5.9": (37, 98, 158, 169, 187, 204, 248, 398),
}
_ONE_SCALE_FP8 = {"FlashInfer TRT-LLM, under vLLM 0.24": (19, 62, 108, 111, 127, 138, 155, 236)}
_NVFP4 = {"FlashInfer TRT-LLM, under vLLM 0.24": (17, 44, 70, 72, 88, 98, 128, 215)}
_MXFP4 = {"TensorRT-LLM 1.3.0rc20": (25, 83, 273, 279, 302, 312, 434, 486)}
# By model and format. None is known for a scale for each channel; one scale for each matrix is the nearest.
SOURCES = {
    ("Qwen3-30B-A3B", "bf16"): (TIRX_KERNELS, _aiconfigurator("bf16", _BF16)),
    ("Qwen3-30B-A3B", "fp8"): (_aiconfigurator("FP8 in blocks of 128 × 128", _BLOCK_FP8),),
    ("Qwen3-30B-A3B", "fp8-channel"): (_aiconfigurator("FP8 with one scale for each matrix", _ONE_SCALE_FP8),),
    ("Qwen3-30B-A3B", "nvfp4"): (_aiconfigurator("NVFP4", _NVFP4),),
    ("gpt-oss-120b", "mxfp4"): (_aiconfigurator("MXFP4 × MXFP8", _MXFP4),),
}
