"""Runs vLLM's own models on the host, since its model runner needs CUDA. Its compiled ops are written in PyTorch."""

import torch
from torch.nn import functional
from vllm import _custom_ops
from vllm.config import set_current_vllm_config
from vllm.distributed import ensure_model_parallel_initialized
from vllm.forward_context import set_forward_context
from vllm.model_executor.layers.fused_moe.unquantized_fused_moe_method import UnquantizedFusedMoEMethod
from vllm.model_executor.model_loader import get_model
from vllm.v1.attention.backend import AttentionBackend, AttentionImpl

from etc_cute.integrations.vllm.worker import Worker
from etc_cute.models.decoder.capacity import PAGE
from etc_cute.serving.flight import PlainLaunch


def topk_softmax(weights, ids, _, logits, renormalize, **__):
    best = logits.float().softmax(dim=1).topk(ids.shape[1])
    weights.copy_(best.values / best.values.sum(dim=1, keepdim=True) if renormalize else best.values)
    ids.copy_(best.indices)


def stock_experts(method, layer, x, topk_weights, topk_ids, **_):
    """For the layers that stay vLLM's."""
    gate, up = torch.einsum("th,tkih->tki", x.float(), layer.w13_weight[topk_ids].float()).chunk(2, dim=2)
    hidden = functional.silu(gate) * up * topk_weights[..., None]
    return torch.einsum("tki,tkhi->th", hidden, layer.w2_weight[topk_ids].float()).to(x.dtype)


def is_monolithic(method):
    """vLLM has no class of experts for a platform like this."""
    return method.experts_cls is not None and method.experts_cls.is_monolithic()


_custom_ops.topk_softmax = topk_softmax
UnquantizedFusedMoEMethod.apply, UnquantizedFusedMoEMethod.is_monolithic = stock_experts, property(is_monolithic)


class HostAttention(AttentionImpl):
    def __init__(self, num_heads, head_size, scale, *_, **__):
        self.scale, self.cached = scale, {}

    def forward(self, layer, query, key, value, kv_cache, step, output, **_):
        def slot(seat, position):
            return step.page_table[seat, position // PAGE], position % PAGE

        tokens = list(zip(step.seats, step.positions, strict=True))
        for row, token in enumerate(tokens):
            self.cached[slot(*token)] = torch.stack([key[row], value[row]]).float()
        for row, (seat, last) in enumerate(tokens):
            keys, values = torch.stack([self.cached[slot(seat, position)] for position in range(last + 1)], dim=2)
            one = query[row, :, None].float()
            output[row] = functional.scaled_dot_product_attention(one, keys, values, scale=self.scale, enable_gqa=True)[
                :, 0
            ]
        return output


class HostAttentionBackend(AttentionBackend):
    get_name = staticmethod(lambda: "CUSTOM")
    get_impl_cls = staticmethod(lambda: HostAttention)
    get_builder_cls = staticmethod(lambda: None)


class HostModel:
    """One of vLLM's models, behind the decoder's step interface."""

    def __init__(self, config, cache_tokens):
        self.config, self.cache_tokens = config, cache_tokens
        with set_current_vllm_config(config):
            self.model = get_model(vllm_config=config)

    def prepare(self, spans, page_table):
        return PlainLaunch(self._run, spans, page_table)

    @torch.inference_mode()
    def _run(self, step):
        with set_forward_context(step, self.config, num_tokens=len(step.ids)):
            hidden = self.model(input_ids=torch.tensor(step.ids), positions=torch.tensor(step.positions).long())
        logits = self.model.compute_logits(hidden).float()
        return logits.argmax(dim=1).tolist(), logits[torch.tensor(step.wants_logits != 0)]


class HostWorker(Worker):
    def _read_options(self):
        return {"device": "sim"}

    def init_device(self):
        super().init_device()
        ensure_model_parallel_initialized(self.parallel_config.tensor_parallel_size, 1)

    def load_model(self, **_):
        self.decoder = HostModel(self.vllm_config, **self._size_cache())

    def get_model(self):
        return self.decoder.model
