"""The one persistent kernel: set-up, then each warp to its role."""

# No `from __future__ import annotations`: the DSL reads the kernel's annotations.

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cutlass
from cutlass import Int32, Int64, cute
from cutlass.experimental import cuda as dsl_cuda

from etc_cute import abi
from etc_cute.compiler.blueprint import Blueprint
from etc_cute.compiler.crew import Crew
from etc_cute.compiler.emit import roles
from etc_cute.compiler.emit.frame import Launch
from etc_cute.compiler.emit.state import State
from etc_cute.device.accumulator import Accumulators
from etc_cute.device.handoffs import Handoff
from etc_cute.device.layout import COMPUTE_DONE, STAGE_ALIGNMENT
from etc_cute.device.mail import Mail
from etc_cute.device.pair import sync_pair
from etc_cute.device.pipeline import StageCursor
from etc_cute.device.ranks import Ranks
from etc_cute.device.ring import Ring
from etc_cute.device.stamps import Stamps
from etc_cute.device.values import LINE_BYTES, Variable, branch, global_pointer, prefetch_line, select, switch
from etc_cute.device.warp import Warp
from etc_cute.device.watchdog import Watchdog
from etc_cute.graph.tensors import rank_dim


def _keep(parameters: Sequence[Any]) -> None:
    """The DSL drops a parameter that nothing uses, which would move the others."""
    for parameter in parameters:
        cute.arch.inline_ptx("// parameter {$r0}", read_only_args=[parameter])


def _warning_ranks(warp: Warp, launch: Launch) -> Warp:
    if launch.ranks.count == 1:
        return warp
    warn = partial(launch.state.warn_ranks, launch.ranks, launch.ranks.own)
    return replace(warp, watchdog=replace(warp.watchdog, warn_ranks=warn))


@cute.jit
def _prepare_and_notify(counts: cute.Tensor, count: Int32, launch: Launch, warp: Warp) -> None:
    # With several ranks, that must wait until they have met.
    if cutlass.const_expr(launch.ranks.count == 1):
        launch.state.prepare(warp)
    if warp.lane == 0:
        counts[cute.arch.block_idx()[0]] = count ^ 1 if cutlass.const_expr(launch.ranks.count == 1) else count + 1
    roles.notifier_role(launch, warp)


