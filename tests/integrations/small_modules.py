"""Any of Transformers' MoE blocks or experts, with its family's own settings but small sizes and random weights."""

import importlib
import inspect

import torch
from transformers import PreTrainedConfig

from tests.models.moe_cases import EXPERTS, HIDDEN, INTERMEDIATE, TOP_K

SIZES = {
    **dict.fromkeys(("hidden_size", "moe_hidden_size"), HIDDEN),
    **dict.fromkeys(("intermediate_size", "moe_intermediate_size", "expert_ffn_hidden_size"), INTERMEDIATE),
    **dict.fromkeys(("num_experts", "num_local_experts", "n_routed_experts", "moe_num_experts"), EXPERTS),
    "num_experts_per_tok": TOP_K,
    "shared_expert_intermediate_size": 72,
    "moe_latent_size": None,
    "swiglu_limits": [7.0],
    "_experts_implementation": "eager",
}


class _Overridden:
    def __init__(self, config, changes):
        vars(self).update(changes, _config=config)

    def __getattr__(self, name):
        return getattr(self._config, name)


def small_module(kind, **changes):
    """In fp32, with values that bf16 holds exactly."""
    home = importlib.import_module(kind.__module__.replace(".modeling_", ".configuration_"))
    configs = [each for each in vars(home).values() if isinstance(each, type) and issubclass(each, PreTrainedConfig)]
    more = {"layer_idx": 0} if "layer_idx" in inspect.signature(kind.__init__).parameters else {}
    failures = []
    # A multimodal family has several, and the text's is the one with experts.
    for config in sorted(configs, key=lambda each: ("Text" not in each.__name__, "Vision" in each.__name__)):
        try:
            return _randomised(kind(_Overridden(config(), SIZES | changes), **more))
        except AttributeError as error:
            failures.append(error)
    raise ExceptionGroup(f"no config makes a {kind.__name__}", failures)


def _randomised(module):
    for name, tensor in module.state_dict().items():
        tensor.copy_((torch.randn(tensor.shape) * (0.3 if "bias" in name else HIDDEN**-0.5)).bfloat16())
    return module.eval()
