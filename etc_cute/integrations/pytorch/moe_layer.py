"""A mixture-of-experts layer as one kernel launch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import nn

from etc_cute import schedulers
from etc_cute.integrations.pytorch import moe_ops
from etc_cute.integrations.pytorch.library import is_watched
from etc_cute.models.arguments import autocast, default_device, is_launchable, launchable
from etc_cute.models.moe_checks import check_routing, check_tokens, read_shape
from etc_cute.models.moe_graph import layer_graph
from etc_cute.models.moe_runner import Runner, Settings, runner_for
from etc_cute.models.sharing import Binding
from etc_cute.runtime.autograd import record_sources
from etc_cute.runtime.devices import find_device
from etc_cute.runtime.kernel import BoundKernel, Kernel
from etc_cute.runtime.timeline import Timeline

if TYPE_CHECKING:
    from etc_cute.device import Scheduler


class MoELayer(nn.Module):
    """Router, softmax, top-k, SwiGLU experts and their weighted sum. For inference only.

    Weights are in the Transformers layout: ``router [E, H]``, ``gate_up [E, 2I, H]`` with the gate's rows
    first, and ``down [E, H, I]``, in bf16 or fp16. They are used in place if they are contiguous and on the
    device, and copied once if not. ``options`` are those of ``Kernel.on``, and ``trace``. With ``timing``,
    ``values=False`` skips the experts' arithmetic, which steers nothing, and leaves the output invalid.
    """

    def __init__(
        self,
        router: torch.Tensor,
        gate_up: torch.Tensor,
        down: torch.Tensor,
        top_k: int = 8,
        renormalize: bool = True,
        max_tokens: int = 4096,
        scheduler: Scheduler | str = "balanced",
        device: str | torch.device | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        shape = read_shape({"gate_up": gate_up, "down": down, "router": router}, top_k, max_tokens)
        if not options.pop("values", True):
            options["skip_values_of"] = ("gate_up", "down", "activations")
        trace = options.pop("trace", False)
        schedulers.check(scheduler)
        where = find_device(default_device(gate_up) if device is None else device, **options).tensors_on
        self.router, self.gate_up, self.down = (
            nn.Parameter(launchable(weight.detach().to(where)), requires_grad=False)
            for weight in (router, gate_up, down)
        )
        self.top_k, self.renormalize = top_k, bool(renormalize)
        group = f"{shape.experts}x{shape.intermediate}x{shape.hidden} top-{top_k} {self.renormalize} {shape.dtype}"
        self._runner = runner_for(
            Settings(group, max_tokens, scheduler, "sim" if device == "sim" else None, trace, options)
        )
        self.register_load_state_dict_post_hook(_copy_unlaunchable_weights)
        # Now, so that the first call can be captured in a CUDA graph.
        self._binding().current()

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
        weights = gate_up, down, router = self._weights()
        if (
            type(x) is torch.Tensor
            and not is_watched((x, *weights))
            and (y := self._call_directly(x, weights)) is not None
        ):
            return y
        y = moe_ops.moe_layer(_rows(x, gate_up), router, gate_up, down, self.top_k, self.renormalize, self._runner.name)
        return y if x.ndim == 2 else y.view(x.shape)

    def experts(self, x: torch.Tensor, topk_ids: torch.Tensor, topk_weights: torch.Tensor) -> torch.Tensor:
        """The layer without its router. ``topk_*`` are ``[..., top_k]``; an id that names no expert adds nothing.

        The first call with each pair of dtypes compiles a kernel and allocates its workspace.
        """
        rows = _rows(x, self.gate_up)
        check_routing(x, topk_ids, topk_weights, self.top_k)
        weights, ids = (value.reshape(rows.shape[0], self.top_k) for value in (topk_weights, topk_ids))
        return moe_ops.moe_layer_experts(rows, self.gate_up, self.down, weights, ids, self._runner.name).view(x.shape)

    def prepare(self, x: torch.Tensor) -> Callable[[], torch.Tensor]:
        """For a loop that refills ``x [tokens, H]`` in place: each call of the result overwrites one ``y``.

        It goes past torch's dispatcher, so torch.compile does not see it.
        """
        return _Prepared(self._runner, self._weights(), (self.top_k, self.renormalize), x)

    def extra_repr(self) -> str:
        experts, hidden, intermediate = self.down.shape
        return f"hidden={hidden}, intermediate={intermediate}, experts={experts}, top_k={self.top_k}"

    def _weights(self) -> tuple[Any, ...]:
        """Past `nn.Module.__getattr__`, which takes a microsecond each, unless something has replaced one."""
        own = self._parameters
        if "router" in own and "gate_up" in own and "down" in own and type(self) is MoELayer:
            return own["gate_up"], own["down"], own["router"]
        return self.gate_up, self.down, self.router

    def _call_directly(self, x: torch.Tensor, weights: tuple[torch.Tensor, ...]) -> torch.Tensor | None:
        """The result, for a matrix that needs no copy. A call that has passed its checks before skips them."""
        binding = self._runner.known_binding(layer_graph, weights, self.top_k, self.renormalize)
        if binding is None or x.ndim != 2 or x.layout is not torch.strided or x.is_nested:
            return None
        y = torch.empty_like(x)
        if not binding.launch_again(x, y):
            if _rows(x, weights[0]) is not x or not is_launchable(x) or len(x) > self._runner.settings.max_tokens:
                return None
            binding.launch(x=x, y=y)
        return y

    def _binding(self) -> Binding:
        return self._runner.binding(layer_graph, self._weights(), self.top_k, self.renormalize)

    def _latest(self) -> BoundKernel:
        used = max(self._runner.bindings_of(self.gate_up), key=lambda binding: binding.turn, default=None)
        return (used and used.latest) or self._binding().current()


class _Prepared:
    """Follows the current stream, since its workspace is other layers' too; and its parameters, if they move."""

    def __init__(self, runner: Runner, parameters: tuple[torch.Tensor, ...], variant: tuple[Any, ...], x: Any) -> None:
        self._runner, self._parameters, self._variant, self._x = runner, parameters, variant, x
        self._weights = tuple(parameter.detach() for parameter in parameters)
        self._y = x.new_empty(x.shape) if isinstance(x, torch.Tensor) else None
        self._bind()
        self._prepare(self._binding.current())

    def __reduce__(self) -> tuple[Any, ...]:
        return _Prepared, (self._runner, self._parameters, self._variant, self._x)

    def _bind(self) -> None:
        # A layer that has been cast or moved to another device leaves this call the weights that fit its input.
        if [*map(_kind, self._parameters)] == [*map(_kind, self._weights)]:
            self._weights = tuple(parameter.detach() for parameter in self._parameters)
        self._binding = self._runner.binding(layer_graph, self._weights, *self._variant)
        self._addresses = self._locate() if all(map(is_launchable, self._weights)) else None

    def _locate(self) -> list[int]:
        return [*map(torch.Tensor.data_ptr, self._parameters + self._weights)]

    def _prepare(self, bound: BoundKernel) -> None:
        self._launch, self._bound = bound.prepare(x=self._x, y=self._y), bound

    def __call__(self) -> torch.Tensor:
        if self._locate() != self._addresses:
            self._bind()
        if (bound := self._binding.current()) is not self._bound:
            self._prepare(bound)
        # The launch sees only the detached weights.
        record_sources([self._y], self._parameters)  # type: ignore[list-item]
        return self._launch()


def _kind(tensor: torch.Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device


def _rows(x: torch.Tensor, gate_up: torch.Tensor) -> torch.Tensor:
    hidden, x = gate_up.shape[2], autocast(x, gate_up.dtype)
    check_tokens("x", x, hidden, gate_up.dtype)
    return x if x.ndim == 2 else x.reshape(-1, hidden)


def _copy_unlaunchable_weights(layer: nn.Module, _: Any) -> None:
    """``load_state_dict(assign=True)`` takes tensors as they are."""
    for weight in layer.parameters():
        if not is_launchable(weight):
            weight.data = launchable(weight.data)
