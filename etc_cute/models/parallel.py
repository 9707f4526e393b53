"""GEMMs of a tensor-parallel layer, each fused with its collective in one launch."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch

from etc_cute.errors import ArgumentError, check_count
from etc_cute.graph import Graph
from etc_cute.graph.tensors import format_shape
from etc_cute.models.arguments import autocast, check_tensor, default_device, launchable
from etc_cute.models.compiled import Named, compile_model
from etc_cute.models.parallel_graph import all_gather_graph, reduce_scatter_graph
from etc_cute.ops.mainloop import OPERAND_DTYPES, VECTOR
from etc_cute.runtime.devices import find_device
from etc_cute.runtime.groups import agreeing, check_group
from etc_cute.runtime.kernel import Kernel
from etc_cute.runtime.timeline import Timeline

if TYPE_CHECKING:
    from etc_cute.device import Scheduler

MAX_ROWS, MAX_WIDTH = 2**20, 2**18
# Of the SMs, for the reduce tiles alone. That many keep up with the links, and the GEMM is bound by power anyway.
REDUCING_SHARE = 0.09


class _ParallelGemm:
    def __init__(
        self,
        make_graph: Callable[..., Graph],
        weight: torch.Tensor,
        group: Any,
        max_rows: int,
        scheduler: Scheduler | Named | str,
        device: str | torch.device | None,
        options: dict[str, Any],
    ) -> None:
        self._rank, self._ranks = check_group(group)
        trace = options.pop("trace", False)
        if not options.pop("values", True):
            options["skip_values_of"] = ("weight",)
        with agreeing(group) as facts:
            _check_weight(weight)
            check_count("max_rows", max_rows, MAX_ROWS)
            name = default_device(weight) if device is None else device
            target = find_device(name, group=group, **options)
            chosen = scheduler if isinstance(scheduler, Named | str) else type(scheduler).__name__
            facts |= {
                "the layer": type(self).__name__,
                "the weight's shape": list(weight.shape),
                "the dtype": weight.dtype,
            }
            facts |= {"max_rows": max_rows, "the scheduler": chosen}
        self._dtype, self._depth, self._max_rows = weight.dtype, weight.shape[1], max_rows
        with agreeing(group):
            settings = self._ranks, *weight.shape, weight.dtype, max_rows
            self.kernel = Kernel(compile_model(scheduler, target.arch, trace, make_graph, *settings))
            weights = {"weight": weight.to(target.tensors_on)}
        self._bound = self.kernel.on(name, weights, group=group, **options)

    @property
    def last_run(self) -> Any:
        """On the simulator, the counters and record of this rank's latest call."""
        return self._bound.last_run

    def timeline(self) -> Timeline:
        """Of this rank's latest call."""
        return self._bound.timeline()

    def synchronize(self) -> None:
        """Waits for the calls so far, and raises if one passed its deadline or the ranks' shapes differed."""
        self._bound.synchronize()

    def _check_input(self, x: torch.Tensor) -> torch.Tensor:
        x = autocast(x, self._dtype)
        check_tensor("x", x, (self._dtype,))
        if x.ndim != 2 or x.shape[1] != self._depth:
            raise ArgumentError(f"x has shape {format_shape(tuple(x.shape))}, not [rows, {self._depth}]")
        return x

    def _launch(self, x: torch.Tensor, rows: int) -> torch.Tensor:
        if rows > self._max_rows:
            raise ArgumentError(f"there are {rows} rows in all, but the layer was made with max_rows={self._max_rows}")
        return self._bound(x=launchable(x), rows=rows)


class GemmReduceScatter(_ParallelGemm):
    """Sums every rank's ``x @ weight.T``, and gives each rank its share of the rows: ``[M, K] -> [M / W, N]``.

    Each rank has ``ceil(M / W)`` rows while they last, as ``torch.chunk`` deals them. ``options`` are those of
    ``Kernel.on``, and ``trace``. With ``timing``, ``values=False`` skips the MMAs' arithmetic.
    """

    def __init__(
        self,
        weight: torch.Tensor,
        group: Any = None,
        max_rows: int = 8192,
        scheduler: Scheduler | str = "dynamic",
        device: str | torch.device | None = None,
        **options: Any,
    ) -> None:
        chosen = Named("dynamic", reserve=REDUCING_SHARE) if scheduler == "dynamic" else scheduler
        super().__init__(reduce_scatter_graph, weight, group, max_rows, chosen, device, options)

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        x = self._check_input(x)
        return self._launch(x, len(x))


class AllGatherGemm(_ParallelGemm):
    """Every rank's rows, one below the other, times this rank's ``weight.T``: ``[M / W, K] -> [M, N]``."""

    def __init__(
        self,
        weight: torch.Tensor,
        group: Any = None,
        max_rows: int = 8192,
        scheduler: Scheduler | str = "static",
        device: str | torch.device | None = None,
        **options: Any,
    ) -> None:
        super().__init__(all_gather_graph, weight, group, max_rows, scheduler, device, options)

    def __call__(self, x: torch.Tensor, rows: int | None = None) -> torch.Tensor:
        """Give ``rows``, which is M, where W does not divide it. They are dealt as by `GemmReduceScatter`."""
        x = self._check_input(x)
        if rows is None:
            return self._launch(x, len(x) * self._ranks)
        check_count("rows", rows, MAX_ROWS, least=0)
        shard = -(-rows // self._ranks)
        if len(x) != (own := min(max(rows - self._rank * shard, 0), shard)):
            raise ArgumentError(f"x has {len(x)} rows, but of rows={rows}, rank {self._rank} must have {own}")
        return self._launch(x, rows)


def _check_weight(weight: Any) -> None:
    check_tensor("weight", weight, OPERAND_DTYPES)
    if weight.ndim != 2 or any(size % VECTOR or not 0 < size <= MAX_WIDTH for size in weight.shape):
        raise ArgumentError(
            f"weight has shape {format_shape(tuple(weight.shape))}, but must be [out, in], "
            f"both multiples of {VECTOR} up to {MAX_WIDTH}"
        )
