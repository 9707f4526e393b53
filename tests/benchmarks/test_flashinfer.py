"""The adapters on the real FlashInfer, whose Python runs down to where it would enter compiled code.

Its CUDA kernels are stood in for by PyTorch, which undoes each layout with FlashInfer's own tables of rows.
"""

import contextlib
import inspect
from unittest.mock import MagicMock

import pytest
import torch
from torch.nn import functional

from benchmarks.moe import flashinfer_weights, peers
from benchmarks.moe.triton_launch import Launch
from benchmarks.moe.workload import Sizes, make_layer, make_tokens, unrounded
from etc_cute import QuantizedWeight
from etc_cute.errors import ArgumentError
from etc_cute.models.reference import ReferenceMoE
from tests.benchmarks.cases import choose, fp32_mm

pytestmark = pytest.mark.filterwarnings("ignore")  # its imports
E4M3 = torch.float8_e4m3fn
WHOLE, RAGGED = Sizes(512, 256, 4, 2), Sizes(288, 160, 4, 2)
# The stand-ins round only x. A wrong layout or scale gives 0.4 or more.
LIMITS = {"bf16": 0.01, "fp8": 0.06, "fp8-channel": 0.06, "mxfp4": 0.06, "nvfp4": 0.2}


def block_scale_interleave(scales):
    return scales.unflatten(-1, (-1, 4)).unflatten(-3, (-1, 4, 32)).transpose(-2, -4).flatten()


