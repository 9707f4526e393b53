"""A compiled kernel, and that kernel bound to a device."""

from __future__ import annotations

import os
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import torch

from etc_cute.compiler.artifact import Artifact, Resources
from etc_cute.compiler.storage import load_artifact, save_artifact
from etc_cute.errors import ArgumentError
from etc_cute.graph.tensors import RANK, Kind, Tensor
from etc_cute.runtime.autograd import record_writes
from etc_cute.runtime.devices import Device, find_device
from etc_cute.runtime.groups import agreeing, check_group
from etc_cute.runtime.memory import KernelMemory
from etc_cute.runtime.shapes import LaunchShape, solve_shapes
from etc_cute.runtime.tensors import overlap
from etc_cute.runtime.timeline import Timeline, read_stamps, stamps_of_marks
from etc_cute.runtime.weights import Weights, check_names, check_shape, checked

SHAPE_CACHE_SIZE = 4096


class Kernel:
    """One persistent kernel for every shape of its graph. Made by ``etc.compile`` or ``etc.load``."""

    def __init__(self, artifact: Artifact) -> None:
        self._artifact = artifact

    @property
    def ptx(self) -> str:
        return self._artifact.ptx

    @property
    def resources(self) -> Resources:
        return self._artifact.resources

    @property
    def workspace_bytes(self) -> int:
        return self._artifact.workspace_bytes

    def save(self, path: str | os.PathLike[str]) -> None:
        save_artifact(self._artifact, path)

    def on(
        self, device: str | torch.device, weights: Mapping[str, torch.Tensor] | None = None, **options: Any
    ) -> BoundKernel:
        """Binds the kernel, with its ``weights`` and caches, to "cuda", "cuda:N" or "sim", and allocates its memory.

        Options: ``sms``, ``deadline`` (seconds), ``group`` (of the graph's ranks, which must all call this); on
        the simulator ``check``, ``seed``, ``record``, ``progress``, ``timing`` and ``skip_values_of``, as in
        ``sim.launch``.
        """
        with agreeing(options.get("group")):
            target = find_device(device, **options)
        return BoundKernel(self._artifact, target, {} if weights is None else weights)


def load(path: str | os.PathLike[str]) -> Kernel:
    """Reads a kernel that ``kernel.save`` wrote, without importing the DSL."""
    return Kernel(load_artifact(path))


