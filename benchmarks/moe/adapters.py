"""What the adapters of other libraries' kernels have in common.

An adapter takes the layer and converts its weights. It returns a function that takes `x`, tunes and allocates, and
returns the call to be timed. That does the whole of the work: the router, and any quantising of `x`.
"""

from __future__ import annotations

from collections.abc import Callable

import torch

from etc_cute.models.reference import ReferenceMoE

Call = Callable[[], torch.Tensor]
Prepare = Callable[[torch.Tensor], Call]
Adapter = Callable[[ReferenceMoE], Prepare]


def router_logits(layer: ReferenceMoE, x: torch.Tensor) -> torch.Tensor:
    """One cuBLAS call. In fp32, since bf16 logits tie so often that the outputs could not be compared."""
    return torch.mm(x, layer.router.T, out_dtype=torch.float32)
