"""What vLLM must know of a machine with no GPU. Its wheel has compiled code only for CUDA."""

import torch
from vllm.platforms.interface import Platform, PlatformEnum

HOST_WORKER = f"{__package__}.host_worker"


class HostPlatform(Platform):
    _enum = PlatformEnum.OOT
    device_name = device_type = "cpu"
    dispatch_key, dist_backend, simple_compile_backend = "CPU", "gloo", "eager"

    @classmethod
    def check_and_update_config(cls, vllm_config):
        if vllm_config.parallel_config.worker_cls == "auto":
            vllm_config.parallel_config.worker_cls = f"{HOST_WORKER}.HostWorker"
            vllm_config.cache_config.block_size = 64

    @classmethod
    def get_attn_backend_cls(cls, *_, **__):
        return f"{HOST_WORKER}.HostAttentionBackend"

    @classmethod
    def update_block_size_for_backend(cls, vllm_config):
        if vllm_config.parallel_config.worker_cls != f"{HOST_WORKER}.HostWorker":
            super().update_block_size_for_backend(vllm_config)

    @classmethod
    def get_device_name(cls, device_id=0):
        return "host"

    @classmethod
    def get_device_total_memory(cls, device_id=0):
        return 2**33

    @classmethod
    def set_device(cls, device):
        pass

    @classmethod
    def manual_seed_all(cls, seed):
        pass

    @classmethod
    def is_pin_memory_available(cls):
        return False

    @classmethod
    def opaque_attention_op(cls):
        return True


# vLLM calls these when it shuts down, and they raise with no accelerator.
torch.accelerator.empty_cache = torch.accelerator.empty_host_cache = lambda: None