class BoundKernel:
    """Call it with the graph's inputs by name. Its launches share one workspace, so they must not overlap."""

    def __init__(
        self,
        artifact: Artifact,
        device: Device,
        weights: Mapping[str, torch.Tensor],
        beside: KernelMemory | None = None,
    ) -> None:
        self._artifact, self._target, self._device = artifact, device, device.tensors_on
        self._inputs, self._outputs = artifact.of_kind(Kind.INPUT), artifact.of_kind(Kind.OUTPUT)
        self._params = artifact.of_kind(Kind.INPUT, Kind.OUTPUT)
        self._names = {item.name for item in self._params} | {dim.name for dim in artifact.dims}
        self._shapes: dict[Any, LaunchShape] = {}

        with agreeing(device.group) as facts:
            self._weights = Weights(artifact, weights, self._device)
            self._bound_dims = dict(self._weights.dims)
            rank, ranks = check_group(device.group)
            if ranks != artifact.ranks:
                raise ArgumentError(f"the kernel was compiled for {artifact.ranks} rank(s), but its group has {ranks}")
            device.sms_for(artifact)
            if ranks > 1:
                facts |= {**device.settings, **self._bound_dims, **_describe_layout(artifact)}
                self._bound_dims[RANK] = rank
        self._names -= self._bound_dims.keys()
        held = self._weights.held
        self._launcher = device.bind(beside.with_weights(held) if beside else device.allocate(artifact, held))
        self._status = self._launcher.memory.reporter

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is bound anew, to copies of the weights and with a workspace of its own."""
        if self._target.group is not None:
            raise ArgumentError("a kernel that is bound to a group cannot be copied or pickled; bind it again")
        return _bind_again, (Kernel(self._artifact), self._weights.given, *self._target.request)

    def with_weights(self, weights: Mapping[str, torch.Tensor]) -> BoundKernel:
        """The same kernel on other weights. The two share one workspace, so their launches must not overlap."""
        return BoundKernel(self._artifact, self._target, weights, self._launcher.memory)

    @property
    def sms(self) -> int:
        return self._launcher.sms

    @property
    def is_asynchronous(self) -> bool:
        """Whether a call returns before its launch has ended, as on a GPU."""
        return self._status.is_asynchronous

    @property
    def last_run(self) -> Any:
        """On the simulator, what ``sim.launch`` returned for the latest launch; on a GPU, None."""
        return self._launcher.last_run

    def __call__(self, /, **given: Any) -> Any:
        """One launch. Returns the output, or with several a dict of them. An output may be given, too."""
        return self.prepare(**given)()

    def prepare(self, /, **given: Any) -> Callable[[], Any]:
        """Checks and packs a call once. Each call of the result launches on these very tensors, outputs included."""
        return self._prepare(given)

    def _prepare(self, given: Mapping[str, Any]) -> _Call:
        if not given.keys() <= self._names:
            check_names(given, self._names, "argument")
        return _Call(self, given)

    def _pack(self, given: Mapping[str, Any]) -> tuple[dict[Tensor, torch.Tensor], Callable[[], None]]:
        values = {tensor: checked(tensor, given, self._device) for tensor in self._inputs}
        shape = self._launch_shape(values, given)
        for tensor, sizes in zip(self._outputs, shape.outputs, strict=True):
            if tensor.name in given:
                values[tensor] = self._checked_output(tensor, given, sizes, values)
            else:
                values[tensor] = torch.empty(sizes, dtype=tensor.dtype, device=self._device)
        for tensor, value in values.items():
            self._weights.check_apart(tensor, value)
        return values, self._launcher.prepare([values[tensor] for tensor in self._params], shape)

    def _follow_weights(self) -> Mapping[str, torch.Tensor]:
        """Gives their memory: the same object for as long as none of them has moved."""
        if self._weights.have_moved():
            self._weights.locate()
        if self._launcher.memory.weights is not self._weights.held:
            self._launcher.use_weights(self._weights.held)
        return self._weights.held

    def synchronize(self) -> None:
        """Waits for the launches so far, and raises if one passed its deadline."""
        self._status.synchronize()

    def timeline(self) -> Timeline:
        """The latest launch: from the timing model with ``record=True``, or from a kernel compiled with ``trace``."""
        self.synchronize()
        run, artifact = self.last_run, self._artifact
        if not self._shapes or (run is not None and run.modelled_us is None):
            raise ArgumentError("a timeline needs a launch on a GPU, or on the simulator with timing=True")
        if artifact.trace:
            stamps = read_stamps(self._launcher.memory.stamps.cpu().numpy(), self.sms, len(artifact.roles))
        elif run is not None and run.marks:
            stamps = stamps_of_marks(run.marks)
        else:
            raise ArgumentError("a timeline needs a kernel compiled with trace=True, or the simulator's record=True")
        return Timeline.from_stamps(artifact, self.sms, "measured" if run is None else "modelled", stamps)

    def _launch_shape(self, inputs: Mapping[Tensor, torch.Tensor], given: Mapping[str, Any]) -> LaunchShape:
        shapes = [value.shape for value in inputs.values()]
        key = (*shapes, *[repr(given.get(dim.name)) for dim in self._artifact.dims])
        if key not in self._shapes:
            if len(self._shapes) >= SHAPE_CACHE_SIZE:
                self._shapes.clear()
            self._shapes[key] = solve_shapes(
                self._artifact, [tuple(shape) for shape in shapes], {**given, **self._bound_dims}
            )
        return self._shapes[key]

    def _checked_output(
        self,
        tensor: Tensor,
        given: Mapping[str, Any],
        sizes: tuple[int, ...],
        others: Mapping[Tensor, torch.Tensor],
    ) -> torch.Tensor:
        value = checked(tensor, given, self._device)
        check_shape(tensor, value, sizes)
        for other, held in others.items():
            if overlap(value, held):
                raise ArgumentError(f"the output '{tensor.name}' overlaps '{other.name}'")
        return value


class _Call:
    """A launch whose arguments are checked and packed. It does that again if any tensor's storage has moved."""

    def __init__(self, run: BoundKernel, given: Mapping[str, Any]) -> None:
        self._run, self._given = run, dict(given)
        self._pack()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Call, (self._run, self._given)

    def _pack(self) -> None:
        run = self._run
        held = run._follow_weights()
        values, self._launch = run._pack(self._given)
        outputs = {tensor.name: values[tensor] for tensor in run._outputs}
        self._given |= outputs
        self._result = next(iter(outputs.values())) if len(outputs) == 1 else outputs
        self._held, self._tensors = held, [*values.values()]
        self._addresses = [*map(torch.Tensor.data_ptr, self._tensors)]
        self._written = [*outputs.values(), *run._weights.caches.values()]
        self._used = self._tensors + run._weights.tensors

    def __call__(self) -> Any:
        result = self.arm()
        self.launch()
        return result

    def arm(self) -> Any:
        """All of a call but its launch. Gives the tensors that the launch will fill."""
        run = self._run
        run._status.check()
        if run._follow_weights() is not self._held or [*map(torch.Tensor.data_ptr, self._tensors)] != self._addresses:
            self._pack()
        record_writes(self._written, self._used)
        return self._result

    def launch(self) -> None:
        """After `arm`, or again and again on tensors that can neither move nor need a gradient."""
        run = self._run
        if run._artifact.trace:
            run._launcher.memory.stamps.zero_()
        self._launch()
        run._status.check()


def _bind_again(kernel: Kernel, weights: Mapping[str, torch.Tensor], device: str, options: Any) -> BoundKernel:
    return kernel.on(device, weights, **options)


def _describe_layout(artifact: Artifact) -> dict[str, Any]:
    """All that one rank takes for granted about another's memory."""
    tensors = {f"the tensor '{spec.tensor.name}'": f"{spec.tensor} at {spec.placement}" for spec in artifact.tensors}
    dims = {f"the dim '{dim.name}'": (dim.min, dim.max) for dim in artifact.dims}
    plan = {"the scheduler's state": dict(artifact.state_regions), "the kernel's table": zlib.crc32(artifact.table)}
    return dims | tensors | plan