def unswizzled(scales):
    *batch, rows, columns = scales.shape
    return scales.view(*batch, rows // 128, columns // 4, 32, 4, 4).transpose(-2, -4).reshape(scales.shape)


def fp4_quantize(x, global_scale, is_sf_swizzled_layout):
    rounded = QuantizedWeight.quantize("nvfp4", x)
    assert not is_sf_swizzled_layout
    return rounded.data, (rounded.scale.float() * rounded.global_scale * global_scale).to(E4M3).view(torch.uint8)


def mxfp8_quantize(x, is_sf_swizzled_layout, alignment):
    blocks = functional.pad(x.float(), (0, -x.shape[1] % alignment)).unflatten(1, (-1, 32))
    exponents = (blocks.abs().amax(2) / 448).log2().ceil().clamp_min(-127)
    scales = (exponents + 127).to(torch.uint8)
    if is_sf_swizzled_layout:
        scales = block_scale_interleave(functional.pad(scales, (0, 0, 0, -len(x) % 128)))
    return (blocks / exponents.exp2()[..., None]).flatten(1).to(E4M3), scales.flatten()


def fp4_values(data, scales):
    data = data.view(torch.uint8)
    if data.shape[-1] == 8 * scales.shape[-1]:
        return QuantizedWeight("nvfp4", data, scales.view(E4M3)).dequantize()
    return QuantizedWeight("mxfp4", data, scales.view(torch.uint8)).dequantize()


def mxfp8_values(data, scales):
    return data.float() * scales.view(torch.float8_e8m0fnu).float().repeat_interleave(32, 1)


def experts(x, up_gate, down, weights, ids):
    gate_up = up_gate.roll(up_gate.shape[1] // 2, 1)
    down = functional.pad(down, (0, 0, 0, x.shape[1] - down.shape[1]))
    return ReferenceMoE(None, gate_up, down, ids.shape[1]).experts(x, ids.long(), weights)


def cutlass_fused_moe(input, fc1_expert_weights, fc2_expert_weights, quant_scales, output, input_sf=None, **rest):
    matrices = [fc1_expert_weights, fc2_expert_weights]
    assert (input_sf is not None) == rest.get("use_mxfp8_act_scaling", False) == (len(quant_scales) == 4)
    if quant_scales:
        assert {matrix.dtype for matrix in matrices} == {torch.int64}
        for n, part in enumerate((quant_scales[: len(quant_scales) // 2], quant_scales[len(quant_scales) // 2 :])):
            *of_input, scales, factors = part
            assert scales.dtype == torch.int32
            factors = factors * (of_input[0] if of_input else 1)
            matrices[n] = fp4_values(matrices[n], unswizzled(scales.view(torch.uint8))) * factors[:, None, None]
    if input_sf is not None:
        input = mxfp8_values(input, unswizzled(input_sf.view(-1, input.shape[1] // 32))[: len(input)])
    output.copy_(experts(input, *matrices, rest["token_final_scales"], rest["token_selected_experts"]))


def unshuffled(matrices, gated=False, epilogue_rows=128):
    from flashinfer.fused_moe import core

    find = core._maybe_get_cached_w3_w1_permute_indices if gated else core.get_w2_permute_indices_with_cache
    return matrices[:, find({}, matrices[0], epilogue_rows).argsort()]


def trtllm(x, up_gate, down, a):
    assert (a["routing_method_type"], a["intermediate_size"]) == (1, down.shape[2])
    if "output2_scale_scalar" in a:
        halves = torch.stack((a["output1_scale_scalar"], a["output1_scale_gate_scalar"]), 1)
        up_gate = up_gate * halves.repeat_interleave(down.shape[2], 1)[..., None]
        down = down * a["output2_scale_scalar"][:, None, None]
    y = experts(x, up_gate, down, *choose(a["routing_logits"], a["top_k"], renormalize=True))
    return y[:, : a.get("valid_hidden_size")]


def from_blocks(matrices):
    return matrices.transpose(1, 2).flatten(2)


def trtllm_bf16_moe(**a):
    matrices = (unshuffled(from_blocks(a[f"gemm{n}_weights"]), gated=n == 1) for n in (1, 2))
    return trtllm(a["hidden_states"], *matrices, a)


def trtllm_fp8_block_scale_moe(**a):
    assert (a["use_shuffled_weight"], a["weight_layout"]) == (True, 2)
    data = [unshuffled(from_blocks(a[f"gemm{n}_weights"]), epilogue_rows=64) for n in (1, 2)]
    matrices = (QuantizedWeight("fp8", data[n - 1], a[f"gemm{n}_weights_scale"]).dequantize() for n in (1, 2))
    return trtllm(a["hidden_states"].float() * a["hidden_states_scale"].T.repeat_interleave(128, 1), *matrices, a)


def trtllm_fp8_per_channel_scale_moe(**a):
    scaled = [a[f"gemm{n}_weights"].float() * a[f"gemm{n}_per_channel_weight_scale"][..., None] for n in (1, 2)]
    x = a["hidden_states"].float() * a["hidden_states_scale"]
    return trtllm(x, unshuffled(scaled[0], gated=True), unshuffled(scaled[1]), a)


def trtllm_fp4_block_scale_moe(**a):
    values = [fp4_values(a[f"gemm{n}_weights"], unswizzled(a[f"gemm{n}_weights_scale"])) for n in (1, 2)]
    x = (mxfp8_values if a["hidden_states"].dtype == E4M3 else fp4_values)(a["hidden_states"], a["hidden_states_scale"])
    return [trtllm(x, unshuffled(values[0], gated=True), unshuffled(values[1]), a)]


def autotune(tune_mode):
    return contextlib.nullcontext()


@pytest.fixture(scope="module")
def compiled_code():
    """What FlashInfer takes for its compiled modules. They are mocks, so nothing is built or downloaded."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FLASHINFER_NO_DOWNLOAD", "1")
        patch.setenv("FLASHINFER_DISABLE_JIT", "1")
        flashinfer = pytest.importorskip("flashinfer", minversion="0.7.8")
        core, module = flashinfer.fused_moe.core, MagicMock()

        def stand_in(owner, body, *, after_the_real_one):
            real = getattr(owner, body.__name__)

            def call(*arguments, **keywords):
                (real if after_the_real_one else inspect.signature(real).bind)(*arguments, **keywords)
                return body(*arguments, **keywords)

            patch.setattr(owner, body.__name__, call)

        for body in (autotune, block_scale_interleave, fp4_quantize, mxfp8_quantize):
            stand_in(flashinfer, body, after_the_real_one=False)
        fp8_kernels = trtllm_fp8_block_scale_moe, trtllm_fp8_per_channel_scale_moe
        for body in (cutlass_fused_moe, trtllm_bf16_moe, trtllm_fp4_block_scale_moe, *fp8_kernels):
            stand_in(flashinfer.fused_moe, body, after_the_real_one=True)
        for name in ("gen_cutlass_fused_moe_sm100_module", "gen_trtllm_gen_fused_moe_sm100_module"):
            patch.setattr(core, name, lambda *_, **__: module)
        patch.setattr(core, "get_compute_capability", lambda device: (10, 0))
        patch.setattr(core, "device_support_pdl", lambda device: True)
        patch.setattr(torch.cuda, "current_device", lambda: 0)
        patch.setattr(torch.cuda, "device", lambda device: contextlib.nullcontext())
        patch.setattr(torch, "mm", fp32_mm)
        patch.setattr(Launch, "on_gpu", Launch.simulate)
        yield module.build_and_load()
        # These hold the mocks.
        core.get_cutlass_fused_moe_module.cache_clear()
        core._get_trtllm_moe_sm100_module_impl.cache_clear()


def error_of(kernel, format, sizes):
    layer = make_layer(sizes, format=format)
    x = make_tokens(layer, 7, "uniform")
    y = peers.PEERS[f"flashinfer-{kernel}"].adapters[format](layer)(x)()
    return unrounded(layer).error(x, y)


@pytest.mark.parametrize(
    ("kernel", "format", "sizes", "entry"),
    [
        ("trtllm", "bf16", WHOLE, "trtllm_bf16_moe"),
        ("trtllm", "fp8", WHOLE, "trtllm_fp8_block_scale_moe"),
        ("trtllm", "fp8-channel", WHOLE, "trtllm_fp8_per_channel_scale_moe"),
        ("cutlass", "bf16", WHOLE, "init().run_moe"),
        *[
            (kernel, format, sizes, entry)
            for kernel, entry in (("trtllm", "trtllm_fp4_block_scale_moe"), ("cutlass", "init().run_moe"))
            for format in ("nvfp4", "mxfp4")
            for sizes in (WHOLE, RAGGED)
        ],
    ],
    ids=str,
)
def test_an_adapter_reaches_compiled_code_with_the_layer_s_own_weights(compiled_code, kernel, format, sizes, entry):
    compiled_code.reset_mock()
    assert error_of(kernel, format, sizes) <= LIMITS[format]
    assert entry in [name for name, _, _ in compiled_code.mock_calls]


@pytest.mark.parametrize("format", LIMITS)
def test_gate_rows_first_would_be_noticed(compiled_code, monkeypatch, format):
    monkeypatch.setattr(flashinfer_weights, "up_first", lambda gate_up: gate_up)
    assert error_of("trtllm", format, WHOLE) > 0.4


def test_the_stand_in_s_tiles_of_scales_are_flashinfer_s(compiled_code):
    from flashinfer.gemm.gemm_bf16_fp4 import _unswizzle_sf_128x4

    scales = torch.randint(256, (256, 12), dtype=torch.uint8)
    assert torch.equal(_unswizzle_sf_128x4(block_scale_interleave(scales), 256, 12), scales)


def test_fp8_widths_that_it_cannot_take_are_refused(compiled_code):
    with pytest.raises(ArgumentError, match="multiples of 128"):
        error_of("trtllm", "fp8", RAGGED)
