"""A mixture-of-experts layer as one kernel launch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from etc_cute import schedulers
from etc_cute.errors import ArgumentError
from etc_cute.graph import PackedWeight, QuantizedWeight
from etc_cute.integrations.pytorch import moe_ops
from etc_cute.integrations.pytorch.library import is_watched
from etc_cute.integrations.pytorch.moe_prepared import Prepared
from etc_cute.integrations.pytorch.moe_weights import lay_out, name_shared
from etc_cute.integrations.readers.blocks import read_block
from etc_cute.models.arguments import autocast, default_device, is_launchable, launchable
from etc_cute.models.moe_checks import check_routing, check_tokens, read_shape
from etc_cute.models.moe_form import OF_BLOCK, OF_EXPERTS, WEIGHTS, Form
from etc_cute.models.moe_graph import layer_graph
from etc_cute.models.moe_runner import Settings, runner_for
from etc_cute.models.sharing import Binding
from etc_cute.ops.activations import as_function, is_gated
from etc_cute.runtime.devices import find_device
from etc_cute.runtime.kernel import BoundKernel, Kernel
from etc_cute.runtime.timeline import Timeline

if TYPE_CHECKING:
    from etc_cute.device import Scheduler
    from etc_cute.ops.routers import Router

Weight = torch.Tensor | QuantizedWeight | PackedWeight
_OF_THE_MODEL = ("renormalize", "routing", "router_bias", "choice_bias", "shared", "shared_activation")
_OPTIONAL = tuple(map(moe_ops.attribute_for, (*OF_EXPERTS, *OF_BLOCK)))


class MoELayer(nn.Module):
    """A router, its experts and their weighted sum, and any shared expert. For inference only.

    Weights are in the Transformers layout: ``router [E, H]``, ``gate_up [E, 2I, H]`` with the gate's rows
    first, and ``down [E, H, I]``, in bf16 or fp16. The last two may be quantised, and the router may be fp32.
    They are used in place if they are contiguous and on the device, and copied once if not.

    By default the router is softmax and top-k, and the activation SwiGLU. ``routing`` is another router, which gets
    the ``choice_bias``; ``router_bias`` is added to the logits. ``shared`` is ``(gate_up [2S, H], down [H, S])``, and
    perhaps a third weight ``[1, H]`` whose sigmoid gates it.

    ``options`` are those of ``Kernel.on``, and ``trace``. With ``timing``, ``values=False`` skips the experts'
    arithmetic, which steers nothing, and leaves the output invalid.
    """

    router: torch.Tensor
    gate_up: torch.Tensor
    down: torch.Tensor
    # The attributes that hold the kernel's tensors, in its order.
    _attributes: tuple[str, ...] = WEIGHTS

    def __init__(
        self,
        router: torch.Tensor,
        gate_up: Weight,
        down: Weight,
        top_k: int = 8,
        renormalize: bool = True,
        max_tokens: int = 4096,
        scheduler: Scheduler | str = "balanced",
        device: str | torch.device | None = None,
        *,
        routing: Router | None = None,
        router_bias: torch.Tensor | None = None,
        choice_bias: torch.Tensor | None = None,
        activation: str | Callable[..., Any] = "silu",
        gate_up_bias: torch.Tensor | None = None,
        down_bias: torch.Tensor | None = None,
        shared: tuple[Weight, Weight] | tuple[Weight, Weight, torch.Tensor | None] | None = None,
        shared_activation: str | Callable[..., Any] | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if routing is not None and not renormalize:
            raise ArgumentError("renormalize is for the default router; give it to the one that you pass as routing")
        others = {"router_bias": router_bias, "choice_bias": choice_bias, **name_shared(shared)}
        others |= {"gate_up_bias": gate_up_bias, "down_bias": down_bias}
        weights = {"gate_up": gate_up, "down": down, "router": router}
        weights |= {name: weight for name, weight in others.items() if weight is not None}
        function = as_function(activation)
        of_shared = function if shared_activation is None else as_function(shared_activation)
        form = Form(activation=function, routing=routing, shared_activation=of_shared)
        shape = read_shape(weights, top_k, max_tokens, form)
        if not options.pop("values", True):
            skipped = (name for name in weights if name.endswith(("gate_up", "down")))
            options["skip_values_of"] = (*skipped, "activations")
        trace = options.pop("trace", False)
        schedulers.check(scheduler)
        home = default_device(gate_up if isinstance(gate_up, torch.Tensor) else gate_up.data)
        where = find_device(home if device is None else device, **options).tensors_on
        tensors, form = lay_out(weights, form, shape.dtype, where)
        self._hold({"router": tensors["router"], **tensors})
        self._attributes = tuple(map(moe_ops.attribute_for, form.names))
        self.top_k, self.renormalize = top_k, bool(renormalize)
        group = f"{shape.experts}x{shape.intermediate}x{shape.hidden} top-{top_k} {self.renormalize} {shape.dtype}"
        self._runner = runner_for(
            Settings(group, max_tokens, scheduler, "sim" if device == "sim" else None, trace, options, form)
        )
        self.register_load_state_dict_post_hook(_copy_unlaunchable_weights)
        # Now, so that the first call can be captured in a CUDA graph.
        self._binding().current()

    @classmethod
    def from_transformers(cls, block: nn.Module, **options: Any) -> MoELayer:
        """The layer that computes what a Transformers model's MoE block does. ``options`` are the constructor's."""
        arguments = read_block(block)
        if given := sorted(options.keys() & {*arguments, *_OF_THE_MODEL}):
            raise ArgumentError(f"the block decides {', '.join(given)}")
        return cls(**arguments, **options)

    @property
    def kernel(self) -> Kernel:
        """The kernel behind ``layer(x)``. Layers of one shape share it."""
        return self._binding().shared.kernel

    @property
    def last_run(self) -> Any:
        """On the simulator, the counters and record of the latest call."""
        return self._latest().last_run

    def timeline(self) -> Timeline:
        """Of the latest call."""
        return self._latest().timeline()

    def synchronize(self) -> None:
        """Waits for the calls so far, and raises if one passed its deadline."""
        for binding in self._runner.bindings_of(self.gate_up):
            for workspace in binding.shared.workspaces:
                workspace.status.synchronize()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """``x [..., H]`` to ``y [..., H]``."""
        weights = self._weights()
        if type(x) is torch.Tensor and not is_watched((x, *weights)) and _has_dense_rows(x):
            try:
                # The binding checks what it has not seen before. What it refuses is copied, cast or explained below.
                binding = self._runner.binding(layer_graph, weights, self.top_k, self.renormalize)
                y = torch.empty_like(x)
                if x.ndim == 2:
                    binding.launch(x=x, y=y)
                else:
                    binding.launch(x=x.flatten(0, -2), y=y.flatten(0, -2))
                return y
            except ArgumentError:
                pass
        settings = self.top_k, self.renormalize, self._runner.name
        y = moe_ops.moe_layer(self._rows(x), self.router, self.gate_up, self.down, *settings, *self._optional())
        return y if x.ndim == 2 else y.view(x.shape)

    def experts(self, x: torch.Tensor, topk_ids: torch.Tensor, topk_weights: torch.Tensor) -> torch.Tensor:
        """The routed experts alone. ``topk_*`` are ``[..., top_k]``; an id that names no expert adds nothing.

        The first call with each pair of dtypes compiles a kernel and allocates its workspace.
        """
        rows, others = self._rows(x), self._optional()[: len(OF_EXPERTS)]
        check_routing(x, topk_ids, topk_weights, self.top_k)
        weights, ids = (value.reshape(rows.shape[0], self.top_k) for value in (topk_weights, topk_ids))
        y = moe_ops.moe_layer_experts(rows, self.gate_up, self.down, weights, ids, self._runner.name, *others)
        return y.view(x.shape)

    def prepare(self, x: torch.Tensor) -> Callable[[], torch.Tensor]:
        """For a loop that refills ``x [tokens, H]`` in place: each call of the result overwrites one ``y``.

        It goes past torch's dispatcher, so torch.compile does not see it.
        """
        return Prepared(self._runner, self._weights(), (self.top_k, self.renormalize), x)

    def extra_repr(self) -> str:
        form, (experts, hidden, _) = self._runner.settings.form, self.down.shape
        intermediate = self.gate_up.shape[1] // (1 + is_gated(form.activation))
        sizes = f"hidden={hidden}, intermediate={intermediate}, experts={experts}, top_k={self.top_k}"
        return sizes + (f", format={form.format}" if form.format else "")

    def _hold(self, tensors: dict[str, torch.Tensor]) -> None:
        for name, tensor in tensors.items():
            if "." in name or name == "choice_bias" or not tensor.is_floating_point():
                self.register_buffer(moe_ops.attribute_for(name), tensor)
            else:
                self.register_parameter(name, nn.Parameter(tensor, requires_grad=False))

    def _apply(self, fn: Callable[[torch.Tensor], torch.Tensor], recurse: bool = True) -> MoELayer:
        """Buffers are moved, but never cast: scales would lose their meaning, and a choice bias its last digits."""

        def apply(tensor: torch.Tensor) -> torch.Tensor:
            if isinstance(tensor, nn.Parameter) or not any(tensor is each for each in self._buffers.values()):
                return fn(tensor)
            moved = fn(bits := tensor.view(torch.uint8))
            if moved.dtype != bits.dtype:
                return tensor.to(moved.device)
            return tensor if moved is bits else moved.view(tensor.dtype)

        return super()._apply(apply, recurse)

    def _weights(self) -> tuple[Any, ...]:
        """Past `nn.Module.__getattr__`, which takes a microsecond each, unless something has replaced one."""
        own, names = self._parameters, self._attributes
        if type(self) is not MoELayer:
            return tuple(getattr(self, name) for name in names)
        if len(names) == len(WEIGHTS) and "router" in own and "gate_up" in own and "down" in own:
            return own["gate_up"], own["down"], own["router"]
        own = {**own, **self._buffers}  # type: ignore[dict-item]
        return tuple([own[name] if name in own else getattr(self, name) for name in names])

    def _optional(self) -> list[torch.Tensor | None]:
        """The op's last arguments."""
        if len(self._attributes) == len(WEIGHTS):
            return []
        return [getattr(self, name) if name in self._attributes else None for name in _OPTIONAL]

    def _rows(self, x: torch.Tensor) -> torch.Tensor:
        hidden, dtype = self.router.shape[-1], self.router.dtype
        check_tokens("x", x := autocast(x, dtype), hidden, dtype)
        return x if x.ndim == 2 else x.reshape(-1, hidden)

    def _binding(self) -> Binding:
        return self._runner.binding(layer_graph, self._weights(), self.top_k, self.renormalize)

    def _latest(self) -> BoundKernel:
        used = max(self._runner.bindings_of(self.gate_up), key=lambda binding: binding.turn, default=None)
        return (used and used.latest) or self._binding().current()


def _has_dense_rows(x: torch.Tensor) -> bool:
    return x.layout is torch.strided and not x.is_nested and x.ndim >= 2 and x.is_contiguous()


def _copy_unlaunchable_weights(layer: nn.Module, _: Any) -> None:
    """``load_state_dict(assign=True)`` takes tensors as they are."""
    for weight in (*layer.parameters(), *layer.buffers()):
        if not is_launchable(weight):
            weight.data = launchable(weight.data)