@dataclass(frozen=True, eq=False, repr=False)
class Megakernel:
    blueprint: Blueprint

    def example_arguments(self) -> tuple[list[Int64], list[Int32]]:
        addresses, dims = self.blueprint.address_params, len(self.blueprint.program.dims)
        return [Int64(0) for _ in range(addresses)], [Int32(1) for _ in range(1 + dims)]

    @cute.jit
    def __call__(self, addresses: list[Int64], numbers: list[Int32]) -> None:
        """Never runs: the runtime launches the kernel itself. This gives the DSL the kernel's signature."""
        sms, dims = numbers[0], numbers[1:]
        maps = [
            dsl_cuda.create_tensor_map_tiled(addresses[0] + 256 * number, cutlass.Float16, [8], [], [8])
            for number in range(len(self.blueprint.shared.param_maps))
        ]
        self.kernel.set_name_prefix("etc_cute_megakernel", remove_cutlass_symbol=True, keep_mangled_name=False)
        # The grid must not be a constant, or the DSL folds it into the kernel.
        self.kernel(addresses, dims, maps).launch(
            grid=(sms, 1, 1),
            block=(self.blueprint.threads, 1, 1),
            cluster=(2, 1, 1) if cutlass.const_expr(self.blueprint.ctas == 2) else None,
            smem=self.blueprint.layout.bytes,
            min_blocks_per_mp=1,
        )

    @cute.kernel
    def kernel(
        self, addresses: list[Int64], dims: list[Int32], maps: list[cutlass.GridConstant[dsl_cuda.TensorMap]]
    ) -> None:
        _, workspace, state, status, deadline_ns = addresses[: len(abi.FIXED_PARAMS)]
        map_addresses = [Int64(each.get_ptr().toint()) for each in maps]
        _keep([*addresses, *dims, *map_addresses])
        warp = self._describe_warp(workspace, status, deadline_ns)
        counts = cute.make_tensor(global_pointer(Int32, state), cute.make_layout(abi.MAX_SMS))
        count = counts[cute.arch.block_idx()[0]]
        # The first calls' rows, which hold the addresses of their weights.
        prefetch_line(addresses[0] + self.blueprint.shared.rows_offset + self._own_line(warp))
        self._set_up(warp)
        # Each role does this for itself, so that only those which need the count wait for it.
        self._run_roles(partial(self._describe_launch, addresses, dims, map_addresses, count), warp, counts, count)

    def _own_line(self, warp: Warp) -> Int64:
        shared = self.blueprint.shared
        return Int64(cutlass.min(warp.index * LINE_BYTES, 8 * (len(shared.rows) * shared.row_words - 1)))

    def _describe_launch(self, addresses: list[Int64], dims: list[Int32], maps: list[Int64], count: Int32) -> Launch:
        blueprint, (table, workspace, state) = self.blueprint, addresses[:3]
        values: dict[Any, Int32] = dict(zip(blueprint.program.dims, dims, strict=True))
        end = len(abi.FIXED_PARAMS) + len(blueprint.shared.params)
        if blueprint.program.ranks == 1:
            ranks, copies = Ranks(), State(state + abi.PARITY_BYTES, blueprint.state_bytes, count, None)
        else:
            ranks = Ranks(values[rank_dim(blueprint.program.ranks)], tuple(addresses[end:-1]), addresses[-1])
            copies = State(state + abi.PARITY_BYTES, blueprint.state_bytes, count & 1, count + 1)
        bases = [Int64(0), workspace, copies.copy(copies.parity), table, *addresses[len(abi.FIXED_PARAMS) : end], *maps]
        return Launch(blueprint, bases, values, ranks, copies)

    def _describe_warp(self, workspace: Int64, status: Int64, deadline_ns: Int64) -> Warp:
        index = cute.arch.make_warp_uniform(cute.arch.warp_idx())
        crew = self.blueprint.crew
        records = len(abi.warp_roles(crew.threads // abi.WARP_SIZE, crew.compute_warps))
        number, stamps = Int64(cute.arch.block_idx()[0] * records + index), None
        if capacity := self.blueprint.trace:
            first = workspace + self.blueprint.workspace_bytes
            stamps = Stamps(first + number * (capacity * abi.STAMP_WORDS * 4), capacity, Variable.make())
        return Warp(
            shared_base=Int32(cute.arch.get_dyn_smem(cutlass.Uint8, STAGE_ALIGNMENT).toint()),
            layout=self.blueprint.layout,
            thread=cute.arch.thread_idx()[0],
            index=index,
            lane=cute.arch.lane_idx(),
            watchdog=Watchdog.make(status, status + (1 + number) * (abi.STALL_WORDS * 4), deadline_ns, stamps),
            cta=cute.arch.block_idx_in_cluster() if self.blueprint.ctas == 2 else None,
            cta_group=crew.cta_group,
            compute_threads=crew.compute_warps * abi.WARP_SIZE,
        )

    def _set_up(self, warp: Warp) -> None:
        has_stages, loaders = self.blueprint.has_stages, self.blueprint.loaders
        # The notifier frees a slot for compute too; the MMA warp takes part only if there are stages.
        work = [(abi.SCHEDULER_WARP, partial(Ring.init, warp, 1 + has_stages + loaders))]
        if has_stages:
            work += [
                (abi.LOADER_WARP, partial(StageCursor.init, warp, loaders)),
                (abi.MMA_WARP, partial(Accumulators.allocate, warp)),
            ]
        if (compute_warps := self.blueprint.crew.compute_warps) > abi.COMPUTE_WARPS:
            work.append((1, partial(warp.barriers(COMPUTE_DONE).init, warp.lane, compute_warps)))
        if self.blueprint.crew.handoffs:
            work.append((0, partial(Handoff.init, warp)))
        if warp.cta is not None:
            work.append((abi.NOTIFIER_WARP, partial(Mail.clear, warp)))
            # Both CTAs must have started before either asks for TMEM.
            sync_pair(release=False)
        switch(warp.index, work)
        warp.sync_all()

    def _run_roles(self, describe: Callable[[], Launch], warp: Warp, counts: cute.Tensor, count: Int32) -> None:
        has_stages, crew = self.blueprint.has_stages, self.blueprint.crew
        cases: Sequence[tuple[int, Any]] = [
            (abi.SCHEDULER_WARP, roles.scheduler_role),
            (abi.NOTIFIER_WARP, partial(_prepare_and_notify, counts, count)),
            *([(abi.LOADER_WARP, roles.loader_role), (abi.MMA_WARP, roles.mma_role)] if has_stages else []),
            *([(abi.BASIC_WARPS, roles.further_loader_role)] if crew.loaders > 1 else []),
        ]

        def start(role: Callable[[Launch, Warp], None], own: Warp) -> None:
            launch = describe()
            role(launch, _warning_ranks(own, launch))

        def compute() -> None:
            if crew.moves_registers:
                cute.arch.setmaxregister_increase(crew.wanted_registers)
            start(roles.compute_role, _among_compute_warps(warp, crew))

        def others() -> None:
            # Before they part, since all four warps of a group must run the same instruction.
            if crew.moves_registers:
                cute.arch.setmaxregister_decrease(crew.other_registers)
            role = cutlass.min(warp.index, abi.BASIC_WARPS)
            switch(role, [(number, partial(start, run, warp)) for number, run in cases])

        computes = warp.index < abi.COMPUTE_WARPS
        if crew.compute_warps > abi.COMPUTE_WARPS:
            computes |= warp.index >= crew.first_further_compute_warp
        branch(computes, compute, others)


def _among_compute_warps(warp: Warp, crew: Crew) -> Warp:
    """Numbered as if the other warps were not between them. That keeps each one's number modulo four."""
    if crew.compute_warps == abi.COMPUTE_WARPS:
        return warp
    between = select(warp.index < abi.COMPUTE_WARPS, 0, crew.first_further_compute_warp - abi.COMPUTE_WARPS)
    return replace(warp, index=warp.index - between, thread=warp.thread - between * abi.WARP_SIZE)
