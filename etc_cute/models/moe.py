"""A mixture-of-experts layer as one kernel launch."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch

from etc_cute import abi, schedulers
from etc_cute.device import Scheduler
from etc_cute.errors import ArgumentError
from etc_cute.graph.tensors import INDEX_DTYPES, MAX_SEGMENTS, dtype_name, format_shape
from etc_cute.models.compiled import compile_model
from etc_cute.models.moe_graph import MoEShape, experts_graph, layer_graph
from etc_cute.ops.checks import FLOATS
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR
from etc_cute.ops.topk import MAX_TOP_K
from etc_cute.runtime.devices import find_device
from etc_cute.runtime.kernel import BoundKernel, Kernel
from etc_cute.runtime.timeline import Timeline

MAX_TOKENS = 2**20


class MoELayer:
    """Router, softmax, top-k, SwiGLU experts and their weighted sum.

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
        self._shape = _read_shape(router, gate_up, down, top_k, max_tokens)
        if not options.pop("values", True):
            options["skip_values_of"] = ("gate_up", "down", "activations")
        self._options = options
        trace = options.pop("trace", False)
        schedulers.resolve(scheduler)
        self._device_name = device if device is not None else gate_up.device if gate_up.is_cuda else "cuda"
        self._device = find_device(self._device_name, **options)
        if self._device.tensors_on.type == "cuda":
            self._device_name = self._device.tensors_on
        given = {"router": router, "gate_up": gate_up, "down": down}
        self._weights = {name: _launchable(value.detach().to(self._device.tensors_on)) for name, value in given.items()}
        self._compile = functools.partial(compile_model, scheduler, self._device.arch, trace)
        # The kernel behind `layer(x)`. Layers of one shape share it.
        self.kernel = Kernel(self._compile(layer_graph, self._shape, bool(renormalize)))
        self._layer = self.kernel.on(self._device_name, self._weights, **options)
        self._experts: dict[tuple[torch.dtype, torch.dtype], BoundKernel] = {}
        self._latest = self._layer

    @property
    def last_run(self) -> Any:
        """On the simulator, the counters and record of the latest call."""
        return self._latest.last_run

    def timeline(self) -> Timeline:
        """Of the latest call."""
        return self._latest.timeline()

    def synchronize(self) -> None:
        """Waits for the calls so far, and raises if one passed its deadline."""
        for bound in (self._layer, *self._experts.values()):
            bound.synchronize()

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        """``x [..., H]`` to ``y [..., H]``."""
        self._latest = self._layer
        y = self._layer(x=self._rows(x))
        return y if x.ndim == 2 else y.view(x.shape)

    def prepare(self, x: torch.Tensor) -> Callable[[], torch.Tensor]:
        """For a loop that refills ``x [tokens, H]`` in place: each call of the result overwrites one ``y``."""
        self._latest = self._layer
        return self._layer.prepare(x=x)

    def experts(self, x: torch.Tensor, topk_ids: torch.Tensor, topk_weights: torch.Tensor) -> torch.Tensor:
        """The layer without its router. ``topk_*`` are ``[..., top_k]``; an id that names no expert adds nothing.

        The first call with each pair of dtypes compiles a kernel and allocates its workspace.
        """
        rows = self._rows(x)
        shapes = ((*x.shape[:-1], self._shape.top_k), (len(rows), self._shape.top_k))
        for name, value, dtypes in (
            ("topk_ids", topk_ids, INDEX_DTYPES),
            ("topk_weights", topk_weights, FLOATS),
        ):
            _check_tensor(name, value, dtypes)
            if value.shape not in shapes:
                raise ArgumentError(
                    f"{name} has shape {format_shape(tuple(value.shape))}, not {format_shape(shapes[0])}"
                )
        key = (topk_ids.dtype, topk_weights.dtype)
        if key not in self._experts:
            kernel = Kernel(self._compile(experts_graph, self._shape, *key))
            weights = {name: self._weights[name] for name in ("gate_up", "down")}
            self._experts[key] = kernel.on(self._device_name, weights, **self._options)
        self._latest = self._experts[key]
        ids, weights_given = (_launchable(value.reshape(shapes[1])) for value in (topk_ids, topk_weights))
        return self._latest(x=rows, topk_ids=ids, topk_weights=weights_given).view(x.shape)

    def _rows(self, x: torch.Tensor) -> torch.Tensor:
        shape = self._shape
        _check_tensor("x", x, (shape.dtype,))
        if x.ndim == 0 or x.shape[-1] != shape.hidden:
            raise ArgumentError(f"x has shape {format_shape(tuple(x.shape))}, but its last size must be {shape.hidden}")
        tokens = x.numel() // shape.hidden
        if tokens > shape.max_tokens:
            raise ArgumentError(f"x has {tokens} tokens, but the layer was made with max_tokens={shape.max_tokens}")
        return _launchable(x if x.ndim == 2 else x.reshape(tokens, shape.hidden))


def _launchable(tensor: torch.Tensor) -> torch.Tensor:
    """The tensor itself if the kernel can read it where it is, and else a copy."""
    if tensor.is_contiguous() and tensor.data_ptr() % abi.TENSOR_ALIGNMENT == 0:
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)


def _check_tensor(name: str, value: Any, dtypes: tuple[torch.dtype, ...]) -> None:
    if not isinstance(value, torch.Tensor):
        raise ArgumentError(f"{name} must be a torch.Tensor, not {type(value).__name__}")
    if value.dtype not in dtypes:
        raise ArgumentError(f"{name} has dtype {dtype_name(value.dtype)}, not {' or '.join(map(dtype_name, dtypes))}")
    if value.is_meta:
        raise ArgumentError(f"{name} is on the meta device, and so has no values")


def _read_shape(router: Any, gate_up: Any, down: Any, top_k: int, max_tokens: int) -> MoEShape:
    _check_tensor("gate_up", gate_up, OPERAND_DTYPES)
    if gate_up.ndim != 3 or gate_up.shape[1] % 2:
        raise ArgumentError(
            f"gate_up has shape {format_shape(tuple(gate_up.shape))}, not [experts, 2 × intermediate, hidden]"
        )
    experts, intermediate, hidden = gate_up.shape[0], gate_up.shape[1] // 2, gate_up.shape[2]
    for name, value, shape in (
        ("router", router, (experts, hidden)),
        ("down", down, (experts, hidden, intermediate)),
    ):
        _check_tensor(name, value, (gate_up.dtype,))
        if value.shape != shape:
            raise ArgumentError(
                f"{name} has shape {format_shape(tuple(value.shape))}, but gate_up "
                f"{format_shape(tuple(gate_up.shape))} calls for {format_shape(shape)}"
            )
    result = MoEShape(hidden, intermediate, experts, top_k, gate_up.dtype, max_tokens)
    check_shape(result)
    return result


def check_shape(shape: MoEShape) -> None:
    for name, size in (("hidden", shape.hidden), ("intermediate", shape.intermediate)):
        if size == 0 or size % VECTOR:
            raise ArgumentError(f"the {name} size, {size}, must be a positive multiple of {VECTOR} (16 bytes, for TMA)")
    limits = (
        ("the number of experts", shape.experts, MAX_SEGMENTS),
        ("top_k", shape.top_k, min(shape.experts, MAX_TOP_K)),
        ("max_tokens", shape.max_tokens, MAX_TOKENS),
    )
    for name, count, most in limits:
        if not isinstance(count, int) or not 1 <= count <= most:
            raise ArgumentError(f"{name} must be an integer from 1 to {most}, got {count!r}")
